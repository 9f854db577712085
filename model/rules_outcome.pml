/* R5, after consensus/internal/cycle/outcome.go. */

/* A report or a settlement is CERTIFIED plus a set of groups, or 0 while there is none. */
#define CERTIFIED       128
#define LISTED(record)  ((record) & FIRST(GROUPS))
#define COMPLETE(report, active) COVERS(report, CERTIFIED | (active))

#define REPLICATION_HALF 0
#define REPLICATION_ALL  255

typedef Reports { byte group[GROUPS] }

hidden byte reporter, offerer, disputed, usable, holders, needed;

/* analyse is Reports.Analyse on the reports of the groups in cited. The result is 0 if they are too few. */
inline analyse(given, cited, activeGroups, setting, result) {
	disputed = false;
	for (reporter : 0 .. GROUPS - 1) {
		disputed = disputed || HAS((cited) & activeGroups, reporter) && given.group[reporter] && !COMPLETE(given.group[reporter], activeGroups)
	}
#ifdef R5_READ_UNDISPUTED_REPORTS
	disputed = true;
#endif
	usable = 0;
	for (reporter : 0 .. GROUPS - 1) {
		if
		:: HAS(cited, reporter) && given.group[reporter] && (disputed || COMPLETE(given.group[reporter], activeGroups)) ->
			usable = usable | ONLY(reporter)
		:: else
		fi
	}
	needed = SIZE(usable);
	result = (needed >= MAJORITY(GROUPS) && (usable & activeGroups) -> CERTIFIED : 0);
	if
	:: setting != REPLICATION_ALL -> needed = MIN(MAX(setting, (GROUPS + 1) / 2), needed)
	:: else
	fi;
#ifdef R5_ONE_HOLDER_IS_ENOUGH
	needed = 1;
#endif
	for (offerer : 0 .. GROUPS - 1) {
		holders = 0;
		for (reporter : 0 .. GROUPS - 1) {
			holders = holders + (HAS(usable, reporter) & HAS(given.group[reporter], offerer))
		}
		if
		:: result && HAS(activeGroups, offerer) && holders >= needed -> result = result | ONLY(offerer)
		:: else
		fi
	}
	skip
}
