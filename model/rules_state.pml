/* R7 and R12, after consensus/internal/cycle/state.go.
 *
 * Cycle numbers are relative: a model calls renumber to bring the oldest cycle
 * that matters back to BASE, so a finite search covers runs of any length. */

#define BASE 1
/* Misses stop growing here. That only turns "longest absent" into a tie. */
#ifndef MAX_MISSES
#define MAX_MISSES (EXCLUDE_AFTER + 1)
#endif

typedef Standing { byte misses, excludedFrom, rejoinAt }

typedef Checkpoint {
	byte cycle = BASE;
	byte depth = DEPTH;
	byte configured = FIRST(GROUPS);
	Standing group[GROUPS]
}

#define IS_ACTIVE(standing, c) \
	(standing.excludedFrom == 0 || (c) < standing.excludedFrom || standing.rejoinAt != 0 && (c) >= standing.rejoinAt)
#define EXCLUDED(standing) (standing.excludedFrom != 0 && standing.rejoinAt == 0)

/* Rejoins holds, for each group, the exclusion that a carried request names, or 0. */
typedef Rejoins { byte group[GROUPS] }

hidden byte member, subject, effective, absent, longest, staying;

/* activeSet is State.Active. */
inline activeSet(ledger, number, result) {
	result = 0;
	for (member : 0 .. GROUPS - 1) {
		result = result | (HAS(ledger.configured, member) && IS_ACTIVE(ledger.group[member], number)) << member
	}
	skip
}

inline setStanding(standing, from) {
	standing.misses = 0;
	standing.excludedFrom = from;
	standing.rejoinAt = 0
}

#ifdef R7_ACCEPT_STALE_REJOIN
#define NAMES(request, standing) (request != 0)
#else
#define NAMES(request, standing) (request == standing.excludedFrom)
#endif

#ifdef R7_NO_MAJORITY_FLOOR
#define FLOOR(ledger) 1
#else
#define FLOOR(ledger) MAJORITY(SIZE(ledger.configured))
#endif

/* applyOutcome moves ledger on by one cycle, as Execute and State.applyOutcome do. */
inline applyOutcome(ledger, counted, rejoins) {
	ledger.cycle++;
#ifdef R7_TAKE_EFFECT_AT_ONCE
	effective = ledger.cycle + 1;
#else
	effective = ledger.cycle + ledger.depth;
#endif
	absent = 0;
	for (subject : 0 .. GROUPS - 1) {
		if
		:: EXCLUDED(ledger.group[subject]) && NAMES(rejoins.group[subject], ledger.group[subject]) -> ledger.group[subject].rejoinAt = effective
		:: else
		fi;
		if
		:: HAS(counted, subject) || ledger.cycle + 1 == ledger.group[subject].rejoinAt -> ledger.group[subject].misses = 0
		:: else ->
			if
			:: HAS(ledger.configured, subject) && IS_ACTIVE(ledger.group[subject], ledger.cycle) ->
				ledger.group[subject].misses = MIN(ledger.group[subject].misses + 1, MAX_MISSES);
				absent = absent | (ledger.group[subject].misses >= EXCLUDE_AFTER && ledger.group[subject].rejoinAt <= ledger.cycle && !EXCLUDED(ledger.group[subject])) << subject
			:: else
			fi
		fi
	}
	do
	:: absent ->
		longest = GROUPS;
		for (subject : 0 .. GROUPS - 1) {
			if
			:: HAS(absent, subject) && (longest == GROUPS || ledger.group[subject].misses > ledger.group[longest].misses) -> longest = subject
			:: else
			fi
		}
		absent = absent & ~ONLY(longest);
		activeSet(ledger, effective, staying);
		if
		:: SIZE(staying) > FLOOR(ledger) -> ledger.group[longest].excludedFrom = effective; ledger.group[longest].rejoinAt = 0
		:: else
		fi
	:: else -> break
	od;
	skip
}

/* endEpoch is State.endEpoch. */
inline endEpoch(ledger, nextGroups, nextDepth) {
	for (subject : 0 .. GROUPS - 1) {
		if
		:: !HAS(nextGroups, subject) -> setStanding(ledger.group[subject], 0)
		:: HAS(nextGroups & ~ledger.configured, subject) -> setStanding(ledger.group[subject], ledger.cycle + ledger.depth)
		:: else ->
#ifdef R12_DROP_PENDING_CHANGES
			setStanding(ledger.group[subject], !IS_ACTIVE(ledger.group[subject], ledger.cycle));
#endif
#ifdef R12_VOID_CYCLES_ARE_MISSES
			ledger.group[subject].misses = MIN(ledger.group[subject].misses + ledger.depth - 1, MAX_MISSES);
#endif
#ifndef R12_KEEP_OLD_MISSES
			/* The cycle before its return is void, and cannot clear its misses. */
			if
			:: ledger.group[subject].rejoinAt > ledger.cycle + 1 -> ledger.group[subject].misses = 0
			:: else
			fi
#endif
			skip
		fi
	}
	ledger.cycle = ledger.cycle + ledger.depth - 1;
	ledger.configured = nextGroups;
	ledger.depth = nextDepth;
	activeSet(ledger, ledger.cycle + 1, staying);
	for (subject : 0 .. GROUPS - 1) {
		if
		:: staying == 0 -> setStanding(ledger.group[subject], 0)
		:: else
		fi
	}
	skip
}

/* EARLIER renumbers a cycle. BASE stands for all before it too, and 0 stays "never". */
#define EARLIER(c) ((c) > BASE -> (c) - 1 : (c))

/* renumber takes one off every cycle in ledger, and forgets an exclusion that is over. */
inline renumber(ledger) {
	ledger.cycle--;
	for (subject : 0 .. GROUPS - 1) {
		ledger.group[subject].excludedFrom = EARLIER(ledger.group[subject].excludedFrom);
		ledger.group[subject].rejoinAt = EARLIER(ledger.group[subject].rejoinAt);
		if
		:: ledger.group[subject].rejoinAt == BASE -> ledger.group[subject].excludedFrom = 0; ledger.group[subject].rejoinAt = 0
		:: else
		fi
	}
	skip
}
