/* R6, after Cursors.Advance in consensus/internal/cycle/cursors.go. */

#ifdef R6_COUNT_PAST_A_GAP
#define COUNTS(cursor, sequence) ((sequence) > (cursor))
#else
#define COUNTS(cursor, sequence) ((sequence) == (cursor) + 1)
#endif
