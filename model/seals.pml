/* R2, and R4's "one input per cycle": one instance, two sequences.
 *
 * The library is the adversary: it may hand any superleaf any value as decided,
 * any number of times. The Byzantine superleaves seal everything. An honest one
 * may restart, and then remembers only what is in its log. */

#include "common.pml"

#ifndef SUPERLEAVES
#define SUPERLEAVES 4
#endif
#define FAULTS ((SUPERLEAVES - 1) / 3)
#define HONEST (SUPERLEAVES - FAULTS)

#ifdef R2_SMALL_QUORUM
#define QUORUM ((SUPERLEAVES + FAULTS + 2) / 2 - 1)
#else
#define QUORUM ((SUPERLEAVES + FAULTS + 2) / 2)
#endif

/* A digest stands for what is sealed. At the first sequence there are two rival
 * inputs for cycle 1. At the second, either may be followed by an input for
 * cycle 2, a rival one, or another input for cycle 1. */
#define DIGESTS       8
#define SEQUENCE(d)   ((d) >= 2)
#define PREVIOUS(d)   ((d) % 2)
#define CYCLE(d)      ((d) >= 2 && (d) < 6 -> 2 : 1)

/* sealers is the honest superleaves whose seal on a digest is on the network. */
byte sealers[DIGESTS];
/* logged is those whose log has a seal at a sequence. */
byte logged[2];
/* accepted is the digests that some node has acted on. */
byte accepted;

hidden byte one_value_per_sequence, values_form_a_chain, one_input_per_cycle, other;

#define HAS_QUORUM(d) (SIZE(sealers[d]) + FAULTS >= QUORUM)

#ifdef R2_SEAL_TWICE
#define UNSEALED(sl, d) true
#else
#define UNSEALED(sl, d) !HAS(logged[SEQUENCE(d)], sl)
#endif

#ifdef R2_SEAL_BEFORE_PREVIOUS
#define FOLLOWS(d) true
#else
#define FOLLOWS(d) (!SEQUENCE(d) || HAS_QUORUM(PREVIOUS(d)))
#endif

#ifdef R4_SEAL_UNCHECKED
#define IN_CYCLE_ORDER(d) true
#else
#define IN_CYCLE_ORDER(d) (!SEQUENCE(d) || CYCLE(d) > CYCLE(PREVIOUS(d)))
#endif

#ifdef R2_TRUST_THE_LIBRARY
#define PROVEN(d) (sealers[d] != 0)
#else
#define PROVEN(d) HAS_QUORUM(d)
#endif

/* The library has decided the digest at the superleaf. */
active [HONEST * DIGESTS] proctype Seal() {
#define superleaf (_pid / DIGESTS)
#define digest    (_pid % DIGESTS)
end:	do
	:: d_step {
		UNSEALED(superleaf, digest) && FOLLOWS(digest) && IN_CYCLE_ORDER(digest) ->
		logged[SEQUENCE(digest)] = logged[SEQUENCE(digest)] | ONLY(superleaf);
		sealers[digest] = sealers[digest] | ONLY(superleaf)
	}
#ifdef R2_SEND_BEFORE_DURABLE
	/* The superleaf restarts after sending its seal, and before logging it. */
	:: d_step {
		UNSEALED(superleaf, digest) && FOLLOWS(digest) && IN_CYCLE_ORDER(digest) ->
		sealers[digest] = sealers[digest] | ONLY(superleaf)
	}
#endif
	od
}

/* Some node, of any group, acts on the digest. A certificate is checked on its own, without the one before. */
active [DIGESTS] proctype Accept() {
end:	do
	:: d_step {
		PROVEN(digest) ->
		for (other : 0 .. DIGESTS - 1) {
			if
			:: HAS(accepted, other) && other != digest ->
				PROPERTY(one_value_per_sequence, SEQUENCE(other) != SEQUENCE(digest));
				PROPERTY(values_form_a_chain, PREVIOUS(MAX(other, digest)) == MIN(other, digest));
				PROPERTY(one_input_per_cycle, CYCLE(other) != CYCLE(digest))
			:: else
			fi
		}
		accepted = accepted | ONLY(digest);
		SCENARIO(rival_seals, sealers[0] && sealers[1]);
		SCENARIO(second_certificate, SEQUENCE(digest))
	}
	od
}
