/* R5, and R4's "one report per cycle": one cycle, with any active set.
 *
 * A group acts by certified records, so it is one honest process (see seals.pml).
 * It may time out on any input. A minority of groups may stop for good. The
 * Convergence Module may carry any of the reports, under any replication setting. */

#include "common.pml"

#ifndef GROUPS
#define GROUPS 3
#endif

#include "rules_outcome.pml"

/* Groups are alike, so the active ones are the first. */
byte actives;
byte live = FIRST(GROUPS);
Reports reports;
byte settlement;
/* unchecked is the groups that reported after the cycle was settled, when voters check nothing. */
byte unchecked;
/* committed is the outcome that the first observer saw. */
byte committed;

/* These follow from the above; see derive. */
byte obtainable;
bool unassisted, inDispute;

hidden byte observers_agree, counted_inputs_are_replicated, live_majority_settles;
hidden byte each, copies, verdict, waiting;

#ifdef R5_INACTIVE_GIVES_UP_ALONE
#define MAY_GIVE_UP(g) true
#else
#define MAY_GIVE_UP(g) (HAS(actives, g) || inDispute)
#endif

#ifdef R4_REPORT_TWICE
#define UNREPORTED(g) !COMPLETE(reports.group[g], actives)
#else
#define UNREPORTED(g) (reports.group[g] == 0)
#endif

#ifdef R5_DECIDE_TWICE
#define UNDECIDED true
#else
#define UNDECIDED (settlement == 0)
#endif

#define MAY_REPORT(g) (HAS(live, g) && UNREPORTED(g) && (MAY_GIVE_UP(g) || obtainable == actives))

/* derive also checks progress: once no live group has more to say, their reports settle the cycle. */
inline derive() {
	obtainable = actives & live;
	unassisted = true;
	inDispute = false;
	for (each : 0 .. GROUPS - 1) {
		obtainable = obtainable | (HAS(live & ~unchecked, each) -> LISTED(reports.group[each]) : 0);
		if
		:: HAS(actives, each) && !COMPLETE(reports.group[each], actives) ->
			unassisted = false;
			inDispute = inDispute || reports.group[each]
		:: else
		fi
	}
	waiting = false;
	for (each : 0 .. GROUPS - 1) {
		waiting = waiting || MAY_REPORT(each)
	}
	if
	:: !waiting && !unassisted && !settlement ->
		analyse(reports, FIRST(GROUPS), actives, REPLICATION_HALF, verdict);
		PROPERTY(live_majority_settles, verdict != 0)
	:: else
	fi
}

inline observe(outcome) {
	PROPERTY(observers_agree, committed == 0 || committed == (outcome));
	committed = outcome;
	for (offerer : 0 .. GROUPS - 1) {
		copies = 0;
		for (each : 0 .. GROUPS - 1) {
			copies = copies + (HAS(reports.group[each], offerer) && !HAS(unchecked, each))
		}
		PROPERTY(counted_inputs_are_replicated, !HAS(committed, offerer) || copies >= (unassisted -> MIN(SIZE(actives), (GROUPS + 1) / 2) : (GROUPS + 1) / 2))
	}
	skip
}

inline reportUnchecked(held) {
	HAS(live, g) && !reports.group[g] && (unassisted || settlement) ->
	reports.group[g] = CERTIFIED | held;
	unchecked = unchecked | ONLY(g);
	derive()
}

proctype Group(byte g) {
	byte held;
end:	do
	:: atomic {
		MAY_REPORT(g) ->
		held = (MAY_GIVE_UP(g) -> actives & ONLY(g) | LISTED(reports.group[g]) : actives);
		pick(held, obtainable & ~held);
		d_step { reports.group[g] = CERTIFIED | held; held = 0; derive() }
	}
	:: d_step { reportUnchecked(actives) }
	:: d_step { reportUnchecked(0) }
	:: d_step {
		HAS(live, g) && SIZE(live) > MAJORITY(GROUPS) && (live & actives & ~ONLY(g)) ->
		live = live & ~ONLY(g);
		derive()
	}
	od
}

proctype Convergence() {
	byte carried, replication;
end:	do
	:: atomic {
		UNDECIDED ->
		pick(carried, FIRST(GROUPS));
		if
		:: replication = REPLICATION_HALF
		:: replication = MAJORITY(GROUPS)
		:: replication = REPLICATION_ALL
		fi;
		d_step {
			analyse(reports, carried, actives, replication, verdict);
			settlement = (verdict -> verdict : settlement);
			SCENARIO(inactive_report_decides, verdict && SIZE(usable & actives) < MAJORITY(GROUPS));
			carried = 0;
			replication = 0
		}
	}
	od
}

/* Each step is another observer, who sees one certificate or the other. */
proctype Observers() {
end:	do
	:: d_step { unassisted -> observe(CERTIFIED | actives); SCENARIO(both_certificates, settlement) }
	:: d_step { settlement -> observe(settlement); SCENARIO(input_left_out, LISTED(settlement) != actives) }
#ifdef R5_COMMIT_WITHOUT_REPORTS
	:: d_step { obtainable == actives -> PROPERTY(observers_agree, committed == 0 || LISTED(committed) == actives) }
#endif
	od
}

init {
	byte count;
	atomic {
		select (count : 1 .. GROUPS);
		d_step { actives = FIRST(count); derive(); count = 0 }
		do
		:: count < GROUPS -> run Group(count); count++
		:: else -> break
		od;
		run Convergence();
		run Observers()
	}
}
