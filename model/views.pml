/* V3 to V8: one sequence in a group of four, as in consensus/internal/seat.
 *
 * Three seats are honest. The fourth member says anything to anyone, or nothing, so
 * two honest seats can make a quorum, and only three are sure to. For VIEWS views
 * the network is hostile and that member leads. At any moment the network may turn
 * timely; the views that follow have honest leaders. wishes.pml shows that the
 * seats enter those together. */

#include "common.pml"

#ifndef VIEWS
#define VIEWS 3
#endif
#ifndef PROPOSALS
#define PROPOSALS 2
#endif
#ifndef TIMELY_VIEWS
#define TIMELY_VIEWS 2
#endif

#define SEATS 3
#define NONE  0 /* Proposals count from 1. */
#define NEXT(s, step) (((s) + (step)) % SEATS)

/* What each seat stores, as in memory.go and its Ballot. */
byte view[SEATS], cleared[SEATS];
byte vote[SEATS], voted_in[SEATS], bound_until[SEATS], switched_in[SEATS];

/* account is the commit that a seat has named in its view, and checked the proposal
 * that it has checked for a champion. */
byte account[SEATS], checked[SEATS];

/* How many seats, up to two, have said each thing in a hostile view. An account that
 * names no commit counts for every proposal, and for NONE. */
#define AT(v, proposal) ((v) * (PROPOSALS + 1) + (proposal))
#define SAID            (VIEWS * (PROPOSALS + 1))
byte accounts[SAID], prepares[SAID], commits[SAID];
/* provable is the views for which an announcement that clears can be made. */
byte provable;
/* newest is the highest proposal so far. Their names do not matter, so they come in order. */
byte newest;
byte decided;

bool timely, certified;
byte failed_views;
/* These last for one timely view: the seats that are told that the fourth member has moved
 * on, those whose accounts name a commit, what each account names, and what is announced. */
byte lied_to, committed, named[SEATS], finishing;

hidden byte one_decision, timely_views_certify, i, j, champion, naming, arguing;

#define OPEN(s)  (cleared[s] == view[s])
#define VOTED(s) (vote[s] != NONE && voted_in[s] == view[s])

/* The view before which a seat's own votes are void, and the one that it tells the others. */
#ifdef V6_VOID_NOTHING
#define VOID(s) 0
#else
#define VOID(s) cleared[s]
#endif
#ifdef V6_KEEP_IT_QUIET
#define TOLD(p) 0
#else
#define TOLD(p) VOID(p)
#endif

/* Seat.bound in account.go. lies is 1 if the fourth member says that it has moved on. */
#ifdef V7_FORGET_SWITCHES
#define SWITCHED(p) 0
#else
#define SWITCHED(p) switched_in[p]
#endif
#define MOVED_ON(p, s) (TOLD(p) >= bound_until[s] || SWITCHED(p) >= bound_until[s] || (vote[p] != vote[s] && voted_in[p] >= bound_until[s]))
#if defined(V7_NEVER_RELEASE)
#define RELEASED(s, lies) false
#elif defined(V7_RELEASE_ON_ONE_WORD)
#define RELEASED(s, lies) (MOVED_ON(NEXT(s, 1), s) + MOVED_ON(NEXT(s, 2), s) + (lies) >= 1)
#else
#define RELEASED(s, lies) (MOVED_ON(NEXT(s, 1), s) + MOVED_ON(NEXT(s, 2), s) + (lies) > 1)
#endif
#define BOUND(s, lies) (bound_until[s] > VOID(s) && !RELEASED(s, lies))

/* Seat.champion, in a view whose draw puts the seats that are still bound first. */
#if defined(V8_NO_RALLY)
#define MAY_CHAMPION(p, s) false
#elif defined(V8_IGNORE_VOID_COMMITS)
#define MAY_CHAMPION(p, s) (BOUND(p, 0) && bound_until[p] > cleared[s])
#else
#define MAY_CHAMPION(p, s) BOUND(p, 0)
#endif

/* Seat.recordVote in round.go. */
inline prepare(s, proposal) {
	if
	:: vote[s] != NONE && vote[s] != proposal -> switched_in[s] = voted_in[s]; bound_until[s] = 0
	:: else
	fi;
#ifdef V3_FORGET_EARLIER_COMMITS
	bound_until[s] = 0;
#endif
	vote[s] = proposal;
	voted_in[s] = view[s]
}

/* Seat.clear in pace.go. */
inline clear(s, v) {
	cleared[s] = v;
	if
	:: voted_in[s] < VOID(s) -> vote[s] = NONE; voted_in[s] = 0; bound_until[s] = 0; switched_in[s] = 0
	:: else
	fi
}

/* Two honest commits in one view may be a decision, whether or not an honest seat learns of it. */
inline decide(proposal) {
	PROPERTY(one_decision, decided == NONE || decided == proposal);
	decided = proposal
}

/* The seats are alike, so they are kept in order. That only saves states, as does all of tidy. */
#define DIGIT(high, low) ((high) * 8 + (low))
#define RANK(s) DIGIT(DIGIT(DIGIT(DIGIT(DIGIT(DIGIT(view[s], cleared[s]), voted_in[s]), bound_until[s]), switched_in[s]), vote[s]), account[s])
#define SWAP(field, s) j = field[s]; field[s] = field[s + 1]; field[s + 1] = j

inline order(s) {
	if
	:: RANK(s) > RANK(s + 1) ->
		SWAP(view, s); SWAP(cleared, s); SWAP(vote, s); SWAP(voted_in, s);
		SWAP(bound_until, s); SWAP(switched_in, s); SWAP(account, s); SWAP(checked, s)
	:: else
	fi
}

/* tidy also drops what was said in views that every seat has left. */
inline tidy() {
	order(0); order(1); order(0);
	for (i : 0 .. AT(MIN(view[0], VIEWS), NONE) - 1) { accounts[i] = 0; prepares[i] = 0; commits[i] = 0 }
	provable = provable & ~FIRST(MIN(cleared[0], MIN(cleared[1], cleared[2])) + 1)
}

/* The hostile views. */

#define COUNT(said) said = MIN(said + 1, 2)

/* The library's checkInFlight, on two honest accounts and one made to fit. */
#define MAY_FINISH(v, proposal) (accounts[AT(v, proposal)] == 2)

/* The leader gets the account that suits it best, of all that the seat could give. */
inline free_account(s) {
	for (i : NONE .. PROPOSALS) {
		if :: account[s] == NONE || i != account[s] -> COUNT(accounts[AT(view[s], i)]) :: else fi
	}
	account[s] = NONE;
	provable = provable | (accounts[AT(view[s], NONE)] == 2) << view[s]
}

#define OWN(s) AT(view[s], vote[s])
#ifdef V5_COMMIT_UNPREPARED
#define MAY_COMMIT(s) (prepares[OWN(s)] == 2 || !OPEN(s))
#else
#define MAY_COMMIT(s) (prepares[OWN(s)] == 2)
#endif

#define self (_pid % SEATS)

active [SEATS] proctype Seat() {
end:	do
	:: d_step {
		!timely && view[self] < VIEWS - 1 ->
		view[self]++;
		if
		:: BOUND(self, 1) -> account[self] = vote[self]; COUNT(accounts[OWN(self)])
		:: else -> account[self] = NONE; free_account(self)
		fi;
		tidy()
	}
	/* A seat that restarts gives its account again. */
	:: d_step { !timely && !OPEN(self) && account[self] != NONE && !BOUND(self, 1) -> free_account(self); tidy() }
	:: d_step {
		!timely && VOTED(self) && bound_until[self] <= view[self] && MAY_COMMIT(self) ->
		bound_until[self] = view[self] + 1;
		COUNT(commits[OWN(self)]);
		if :: commits[OWN(self)] == 2 -> decide(vote[self]) :: else fi;
		SCENARIO(commits_to_two_proposals, bound_until[NEXT(self, 1)] > 0 && vote[NEXT(self, 1)] != vote[self]);
		tidy()
	}
	od
}

/* The leader offers a proposal to a seat, or announces that it is to be finished. */
active [SEATS * PROPOSALS] proctype Prepare() {
#define offered (_pid / SEATS % PROPOSALS + 1)
end:	do
	:: d_step {
		!timely && !VOTED(self) && offered <= newest + 1 && (OPEN(self) || MAY_FINISH(view[self], offered)) ->
		prepare(self, offered);
		COUNT(prepares[OWN(self)]);
		newest = MAX(newest, offered);
		tidy()
	}
	od
}

/* The proof that a hostile view is clear may come at any time, even between timely views, or never. */
active [SEATS * (VIEWS - 1)] proctype Clear() {
#define proven (_pid / SEATS % (VIEWS - 1) + 1)
end:	do
	:: d_step {
		!certified && HAS(provable, proven) && cleared[self] < proven && proven <= view[self] ->
		clear(self, proven);
		tidy()
	}
	od
}

/* The timely views. */

/* Seat.followViews: a seat clears a view that both of the others have. */
inline spread_cleared() {
	for (i : 0 .. SEATS - 1) {
		j = MIN(TOLD(NEXT(i, 1)), TOLD(NEXT(i, 2)));
		if :: j > cleared[i] -> clear(i, j) :: else fi
	}
}

/* Seat.account and Seat.checkClaim. A check ends too late for the view in which it began. */
inline name_proposal(s) {
	champion = (MAY_CHAMPION(NEXT(s, 1), s) -> NEXT(s, 1) : (MAY_CHAMPION(NEXT(s, 2), s) -> NEXT(s, 2) : s));
	if
	:: BOUND(s, HAS(lied_to, s)) -> named[s] = vote[s]; committed = committed | ONLY(s)
	:: else ->
		named[s] = (vote[champion] == vote[s] || vote[champion] == checked[s] -> vote[champion] : NONE);
		SCENARIO(commit_is_released, bound_until[s] > cleared[s] && !lied_to);
		SCENARIO(seat_names_what_it_never_voted_for, named[s] != NONE && named[s] != vote[s])
	fi;
	/* lacksClaim says when the champion sends its proposal. */
	if
	:: vote[champion] != vote[s] && bound_until[champion] > VOID(s) -> checked[s] = vote[champion]
	:: else
	fi
}

/* The library's checkInFlight on the three honest accounts. The fourth could only make the leader announce sooner. */
inline find_proposal_to_finish() {
	for (i : 0 .. SEATS - 1) {
		naming = 0;
		arguing = 0;
		for (j : 0 .. SEATS - 1) {
			naming = naming + (named[j] == named[i]);
			arguing = arguing + (named[j] != named[i] && named[j] != NONE)
		}
		if :: HAS(committed, i) && naming > 1 && arguing == 0 -> finishing = named[i] :: else fi
	}
}

/* A proposal of an honest leader is unlike all before it. */
#define FRESH (PROPOSALS + 1)

/* All three seats get the leader's announcement, and so prepare, commit and seal the same proposal. */
inline run_timely_view() {
	spread_cleared();
	for (i : 0 .. SEATS - 1) { view[i] = VIEWS + failed_views }
	for (i : 0 .. SEATS - 1) { name_proposal(i) }
	find_proposal_to_finish();
	SCENARIO(timely_view_finishes_a_decision, decided != NONE && finishing != NONE);
	if
	:: !committed -> decide(FRESH); certified = true
#ifdef V4_ANYONE_ANNOUNCES
	/* With the two free accounts, the fourth member clears the view when only the bound seat has committed. */
	:: finishing != NONE && SIZE(committed) == 1 ->
		for (i : 0 .. SEATS - 1) {
			prepare(i, finishing);
			if :: HAS(committed, i) -> bound_until[i] = view[i] + 1 :: else -> clear(i, view[i]) fi
		}
#endif
	:: finishing != NONE -> decide(finishing); certified = true
	:: else
	fi;
	SCENARIO(timely_view_clears, !committed);
	SCENARIO(second_timely_view_certifies, failed_views > 0 && certified);
	failed_views = failed_views + !certified;
	PROPERTY(timely_views_certify, failed_views < TIMELY_VIEWS);
	for (i : 0 .. SEATS - 1) { named[i] = NONE }
	lied_to = 0; committed = 0; finishing = NONE
}

active proctype Network() {
	d_step {
		timely = true;
		newest = 0;
		for (i : 0 .. SEATS - 1) { view[i] = VIEWS; account[i] = NONE }
		tidy()
	}
end:	do
	:: atomic {
		!certified ->
		pick(lied_to, FIRST(SEATS));
		d_step { run_timely_view() }
	}
	od
}
