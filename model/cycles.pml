/* R4 to R7 and R12 together: three groups, over any number of cycles.
 *
 * The groups are on two sides of a link that may fail in either direction in any
 * cycle. Each side commits at its own pace from its own copy of the state, so the
 * sides are the observers that must agree. NEAR is two groups that act in step, and
 * carries the third's requests to rejoin. FAR is the third, with a lane of
 * transaction blocks of which one ends the epoch. */

#include "common.pml"

#define GROUPS 3
#define DEPTH  2
#define NEAR   0
#define FAR    1
#define THIRD  2
#define BLOCKS 3
#define CONFIG_BLOCK 2
#ifndef EXCLUDE_AFTER
#define EXCLUDE_AFTER 1
#endif
#define MAX_MISSES EXCLUDE_AFTER
/* LAG is how many cycles a side may commit ahead of the other. */
#ifndef LAG
#define LAG 1
#endif

#ifdef R4_WIDE_WINDOW
#define WINDOW (DEPTH + 1)
#else
#define WINDOW DEPTH
#endif
#define CYCLES (BASE + LAG + DEPTH + WINDOW + 1)

#include "rules_cursor.pml"
#include "rules_outcome.pml"
#include "rules_state.pml"

/* Cycle is what has been certified about a cycle. */
typedef Cycle {
	byte inputs;
	/* block is what FAR's input offers, or 0. */
	byte block;
	/* rejoin is the exclusion that NEAR's input asks to end, or 0. */
	byte rejoin;
	Reports reports;
	byte settlement;
	/* basis is the epoch and active set of the first to act on the cycle, and outcome what the first committed. */
	byte basis, outcome
}

typedef View {
	Checkpoint state;
	bool epoch;
	byte cursor;
	/* actives is A for each cycle of the window. */
	byte actives[WINDOW] = FIRST(GROUPS)
}

Cycle cycles[CYCLES];
View views[2];

hidden Rejoins rejoins;
hidden byte each, slot, ahead, verdict, counts;
hidden byte observers_agree, states_agree, one_basis_per_cycle, counted_inputs_exist;

/* A process is the work of one side on one cycle of its window. */
#define view    views[side]
#define AT(i)   cycles[view.state.cycle + 1 + (i)]
#define this    AT(offset)
#define A       view.actives[offset]
#define SAID(i) AT(i).reports.group[side * THIRD]

#define AGREES(i, h)  (!HAS(view.actives[i], h) || COMPLETE(AT(i).reports.group[h], view.actives[i]))
#define UNASSISTED(i) (AGREES(i, 0) && AGREES(i, 1) && AGREES(i, THIRD))
#define SETTLED(i)    (AT(i).settlement || UNASSISTED(i))

/* R4: once per cycle, in cycle order, skipping only settled cycles. A side need not know that a cycle is settled. */
#define MAY_OFFER ((A & own) && !((this.inputs | AT(offset + 1).inputs) & own) && \
	(offset == 0 || ((AT(offset - 1).inputs | ~view.actives[offset - 1]) & own) || SETTLED(offset - 1)))
#define MAY_REPORT (!SAID(offset) && !SAID(offset + 1) && (offset == 0 || SAID(offset - 1) || SETTLED(offset - 1)))
#define MAY_SETTLE (!this.settlement && !AT(offset + 1).settlement && (offset == 0 || SETTLED(offset - 1)))
#define MAY_COMMIT (offset == 0 && view.state.cycle < BASE + LAG)

inline act() {
	verdict = CERTIFIED | view.epoch << GROUPS | A;
	PROPERTY(one_basis_per_cycle, this.basis == 0 || this.basis == verdict);
	this.basis = verdict
}

inline offer() {
	act();
	this.inputs = this.inputs | own;
	if
	:: side == FAR ->
		ahead = view.cursor;
		for (slot : 0 .. WINDOW - 1) {
			ahead = ahead + COUNTS(ahead, AT(slot).block)
		}
		this.block = (ahead < BLOCKS -> ahead + 1 : 0)
	:: else
	fi
}

inline report(held) {
	act();
	for (each : 0 .. GROUPS - 1) {
		this.reports.group[each] = (HAS(own, each) -> CERTIFIED | held : this.reports.group[each])
	}
	skip
}

/* The Convergence Module's seats may be as far on as either side. */
inline settle(carried) {
	act();
	slot = view.state.cycle + 1 + offset;
	analyse(cycles[slot].reports, carried, A, REPLICATION_HALF, verdict);
	this.settlement = verdict
}

/* forget drops the cycle that both sides have committed. */
inline forget() {
	renumber(views[NEAR].state);
	renumber(views[FAR].state);
	for (slot : BASE + 1 .. CYCLES - 2) {
		cycles[slot].inputs = cycles[slot + 1].inputs;
		cycles[slot].block = cycles[slot + 1].block;
		cycles[slot].rejoin = EARLIER(cycles[slot + 1].rejoin);
		cycles[slot].settlement = cycles[slot + 1].settlement;
		cycles[slot].basis = cycles[slot + 1].basis;
		cycles[slot].outcome = cycles[slot + 1].outcome;
		for (each : 0 .. GROUPS - 1) {
			cycles[slot].reports.group[each] = cycles[slot + 1].reports.group[each]
		}
	}
	skip
}

#define SAME(field) (views[NEAR].field == views[FAR].field)

inline commit() {
	act();
	verdict = (assisted -> this.settlement : CERTIFIED | A);
	PROPERTY(observers_agree, this.outcome == 0 || this.outcome == verdict);
	PROPERTY(counted_inputs_exist, COVERS(this.inputs, LISTED(verdict)));
	this.outcome = verdict;
	counts = HAS(verdict, THIRD) && COUNTS(view.cursor, this.block);
	SCENARIO(both_certificates, this.settlement && UNASSISTED(0));
	SCENARIO(block_skipped, HAS(verdict, THIRD) && this.block > view.cursor + 1);
	SCENARIO(block_in_next_epoch, counts && view.epoch);
	view.cursor = view.cursor + counts;
	for (each : 0 .. GROUPS - 1) {
		rejoins.group[each] = (each == THIRD -> this.rejoin : 0)
	}
	counts = counts && this.block == CONFIG_BLOCK;
	SCENARIO(settled_cycle_is_void, counts && SETTLED(1));
#ifdef R12_KEEP_SETTLED_CYCLES
	view.cursor = view.cursor + (counts && UNASSISTED(1) && COUNTS(view.cursor, AT(1).block));
#endif
#ifdef R7_MISS_BY_CERTIFICATE
	verdict = (assisted -> verdict & ~ONLY(THIRD) : verdict);
#endif
	applyOutcome(view.state, verdict, rejoins);
	if
	:: counts -> endEpoch(view.state, FIRST(GROUPS), DEPTH); view.epoch = 1
	:: else
	fi;
	for (slot : 0 .. WINDOW - 1) {
		activeSet(view.state, view.state.cycle + 1 + slot, view.actives[slot])
	}
	SCENARIO(exclusion, !HAS(view.actives[0], THIRD));
	SCENARIO(rejoin, HAS(view.actives[1] & ~view.actives[0], THIRD));
	PROPERTY(states_agree, !SAME(state.cycle) || SAME(epoch) && SAME(cursor) &&
		SAME(state.group[THIRD].misses) && SAME(state.group[THIRD].excludedFrom) && SAME(state.group[THIRD].rejoinAt));
	do
	:: views[NEAR].state.cycle > BASE && views[FAR].state.cycle > BASE -> forget()
	:: else -> break
	od;
	skip
}

/* No process may end, so spin also shows that the sides never both wait for each other. */
active [2 * WINDOW] proctype Work() {
	byte side = _pid / WINDOW, offset = _pid % WINDOW;
	byte own = (side == FAR -> ONLY(THIRD) : FIRST(THIRD));
	bool assisted;
	do
	:: d_step { MAY_OFFER -> offer() }
	:: d_step { MAY_OFFER && side == NEAR && EXCLUDED(view.state.group[THIRD]) -> offer(); this.rejoin = view.state.group[THIRD].excludedFrom }
	:: d_step { MAY_REPORT && COVERS(this.inputs, A) -> report(A) }
	:: d_step { MAY_REPORT && HAS(A, THIRD) && COVERS(this.inputs, own) -> report(own) }
	:: d_step { MAY_SETTLE && this.reports.group[0] -> settle(FIRST(THIRD)) }
	:: d_step { MAY_SETTLE && this.reports.group[0] && this.reports.group[THIRD] -> settle(FIRST(GROUPS)) }
	:: atomic {
		if
		:: MAY_COMMIT && UNASSISTED(0)
		:: MAY_COMMIT && this.settlement -> assisted = true
		fi;
		d_step { commit(); assisted = false }
	}
	od
}
