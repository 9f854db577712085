/* R7 and R12: the active sets, under every sequence of outcomes, requests to
 * rejoin and changes of topology, over any number of cycles. */

#include "common.pml"

#ifndef GROUPS
#define GROUPS 3
#endif
#ifndef DEPTH
#define DEPTH 2
#endif
#ifndef EXCLUDE_AFTER
#define EXCLUDE_AFTER 2
#endif

#include "rules_state.pml"

/* STALE names an exclusion other than the present one. */
#define STALE 255

Checkpoint state;
/* streak is how many cycles in a row a group was active and left out. */
byte streak[GROUPS];
/* These follow from state: A of the next cycle, and the groups that may ask to rejoin. */
byte actives = FIRST(GROUPS), excluded;

hidden Rejoins rejoins;
hidden byte promised[DEPTH + 1];
hidden byte each, offset, before, after, pending;
hidden byte active_sets_are_final, majority_stays_active, exclusion_is_earned, absent_groups_leave;
hidden byte return_is_by_request, changes_carry_over;

inline normalise() {
	do
	:: state.cycle > BASE -> renumber(state)
	:: else -> break
	od;
	activeSet(state, BASE + 1, actives);
	excluded = 0;
	for (each : 0 .. GROUPS - 1) {
		excluded = excluded | EXCLUDED(state.group[each]) << each
	}
	skip
}

inline commit() {
	for (offset : 1 .. state.depth) {
		activeSet(state, BASE + offset, promised[offset])
	}
	pending = 0;
	for (each : 0 .. GROUPS - 1) {
		/* With a counted input to carry it, whoever does not ask has an old request replayed. */
		rejoins.group[each] = (HAS(asking, each) -> state.group[each].excludedFrom : (counted -> STALE : 0));
		streak[each] = (HAS(actives & ~counted, each) -> MIN(streak[each] + 1, EXCLUDE_AFTER) : 0);
		pending = pending | (state.group[each].excludedFrom != 0 && state.group[each].rejoinAt != BASE + 1) << each
	}
	applyOutcome(state, counted, rejoins);
	for (offset : 2 .. state.depth) {
		activeSet(state, BASE + offset, after);
		PROPERTY(active_sets_are_final, after == promised[offset])
	}
	before = promised[state.depth];
	activeSet(state, state.cycle + state.depth, after);
	PROPERTY(majority_stays_active, COVERS(after, before) || SIZE(after) >= MAJORITY(SIZE(state.configured)));
	PROPERTY(return_is_by_request, (after & ~before) == asking);
	for (each : 0 .. GROUPS - 1) {
		PROPERTY(exclusion_is_earned, !HAS(before & ~after, each) || streak[each] == EXCLUDE_AFTER);
		if
		:: HAS(after & ~pending, each) && streak[each] == EXCLUDE_AFTER ->
			PROPERTY(absent_groups_leave, SIZE(after) <= MAJORITY(SIZE(state.configured)));
			SCENARIO(exclusion_held_back, true)
		:: else
		fi
	}
	SCENARIO(exclusion, before & ~after);
	SCENARIO(rejoin, asking);
	normalise()
}

inline reconfigure() {
	for (offset : 1 .. state.depth - 1) {
		activeSet(state, BASE + offset, before);
		for (each : 0 .. GROUPS - 1) {
			streak[each] = (HAS(before, each) -> streak[each] : 0)
		}
	}
	activeSet(state, BASE + state.depth, before);
	SCENARIO(change_pending_at_epoch, before != actives);
	before = before & nextGroups;
	SCENARIO(no_active_group_stays, before == 0);
	endEpoch(state, nextGroups, nextDepth);
	activeSet(state, state.cycle + 1, after);
	PROPERTY(changes_carry_over, after == (before -> before : nextGroups));
	for (each : 0 .. GROUPS - 1) {
		streak[each] = (HAS(before, each) -> streak[each] : 0)
	}
	normalise()
}

active proctype Ledger() {
	byte counted, asking, nextGroups, nextDepth;
	/* mayReconfigure says that the last step committed an input, which may have held a config block. */
	bool mayReconfigure;
	do
	:: atomic {
		/* Without a Convergence Module every active input counts. */
		counted = (SIZE(state.configured) > 2 -> 0 : actives);
		pick(counted, actives & ~counted);
		if
		:: counted -> pick(asking, excluded)
		:: else
		fi;
		d_step { commit(); mayReconfigure = counted != 0; counted = 0; asking = 0 }
	}
	:: atomic {
		mayReconfigure ->
		select (nextGroups : 1 .. FIRST(GROUPS));
		select (nextDepth : 1 .. DEPTH);
		d_step { reconfigure(); mayReconfigure = false; nextGroups = 0; nextDepth = 0 }
	}
	od
}
