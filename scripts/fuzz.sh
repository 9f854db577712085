#!/usr/bin/env bash
# Runs each fuzz target in turn, since "go test" fuzzes only one at a time.
# Usage: scripts/fuzz.sh [TIME-PER-TARGET [PACKAGE...]]
set -euo pipefail
cd "$(dirname "$0")/.."

go=${GO:-go}
fuzztime=${1:-10s}
packages=("${@:2}")
passed=0 failed=0

# "go test -list" prints a package's targets, and then a line that names it.
targets=$("$go" test -list '^Fuzz' "${packages[@]:-./...}" |
	awk '/^Fuzz/ { names[n++] = $1 } /^ok/ { for (i = 0; i < n; i++) print $2, names[i]; n = 0 }')
if [[ -z $targets ]]; then
	echo "no fuzz target in ${packages[*]:-./...}; name a package that has one" >&2
	exit 1
fi

while read -r package target; do
	if output=$("$go" test "$package" -run '^$' -fuzz "^$target\$" -fuzztime "$fuzztime" 2>&1 </dev/null); then
		echo "ok    $package $target"
		passed=$((passed + 1))
	else
		printf 'FAIL  %s %s\n%s\n' "$package" "$target" "$output"
		failed=$((failed + 1))
	fi
done <<<"$targets"

echo "fuzz: $passed passed, $failed failed"
((failed == 0))
