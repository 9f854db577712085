#!/usr/bin/env bash
# Shows that the simulation's checkers can fail: plants known bugs, one at a time,
# and demands that a checker reports each. An overlay does it, so the tree never changes.
# Usage: scripts/mutants.sh
set -euo pipefail
cd "$(dirname "$0")/.."

go=${GO:-go}
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
planted= survivors=0

die() {
	echo "mutants: $1" >&2
	exit 1
}

# build compiles the simulation, with any further flags.
build() { "$go" test -vet=off -c -o "$scratch/$1" "${@:2}" ./consensus/internal/sim; }

# simulate runs one test of a build, and leaves what it printed in $scratch/output.
simulate() { "$scratch/$1" -test.run "^$2\$" -test.v -test.timeout 5m >"$scratch/output" 2>&1; }

# plant FILE OLD NEW replaces OLD with NEW in the next mutant's copy of FILE.
plant() {
	local file=$PWD/consensus/internal/$1 copy=$scratch/${1//\//-} old=$2 new=$3 source
	source=$(<"$file")
	[[ $source == *"$old"* && ${source#*"$old"} != *"$old"* ]] ||
		die "$1 must have \"$old\" exactly once; update the patch in $0"
	printf '%s\n' "${source%%"$old"*}$new${source#*"$old"}" >"$copy"
	planted+="${planted:+, }\"$file\": \"$copy\""
}

# expect NAME TEST CHECKER demands that TEST passes as it is, and that CHECKER fails it with what was planted.
expect() {
	local name=$1 test=$2 checker=$3 finding
	printf '{"Replace": {%s}}\n' "$planted" >"$scratch/overlay.json"
	planted=

	if ! simulate sound "$test" || ! grep -q -- "^--- PASS: $test " "$scratch/output"; then
		tail -n 30 "$scratch/output" >&2
		die "$name: $test does not pass without the bug"
	fi
	build mutated -overlay "$scratch/overlay.json" || die "$name: the mutant does not compile; update the patch in $0"

	# A panic, a timeout or another checker's finding does not count.
	if ! simulate mutated "$test" && finding=$(grep -m 1 -o "FAILURE \[$checker\].*" "$scratch/output"); then
		printf 'caught    %s\n          %s: %s\n' "$name" "$test" "${finding#FAILURE }"
	else
		printf 'SURVIVED  %s\n          %s has no finding of [%s]\n' "$name" "$test" "$checker"
		grep -m 5 'FAILURE\|^panic' "$scratch/output" || true
		survivors=$((survivors + 1))
	fi
}

build sound || die "the simulation does not compile"

plant local/window.go 'if v.Reports(number).Unassisted(active) {' \
	'if !slices.ContainsFunc(active, func(group topology.GroupID) bool { return v.Store.Input(v.Instance(group), number) == nil }) {'
expect "commit without reports" TestF16EarlyExit "one chain"

# Only where certificates are made and verified. SmartBFT counts its own
# quorum, so a smaller Instance.quorum everywhere would merely stall it.
plant seat/seal.go 'quorum := s.in.quorum()' 'quorum := s.in.quorum() - 1'
plant seat/instance.go 'quorum := in.quorum()' 'quorum := in.quorum() - 1'
expect "a quorum one too small" TestTwoSealsOfFourCertifyNothing "quorum"

plant seat/memory.go 'return s.stored' 'return s.memory'
expect "a vote sent before it is durable" TestVoteWaitsForTheDisk "durable vote"

plant seat/seal.go 'return s.memory.seal == nil' 'return true'
expect "a second seal" TestSecondDecisionGetsNoSecondSeal "one seal"

plant cycle/execute.go 'if duplicate {' 'if false {'
expect "no duplicate check" TestDuplicatesCommitOnce "exactly once"

plant intake/intake.go '		err = turn.Wait(ctx)' '		return in.ledger.Height(), nil'
expect "a barrier that returns the local height" TestBarrierWaitsForWhatOthersCommitted "linearizability"

plant exchange/checks.go 'count := max(e.Group.Faults(), 1)' 'count := 1'
expect "one checker too few" TestInvalidBlockIsHeldOnlyOnTheWordOfMoreThanF "validity"

((survivors == 0)) || die "$survivors survived"
echo "mutants: all were caught"
