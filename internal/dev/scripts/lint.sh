#!/usr/bin/env bash
# Lints all Go code with its tests, and every shell and Python script.
set -euo pipefail
# shellcheck source-path=SCRIPTDIR source=tools.sh
source "$(dirname "${BASH_SOURCE[0]}")/tools.sh"
cd "$scripts/../../.."
install_tools lint python

# Every linter runs, whatever the others find.
set +e
status=0
trap 'status=1' ERR

# on PATTERN COMMAND... runs a command on the project's files of that name.
on() {
	local pattern=$1
	shift
	find . -name .tools -prune -o -name .git -prune -o -path ./bin -prune -o -name "$pattern" -exec "$@" {} +
}

on '*.sh' "$tools/lint/bin/shellcheck" -x .ci/run
on '*.py' "$tools/lint/bin/ruff" check --quiet --no-cache --config "$scripts/ruff.toml"
on '*.py' "$tools/lint/bin/ruff" format --quiet --no-cache --config "$scripts/ruff.toml" --diff
on '*.py' "$tools/lint/bin/mypy" --config-file "$scripts/mypy.ini" --cache-dir "$tools/mypy-cache" \
	--python-executable "$tools/peers/bin/python"

# A test behind the interop tag with any other name would never run.
# shellcheck disable=SC2016 # awk's variables
on '*_test.go' awk '
	FNR == 1 { tagged = 0 }
	/^\/\/go:build (.* )?interop/ { tagged = 1 }
	tagged && /^func Test/ && !/^func Test(Interop|Main\()/ { print FILENAME ": name it TestInterop...: " $0; bad = 1 }
	END { exit bad }'

export CGO_ENABLED=0 # as the program is built, so that the two share their compiled packages
for module in . packaging/tufshard-kms; do
	go vet -C "$module" -tags interop ./...
	(cd "$module" && "$tools/golangci/golangci-lint" run --allow-parallel-runners ./...)
done
exit "$status"
