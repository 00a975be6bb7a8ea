#!/usr/bin/env bash
# Installs what the tests and linters need, at pinned versions, once.
#
#   tools.sh NAME...    python lint conda node chromium postgres pgbouncer s3 kafka nginx moto softhsm releases
#
# Tools go into $TUFSHARD_TOOLS (.tools/ by default). System packages that are
# missing come from apt. Other scripts source this file for the paths.
set -euo pipefail

scripts=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
tools=${TUFSHARD_TOOLS:-$scripts/../../../.tools}
mkdir -p "$tools"
tools=$(cd "$tools" && pwd)
export GOTOOLCHAIN=go1.27.3
PATH=$PATH:/usr/sbin

golangci_lint=github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
versitygw=github.com/versity/versitygw/cmd/versitygw@v1.8.0
apidiff=golang.org/x/exp/cmd/apidiff@v0.0.0-20261121134650-e1094eeca1b5
conda_packages=(conda=26.7.3 pixi=0.69.0 mamba=2.5.0 python=3.12 pip)
node_packages=(tuf-js@4.0.0 playwright-core@1.64.1)
maven_plugin=org.apache.maven.plugins:maven-dependency-plugin:3.6.1
# For tools that take longer to compile than they ever run.
unoptimised='-gcflags=github.com/...=-N -l -dwarf=false'

die() {
	echo "${0##*/}: $*" >&2
	exit 1
}

has() { command -v "$1" >/dev/null; }

apt_install() {
	has apt-get || die "install $* first"
	local as_root=(env DEBIAN_FRONTEND=noninteractive)
	[ "$(id -u)" = 0 ] || as_root=(sudo "${as_root[@]}")
	as_root=(flock "$tools/.apt.lock" "${as_root[@]}")
	"${as_root[@]}" apt-get update -qq
	"${as_root[@]}" apt-get install -qq -y --no-install-recommends "$@"
}

# once NAME PIN COMMAND... fills $tools/NAME with the command, unless that was
# done for the same pin. A lock lets several clones share the folder.
once() (
	name=$1 pin=$2
	shift 2
	if has flock; then
		exec 9>"$tools/.$name.lock"
		flock 9
	fi
	[ "$(cat "$tools/.$name.pin" 2>/dev/null)" = "$pin" ] && [ -d "$tools/$name" ] && exit
	echo "installing $name into $tools"
	rm -rf "${tools:?}/$name" "$tools/.$name.pin"
	"$@"
	echo "$pin" >"$tools/.$name.pin"
)

pip_install() {
	python3 -c 'import ensurepip' 2>/dev/null || apt_install python3-venv
	python3 -m venv "$tools/$1"
	"$tools/$1/bin/pip" install -q --disable-pip-version-check -r "$scripts/requirements-$1.txt" "${@:2}"
}

install_venv() { once "$1" "$(cat "$scripts/requirements-$1.txt")" pip_install "$@"; }

install_python() {
	has curl || apt_install curl
	install_venv peers
}

install_lint() {
	install_venv lint
	once golangci "$golangci_lint" env GOBIN="$tools/golangci" go install "$unoptimised" "$golangci_lint"
}

install_conda() {
	has micromamba || die "install micromamba first"
	once conda "${conda_packages[*]}" micromamba create -q -y -r "$tools/micromamba" -p "$tools/conda" \
		--override-channels -c conda-forge "${conda_packages[@]}"
}

install_node() {
	has npm || apt_install nodejs npm
	once node "${node_packages[*]}" npm install --silent --no-audit --no-fund --ignore-scripts --prefix "$tools/node" "${node_packages[@]}"
}

install_chromium() { has chromium || apt_install chromium fonts-dejavu-core; }

# postgres_bin prints the folder of the server's programs, which Debian keeps off the PATH.
postgres_bin() {
	local initdb
	for initdb in /usr/lib/postgresql/*/bin/initdb "$(command -v initdb)"; do
		[ -x "$initdb" ] && dirname "$initdb" && return
	done
}

install_postgres() { postgres_bin >/dev/null || apt_install postgresql; }

install_pgbouncer() { has pgbouncer || apt_install pgbouncer; }

install_s3() { once s3 "$versitygw" env GOBIN="$tools/s3" go install "$unoptimised" "$versitygw"; }

install_kafka() {
	has openssl || apt_install openssl
	has mvn || apt_install default-jre-headless maven
	once kafka "$(cat "$scripts/kafka-pom.xml")" mvn -q -B -f "$scripts/kafka-pom.xml" \
		"$maven_plugin:copy-dependencies" -DoutputDirectory="$tools/kafka"
}

install_nginx() { has nginx || apt_install nginx-light; }

# Apart from the peers, and not compiled: of all its services, only one is loaded.
install_moto() { install_venv moto --no-compile; }

install_softhsm() { if ! has softhsm2-util || ! has ssh-agent; then apt_install softhsm2 openssh-client; fi; }

# build_release COMMIT unpacks a commit of this project, and builds its program there.
build_release() {
	git -C "$scripts" cat-file -e "$1^{commit}" || die "the release $1 is not in this clone; run 'git fetch --unshallow'"
	mkdir "$tools/release-$1"
	git -C "$scripts/../../.." archive "$1" | tar -x -C "$tools/release-$1"
	go build -C "$tools/release-$1" -buildvcs=false -o bin/ ./cmd/tufshard
}

install_releases() {
	local commit
	once apidiff "$apidiff" env GOBIN="$tools/apidiff" go install "$apidiff"
	while read -r commit; do
		once "release-$commit" "$commit" build_release "$commit"
	done <"$scripts/../promises/releases.txt"
}

install_tools() {
	local name
	for name; do
		has "install_$name" || die "unknown tool '$name'"
		"install_$name" >&2
	done
}

if [ "${BASH_SOURCE[0]}" = "$0" ]; then install_tools "$@"; fi
