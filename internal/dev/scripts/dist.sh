#!/usr/bin/env bash
# Fills dist/ with release archives and their checksums. `make dist` runs it.
#
#   dist.sh VERSION LDFLAGS
set -euo pipefail
cd "$(dirname "$0")/../../.."
version=$1 ldflags=$2

rm -rf dist
for platform in ${PLATFORMS:-linux/amd64 linux/arm64 darwin/amd64 darwin/arm64 windows/amd64}; do
	name=tufshard-$version-${platform/\//-}
	CGO_ENABLED=0 GOOS=${platform%/*} GOARCH=${platform#*/} \
		go build -trimpath -ldflags "-s -w $ldflags" -o "dist/$name/" ./cmd/tufshard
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
if command -v sha256sum >/dev/null; then sha256sum tufshard-*; else shasum -a 256 tufshard-*; fi | tee SHA256SUMS
