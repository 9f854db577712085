#!/bin/sh
# Searches every model exhaustively with spin, and then shows that each broken rule
# gives a counterexample. See docs/model.md. Arguments name the models to check.
set -eu

for program in spin gcc; do
	command -v "$program" >/dev/null || { echo "$program is missing: apt-get install spin gcc" >&2; exit 1; }
done

chosen=" ${*:-seals wishes views outcome cursors standings cycles} "
source=$(cd "$(dirname "$0")" && pwd)
for model in $chosen; do
	grep -qs proctype "$source/$model.pml" || { echo "there is no model named $model in $source" >&2; exit 1; }
done
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
trap 'exit 1' INT TERM
cp "$source"/*.pml "$work"
cd "$work"

is_chosen() {
	case $chosen in *" $1 "*) ;; *) return 1 ;; esac
}

fail() {
	cat log >&2
	echo "FAIL $model $settings: $1" >&2
	exit 1
}

# search OPTIMISATION SETTING... leaves the verifier's output in log.
search() {
	optimisation=$1
	shift
	settings=$*
	for setting; do
		grep -qw "${setting%%=*}" ./*.pml || { : >log; fail "no model reads $setting"; }
		set -- "$@" "-D$setting"
		shift
	done
	rm -f pan pan.c
	spin "$@" -a "$model.pml" >log 2>&1 || fail "spin refuses the model"
	gcc "$optimisation" -w -DSAFETY -DNOFAIR -DNOREDUCE -DMEMLIM=2048 -o pan pan.c >log 2>&1 || fail "the verifier does not compile"
	nice timeout 600 ./pan -n -m1000000 -w21 >log 2>&1 || fail "the verifier died, or ran for 10 minutes"
}

# holds MODEL SETTING...: the search is complete and finds nothing.
holds() {
	model=$1
	shift
	is_chosen "$model" || return 0
	search -O1 "$@"
	grep -q 'errors: 0$' log || fail "a property is violated"
	if grep -Eq 'depth too small|not completed|MEMLIM|out of memory' log; then
		fail "the search was cut short"
	fi
	cat log >>"$model.reached"
	printf 'ok     %-9s %-40s %s states\n' "$model" "$settings" "$(awk '/states, stored/ { print $1 }' log)"
}

# breaks MODEL PROPERTY SETTING...: the search finds a run that violates the property.
breaks() {
	model=$1 property=$2
	shift 2
	is_chosen "$model" || return 0
	search -O0 "$@"
	grep -q "assertion violated $property " log || fail "no counterexample to $property"
	printf 'caught %-9s %-40s %s\n' "$model" "$settings" "$property"
}

holds seals SUPERLEAVES=4
holds seals SUPERLEAVES=5
holds seals SUPERLEAVES=7
holds wishes VIEWS=6
holds views VIEWS=4 PROPOSALS=2
holds views VIEWS=3 PROPOSALS=3
holds views VIEWS=3 PROPOSALS=2 V6_VOID_NOTHING
holds outcome GROUPS=3
holds outcome GROUPS=4
holds cursors DEPTH=1
holds cursors DEPTH=4
holds standings GROUPS=3 DEPTH=4 EXCLUDE_AFTER=3
holds standings GROUPS=4 DEPTH=2 EXCLUDE_AFTER=2
holds cycles EXCLUDE_AFTER=1 LAG=1
holds cycles EXCLUDE_AFTER=2 LAG=2

# A model that never comes to one of its scenarios would prove too little.
settings=
for model in $chosen; do
	sed -n 's/.*SCENARIO(\([a-z_]*\),.*/\1/p' "$model.pml" | { grep -vxFf "$model.reached" || true; } >log
	[ ! -s log ] || fail "no search came to these scenarios"
done

breaks seals one_value_per_sequence R2_SMALL_QUORUM
breaks seals one_value_per_sequence R2_SEAL_TWICE
breaks seals one_value_per_sequence R2_SEND_BEFORE_DURABLE
breaks seals one_value_per_sequence R2_TRUST_THE_LIBRARY
breaks seals values_form_a_chain R2_SEAL_BEFORE_PREVIOUS
breaks seals one_input_per_cycle R4_SEAL_UNCHECKED
breaks outcome observers_agree R4_REPORT_TWICE
breaks cycles one_basis_per_cycle R4_WIDE_WINDOW
breaks outcome observers_agree R5_COMMIT_WITHOUT_REPORTS
breaks outcome observers_agree R5_DECIDE_TWICE
breaks outcome observers_agree R5_READ_UNDISPUTED_REPORTS
breaks outcome counted_inputs_are_replicated R5_ONE_HOLDER_IS_ENOUGH
breaks outcome live_majority_settles R5_INACTIVE_GIVES_UP_ALONE
breaks cursors blocks_commit_once_and_in_order R6_COUNT_PAST_A_GAP
breaks cursors left_out_blocks_return R6_OFFER_PAST_LEFT_OUT
breaks standings active_sets_are_final R7_TAKE_EFFECT_AT_ONCE
breaks standings majority_stays_active R7_NO_MAJORITY_FLOOR
breaks standings return_is_by_request R7_ACCEPT_STALE_REJOIN
breaks cycles states_agree R7_MISS_BY_CERTIFICATE
breaks standings changes_carry_over R12_DROP_PENDING_CHANGES
breaks standings exclusion_is_earned R12_VOID_CYCLES_ARE_MISSES
breaks standings exclusion_is_earned R12_KEEP_OLD_MISSES
breaks cursors left_out_blocks_return R12_VOID_CYCLES_MOVE_CURSORS
breaks cycles states_agree R12_KEEP_SETTLED_CYCLES
breaks wishes one_member_changes_no_view V1_ONE_SUSPICION_IS_ENOUGH
breaks wishes failed_views_are_left V2_NEVER_JOIN_A_WISH
breaks wishes seats_meet_in_one_view V2_ENTER_WITHOUT_QUORUM
breaks views one_decision V3_FORGET_EARLIER_COMMITS
breaks views one_decision V7_RELEASE_ON_ONE_WORD
# With so many views to spare, a counterexample is a stall and no mere delay.
for mistake in V4_ANYONE_ANNOUNCES V5_COMMIT_UNPREPARED V6_KEEP_IT_QUIET V7_NEVER_RELEASE V7_FORGET_SWITCHES \
	V8_NO_RALLY V8_IGNORE_VOID_COMMITS; do
	breaks views timely_views_certify "$mistake" TIMELY_VIEWS=12
done
# The bound of two timely views is the least that holds.
breaks views timely_views_certify TIMELY_VIEWS=1
