/* V1 and V2: how the three honest seats of a group of four come to change views
 * together, as in Seat.followViews in consensus/internal/seat/pace.go.
 *
 * While the network is hostile, a seat hears any of the others or none, and suspects
 * its leader at any time. The fourth member claims any wish and any suspicion. Then
 * the network turns timely, the fourth falls silent, and only two seats have work. */

#include "common.pml"

#ifndef VIEWS
#define VIEWS 6
#endif

#define SEATS 3
#define NEXT(s, step) (((s) + (step)) % SEATS)
#define LAST_WITH_WORK 1

byte view[SEATS], wish[SEATS];
/* suspected is the highest view that a seat has ever asked for by suspecting its leader. */
byte suspected[SEATS];
bool timely;
byte met_in;

hidden byte one_member_changes_no_view, seats_meet_in_one_view, failed_views_are_left, i, j, asked;

#ifdef V1_ONE_SUSPICION_IS_ENOUGH
#define SOME 1
#else
#define SOME 2
#endif
#ifdef V2_ENTER_WITHOUT_QUORUM
#define QUORUM 2
#else
#define QUORUM 3
#endif

#define WISHING(v) ((wish[0] >= (v)) + (wish[1] >= (v)) + (wish[2] >= (v)))
#define ASKS(s, v) (wish[s] >= (v) || suspected[s] >= (v))
#define ASKING(v)  (ASKS(0, v) + ASKS(1, v) + ASKS(2, v))

/* The fourth member adds lies, which is 0 or 1, to each count. */
#ifdef V2_NEVER_JOIN_A_WISH
#define MAY_WISH(s, v, lies) (suspected[s] >= (v) && ASKING(v) + (lies) >= SOME)
#else
#define MAY_WISH(s, v, lies) (ASKING(v) + (lies) >= SOME)
#endif
#define MAY_ENTER(v, lies) (WISHING(v) + (lies) >= QUORUM)

#define self   (_pid % SEATS)
#define target (_pid / SEATS + 1)

/* A suspicion that has lapsed may still be on its way. An announcement brings a seat
 * into a view that others have entered, which MAY_ENTER allows too. */
active [SEATS * (VIEWS - 1)] proctype Seat() {
end:	do
	:: d_step { !timely && view[self] + 1 == target && suspected[self] < target -> suspected[self] = target }
	:: d_step {
		!timely && wish[self] < target && MAY_WISH(self, target, 1) ->
		wish[self] = target;
		PROPERTY(one_member_changes_no_view, MAX(suspected[0], MAX(suspected[1], suspected[2])) >= target)
	}
	:: d_step {
		!timely && view[self] < target && MAY_ENTER(target, 1) ->
		view[self] = target;
		wish[self] = MAX(wish[self], target)
	}
	od
}

/* Every seat hears every other. */
inline exchange() {
	for (asked : 1 .. VIEWS) {
		for (i : 0 .. SEATS - 1) { if :: MAY_WISH(i, asked, 0) -> wish[i] = MAX(wish[i], asked) :: else fi }
		for (j : 0 .. SEATS - 1) { if :: MAY_ENTER(asked, 0) -> view[j] = MAX(view[j], asked) :: else fi }
	}
}

#define TOGETHER (view[0] == view[1] && view[1] == view[2])

active proctype Network() {
	d_step {
		timely = true;
		SCENARIO(seats_are_two_views_apart, view[0] > view[1] + 1);
		for (i : 0 .. SEATS - 1) { suspected[i] = 0 }
		exchange();
		PROPERTY(seats_meet_in_one_view, TOGETHER);
		met_in = view[0];

		/* The view certifies nothing, so the seats with work suspect its leader. */
		for (i : 0 .. LAST_WITH_WORK) { suspected[i] = view[i] + 1 }
		exchange();
		PROPERTY(failed_views_are_left, TOGETHER && view[0] == met_in + 1)
	}
}
