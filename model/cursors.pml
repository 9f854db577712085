/* R6, with R12's void cycles: one lane of transaction blocks, over any number of cycles.
 *
 * Any input may be left out, any cycle may pass without an input, and any
 * commit may end the epoch. A Byzantine leader may offer any run of blocks. */

#include "common.pml"
#include "rules_cursor.pml"

#ifndef DEPTH
#define DEPTH 2
#endif
#define BLOCKS 4

/* An input offers the blocks first to last. An honest leader's also makes a
 * promise: if it counts, and so do the open inputs before it, the ledger has
 * every block up to that one. */
typedef Input { byte first = 1, last, promise }

/* window[0] is the next cycle to commit; the first "opened" are past taking an input. */
Input window[DEPTH];
byte opened;
byte made, cursor;
/* ledger is the last block in the ledger. */
byte ledger;

hidden byte blocks_commit_once_and_in_order, left_out_blocks_return;
hidden byte slot, sequence, ahead;

/* asIfCounted is Member.offered in consensus/internal/group/propose.go. */
inline asIfCounted() {
	ahead = cursor;
	for (slot : 0 .. DEPTH - 1) {
		for (sequence : window[slot].first .. window[slot].last) {
			ahead = (COUNTS(ahead, sequence) -> sequence : ahead)
		}
#ifdef R6_OFFER_PAST_LEFT_OUT
		ahead = MAX(ahead, window[slot].last)
#endif
	}
	skip
}

inline shift() {
	for (slot : 1 .. DEPTH - 1) {
		window[slot - 1].first = window[slot].first;
		window[slot - 1].last = window[slot].last;
		window[slot - 1].promise = window[slot].promise
	}
	window[DEPTH - 1].first = 1;
	window[DEPTH - 1].last = 0;
	window[DEPTH - 1].promise = 0;
	opened = (opened > 0 -> opened - 1 : 0)
}

inline count() {
	for (sequence : window[0].first .. window[0].last) {
		if
		:: COUNTS(cursor, sequence) ->
			PROPERTY(blocks_commit_once_and_in_order, sequence == ledger + 1);
			cursor = sequence;
			ledger = sequence
		:: else -> SCENARIO(block_skipped, sequence > cursor)
		fi
	}
	PROPERTY(left_out_blocks_return, ledger >= window[0].promise);
	SCENARIO(all_committed, ledger == BLOCKS);
	shift()
}

inline leaveOut() {
	for (slot : 1 .. DEPTH - 1) {
		window[slot].promise = (window[0].last > 0 -> 0 : window[slot].promise)
	}
	shift()
}

inline voidTheWindow() {
	SCENARIO(void_input, window[0].last > cursor);
#ifdef R12_VOID_CYCLES_MOVE_CURSORS
	asIfCounted();
	cursor = ahead;
#endif
	do
	:: opened > 0 -> shift()
	:: else -> break
	od;
	skip
}

active proctype Lane() {
	byte first, last;
	do
	:: d_step { made < BLOCKS -> made++ }
	:: d_step {
		opened < DEPTH ->
		asIfCounted();
		SCENARIO(offered_again, opened > 0 && ahead < window[0].last);
		window[opened].first = ahead + 1;
		window[opened].last = (ahead < made -> made : 0);
		window[opened].promise = made;
		opened++
	}
	:: atomic {
		opened < DEPTH && made > 0 ->
		select (last : 1 .. made);
		select (first : 1 .. last);
		d_step { window[opened].first = first; window[opened].last = last; opened++; first = 0; last = 0 }
	}
	:: d_step { opened < DEPTH -> opened++ }
	:: d_step { true -> count() }
	:: d_step { true -> leaveOut() }
	:: d_step { true -> count(); voidTheWindow() }
	:: d_step { true -> leaveOut(); voidTheWindow() }
	od
}
