#!/usr/bin/env bash
# Fills dist/ with an archive, a wheel and a conda package for each platform, and their checksums. `make dist` runs it.
#
#   dist.sh VERSION LDFLAGS
set -euo pipefail
# shellcheck source-path=SCRIPTDIR source=tools.sh
source "$(dirname "${BASH_SOURCE[0]}")/tools.sh"
cd "$scripts/../../.."
version=$1 ldflags=$2
install_tools python

# names PLATFORM prints conda's subdir and the wheel's tag.
names() {
	case $1 in
	linux/amd64) echo linux-64 manylinux_2_17_x86_64 ;;
	linux/arm64) echo linux-aarch64 manylinux_2_17_aarch64 ;;
	darwin/amd64) echo osx-64 macosx_13_0_x86_64 ;;
	darwin/arm64) echo osx-arm64 macosx_13_0_arm64 ;;
	windows/amd64) echo win-64 win_amd64 ;;
	*) die "no wheel tag is known for $1" ;;
	esac
}

rm -rf dist
for platform in ${PLATFORMS:-linux/amd64 linux/arm64 darwin/amd64 darwin/arm64 windows/amd64}; do
	name=tufshard-$version-${platform/\//-} known=$(names "$platform")
	read -r subdir tag <<<"$known"
	CGO_ENABLED=0 GOOS=${platform%/*} GOARCH=${platform#*/} \
		go build -trimpath -ldflags "-s -w $ldflags" -o "dist/$name/" ./cmd/tufshard
	program=("$PWD/dist/$name"/tufshard*)
	VERSION=$version TUFSHARD_PROGRAM=${program[0]} TUFSHARD_WHEEL_PLATFORM=$tag \
		"$tools/peers/bin/hatchling" build -t wheel -d dist
	"$tools/peers/bin/python" packaging/build_conda.py dist/*-"$tag".whl "$subdir" dist
	# Only in the archive: key holders need it, and the wheel and the conda package are for every user.
	CGO_ENABLED=0 GOOS=${platform%/*} GOARCH=${platform#*/} \
		go build -C packaging/tufshard-kms -trimpath -ldflags '-s -w' -o "$PWD/dist/$name/" .
	for extra in README.md SECURITY.md LICENSE docs; do
		if [ -e "$extra" ]; then cp -R "$extra" "dist/$name/"; fi
	done
	case $platform in
	windows/*) (cd dist && python3 -m zipfile -c "$name.zip" "$name") ;;
	*) tar -C dist --owner=0 --group=0 --numeric-owner -czf "dist/$name.tar.gz" "$name" ;;
	esac
	rm -r "dist/$name"
done

cd dist
if has sha256sum; then sha256sum tufshard-* ./*/*.conda; else shasum -a 256 tufshard-* ./*/*.conda; fi | tee SHA256SUMS
