#!/bin/sh
# Publishes a small channel, fetches from it, then alters a shard and shows the
# refusal. `make demo` runs it in a temporary folder.
set -eu
project=$(cd "$(dirname "$0")/../../.." && pwd)
PATH=$project/bin:$PATH
unset TUFSHARD_REPO TUFSHARD_CHANNEL TUFSHARD_ROOT TUFSHARD_CACHE TUFSHARD_PASSPHRASE

work=$(mktemp -d) server=
stop() {
	if [ -n "$server" ]; then kill "$server" && wait "$server"; fi || true
	cd / && rm -rf "$work"
}
trap stop EXIT
trap 'exit 130' INT TERM
cd "$work"
cp -R "$project/testdata/channel" packages

explain() { printf '\n# %s\n' "$1"; }

show() {
	printf '$ %s\n' "$*"
	"$@"
}

fail() {
	echo "the demo failed: $1" >&2
	exit 1
}

explain 'Make a repo with its keys, and publish a channel into it.'
show tufshard init repo --no-passphrase
show tufshard publish --repo repo packages

explain 'Serve it. Any static web server would do.'
echo '$ tufshard serve --repo repo --listen 127.0.0.1:0 &'
mkfifo announced
tufshard serve --repo repo --listen 127.0.0.1:0 >announced &
server=$!
read -r url <announced || fail 'the server did not start'
echo "$url"

explain 'Fetch webapp and its dependencies, trusting only root.json.'
set -- tufshard fetch --channel "$url" --root repo/root.json --subdir linux-64
show "$@" --cache cache --output verified webapp
show ls verified/linux-64/repodata.json verified/noarch/repodata.json

explain 'Play a hostile mirror, and alter the shard of one dependency.'
hash=$(grep -o '"sha256": *"[0-9a-f]*"' repo/public/tuf/packages/escaper/1.targets.json | cut -d '"' -f 4)
shard=repo/public/noarch/shards/$hash.msgpack.zst
[ -f "$shard" ] || fail "there is no $shard"
echo "\$ printf evil 1<> $shard"
printf evil 1<>"$shard"

explain 'Another user fetches. The change is refused, and no output is written.'
status=0
show "$@" --cache other-cache --output refused webapp 2>&1 || status=$?
printf '$ echo $?\n%s\n' "$status"
if [ "$status" != 3 ] || [ -e refused ]; then fail 'the altered shard was not refused'; fi
