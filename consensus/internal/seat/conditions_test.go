package seat

// These tests take a seat through single steps by hand, so that each meets one condition and no race.

import (
	"context"
	"errors"
	"testing"

	"github.com/hyperledger-labs/SmartBFT/pkg/types"
	protos "github.com/hyperledger-labs/SmartBFT/smartbftprotos"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/consensus/internal/seat/seatpb"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

const ownBirth = 7

// stepped is the seat of member 2 of 4, which may vote, and its host.
type stepped struct {
	*Seat
	storeErr, checkErr, holdErr error
	stores                      chan []byte
	certified                   []*seatpb.Certificate
	sent                        []*seatpb.Message
}

func newStepped(t *testing.T) *stepped {
	return steppedFrom(t, memory{birth: ownBirth, voting: true, sequence: 1})
}

func steppedFrom(t *testing.T, stored memory) *stepped {
	s, in := &stepped{stores: make(chan []byte, 8)}, testInstance(4)
	in.Keys = hashKeys{20}
	var err error
	if s.Seat, err = Start(Config{Instance: in, Self: 2, Node: 20, Birth: ownBirth, State: in.encodeMemory(stored), Host: s}); err != nil {
		t.Fatal(err)
	}
	s.Stop() // It may have taken a first step, which only greets the others.
	s.ctx, s.cancel = context.WithCancel(t.Context())
	return s
}

func (s *stepped) Store(_ context.Context, state []byte) error { s.stores <- state; return s.storeErr }
func (s *stepped) Assemble(*seatpb.Certificate) ([]byte, bool) { return []byte("own"), true }
func (s *stepped) Certified(c *seatpb.Certificate)             { s.certified = append(s.certified, c) }

func (s *stepped) Hold(context.Context, *seatpb.Certificate, []byte) error { return s.holdErr }

func (s *stepped) Check(_ context.Context, _ *seatpb.Certificate, value []byte, mayBeNoOp bool) error {
	if len(value) == 0 && !mayBeNoOp {
		return errors.New("a needless no-op")
	}
	return s.checkErr
}

func (s *stepped) Send(_ topology.SuperleafID, data []byte) {
	if m, err := testInstance(4).decodeMessage(data); err == nil {
		s.sent = append(s.sent, m)
	}
}

// after takes a step, and then the host's answers to it.
func (s *stepped) after(step func()) {
	step()
	s.workers.Wait()
	s.drain()
}

func contentOf(value string) *seatpb.Certificate {
	return &seatpb.Certificate{Sequence: 1, Value: []byte(value)}
}

func (s *stepped) decision(value string) *seatpb.Decision {
	d := &seatpb.Decision{Payload: marshal(contentOf(value))}
	for _, id := range []int{1, 3, 4} {
		d.Commits = append(d.Commits, sealBy(id, s.in.commitMessage(0, d.Payload)))
	}
	return d
}

// seals tells whether the seat seals a decision that it is told of.
func (s *stepped) seals(d *seatpb.Decision) bool {
	err := s.noteDecision(d)
	s.after(s.holdCandidate)
	return err == nil && s.memory.seal != nil && s.memory.seal.decision == d
}

func (s *stepped) hearSeal(from int, value string, good bool) {
	digest := s.in.Digest(contentOf(value))
	seal := sealBy(from, s.in.bind(purposeSeal, digest))
	if !good {
		seal.Signature[0]++
	}
	s.noteSeal(s.peer(uint64(from)), &seatpb.Sealed{Sequence: 1, Digest: digest, Seal: seal})
}

func (s *stepped) hearBirths(from uint64, theirs *seatpb.Standing, yours uint64) {
	s.noteBirths(s.peer(from), &seatpb.Message{Standing: theirs, YourBirth: &yours})
	s.join()
}

func TestSealNeedsADecisionTheHostsWordAndAVote(t *testing.T) {
	if s := newStepped(t); !s.seals(s.decision("a")) || s.seals(s.decision("b")) {
		t.Fatal("it must seal the first decision and not the second")
	}
	for name, spoil := range map[string]func(*stepped, *seatpb.Decision){
		"two commits":                 func(_ *stepped, d *seatpb.Decision) { d.Commits = d.Commits[:2] },
		"commits from another view":   func(_ *stepped, d *seatpb.Decision) { d.View++ },
		"commits to another value":    func(s *stepped, d *seatpb.Decision) { d.Commits = s.decision("b").Commits },
		"another predecessor":         func(s *stepped, _ *seatpb.Decision) { s.latestDigest = []byte("other") },
		"the host's refusal":          func(s *stepped, _ *seatpb.Decision) { s.holdErr = errors.New("no") },
		"a life that is not accepted": func(s *stepped, _ *seatpb.Decision) { s.memory.voting = false },
		"a sequence that it forgot":   func(s *stepped, _ *seatpb.Decision) { s.memory.sequence++ },
	} {
		s := newStepped(t)
		d := s.decision("a")
		if spoil(s, d); s.seals(d) {
			t.Errorf("it seals despite %s", name)
		}
	}
}

func TestFirstDecisionStaysTheCandidate(t *testing.T) {
	s := newStepped(t)
	if err := errors.Join(s.decided(s.decision("a")), s.decided(s.decision("b"))); err != nil || string(s.round.candidate.content.Value) != "a" {
		t.Errorf("the candidate is %q: %v", s.round.candidate.content.Value, err)
	}
}

func TestCertificateIsMadeOfDurableAndVerifiedSealsOnOneValue(t *testing.T) {
	s := newStepped(t)
	want := func(when string, value string, certificates int) {
		t.Helper()
		if s.tally(contentOf(value), s.in.Digest(contentOf(value))); len(s.certified) != certificates {
			t.Fatalf("%s, it has made %d certificates", when, len(s.certified))
		}
	}
	s.seals(s.decision("a"))
	s.hearSeal(1, "a", true)
	s.hearSeal(3, "a", true)
	want("before its own seal is stored", "a", 0)
	s.after(s.store)
	s.hearSeal(1, "b", true)
	s.hearSeal(3, "b", true)
	want("with two seals on a value that it did not seal", "b", 0)
	s.hearSeal(1, "a", true)
	s.hearSeal(3, "a", false)
	want("with a forged seal", "a", 0)
	s.hearSeal(1, "a", false)
	s.hearSeal(3, "a", true)
	want("with a forged seal in place of a verified one", "a", 0)
	s.hearSeal(4, "a", true)
	want("with three good seals", "a", 1)
}

func TestOnlyWhatAStoreCarriedIsDurable(t *testing.T) {
	s := newStepped(t)
	s.after(func() {
		s.enter(1)
		s.store()
		s.enter(2)
		s.store()
	})
	if len(s.stores) != 1 || s.durable().view != 1 {
		t.Errorf("after %d stores at once, view %d is durable", len(s.stores), s.durable().view)
	}
	s.storeErr = errors.New("deposed")
	if s.after(s.store); s.durable().view != 1 {
		t.Errorf("after a store that failed, view %d is durable", s.durable().view)
	}
}

func TestRestartKeepsViewsAndMeetings(t *testing.T) {
	m := steppedFrom(t, memory{birth: ownBirth, sequence: 1, cleared: 1, view: 2, wish: 3, met: map[topology.SuperleafID]uint64{3: 9}}).memory
	if m.cleared != 1 || m.view != 2 || m.wish != 3 || m.met[3] != 9 {
		t.Errorf("it came back with %+v", m)
	}
}

func TestOneVoteIsRecordedInTheSeatsViewAndSequence(t *testing.T) {
	vote := func(view, origin uint64, payload string) *seatpb.Ballot {
		return &seatpb.Ballot{View: view, Origin: origin, Payload: []byte(payload)}
	}
	s := newStepped(t)
	s.memory.view, s.memory.voting = 2, false
	if s.recordVote(1, vote(2, 2, "a")) {
		t.Error("it votes before its life is accepted")
	}
	s.memory.voting = true
	if s.recordVote(2, vote(2, 2, "a")) || s.recordVote(1, vote(1, 1, "a")) {
		t.Error("it votes at another sequence or in another view")
	}
	committed := vote(2, 2, "a")
	committed.Commit = sealBy(2, nil)
	if !s.recordVote(1, committed) || !s.dirty {
		t.Fatal("its first vote is not to be stored")
	}
	if s.recordVote(1, vote(2, 2, "b")) || s.recordVote(1, vote(2, 1, "a")) {
		t.Error("it votes for a second proposal")
	}
	if s.recordVote(1, vote(2, 2, "a")); s.memory.ballot.Commit == nil {
		t.Error("a prepare replaces its commit")
	}
}

func TestProposalIsTakenFromTheLeaderOfAnOpenViewAndChecked(t *testing.T) {
	good := func(spoil func(*stepped, *seatpb.Vote)) bool {
		s, vote := newStepped(t), &seatpb.Vote{Sequence: 1, View: 4, Payload: marshal(contentOf("a"))}
		s.memory.view, s.memory.cleared = 4, 4
		spoil(s, vote)
		s.peer(1).votes[1] = vote
		s.after(s.checkProposal)
		return s.round.proposal != nil && s.round.proposal.good
	}
	if !good(func(*stepped, *seatpb.Vote) {}) {
		t.Fatal("it refuses a good proposal")
	}
	for name, spoil := range map[string]func(*stepped, *seatpb.Vote){
		"in a view that is not open": func(s *stepped, _ *seatpb.Vote) { s.memory.cleared = 3 },
		"of another view":            func(_ *stepped, v *seatpb.Vote) { v.View = 0 },
		"at another sequence":        func(_ *stepped, v *seatpb.Vote) { v.Sequence = 3 },
		"that the host refuses":      func(s *stepped, _ *seatpb.Vote) { s.checkErr = errors.New("no") },
		"that says nothing":          func(_ *stepped, v *seatpb.Vote) { v.Payload = marshal(contentOf("")) },
	} {
		if good(spoil) {
			t.Errorf("it takes a proposal %s", name)
		}
	}
}

func TestLeaderThatHasVotedProposesNothingElse(t *testing.T) {
	for _, voted := range []bool{false, true} {
		s := newStepped(t)
		s.memory.view, s.memory.cleared, s.demand = 1, 1, Work
		if voted {
			s.recordVote(1, &seatpb.Ballot{View: 1, Origin: 1, Payload: firstPayload})
		}
		if s.after(s.propose); (s.round.proposal == nil) != voted {
			t.Errorf("having voted: %t, it proposes: %t", voted, s.round.proposal != nil)
		}
	}
}

func TestOlderCertificateErasesNoLaterVote(t *testing.T) {
	s := newStepped(t)
	s.memory.sequence, s.memory.ballot = 3, &ballot{}
	if s.advance(contentOf("a")); s.memory.sequence != 3 || s.memory.ballot == nil {
		t.Errorf("it went back to sequence %d", s.memory.sequence)
	}
}

func TestNewLifeVotesOnceAQuorumAcceptsIt(t *testing.T) {
	s := steppedFrom(t, memory{birth: ownBirth - 1, voting: true, sequence: 1})
	want := func(when string, voting bool) {
		t.Helper()
		if s.mayVote() != voting {
			t.Fatalf("%s, it votes: %t", when, s.mayVote())
		}
	}
	want("on the state of an earlier life", false)
	s.hearBirths(1, &seatpb.Standing{}, ownBirth)
	want("accepted by one other", false)
	s.hearBirths(3, &seatpb.Standing{}, ownBirth-1)
	want("known to another by its earlier life", false)
	s.hearBirths(4, &seatpb.Standing{Height: 2}, ownBirth)
	want("accepted at a height that it has not reached", false)
	s.advance(&seatpb.Certificate{Sequence: 1, Arrivals: []*seatpb.Arrival{{Superleaf: 2, Birth: ownBirth - 1}}})
	want("after its earlier life's arrival", false)
	s.advance(&seatpb.Certificate{Sequence: 2})
	s.join()
	want("at that height", true)
}

func TestSeatAcceptsOnlyTheFirstLifeThatItMetAndOnlyOnceThatIsStored(t *testing.T) {
	s := newStepped(t)
	told := func() *uint64 {
		s.sent, s.peer(1).answer = nil, true
		s.speak()
		return s.sent[0].YourBirth
	}
	s.hearBirths(1, &seatpb.Standing{Birth: 5}, ownBirth)
	if told() != nil {
		t.Error("it accepts a life before that is stored")
	}
	s.after(s.store)
	s.hearBirths(1, &seatpb.Standing{Birth: 6}, ownBirth)
	s.dirty = true
	if s.after(s.store); len(s.stores) != 2 || told() == nil || *told() != 5 {
		t.Errorf("after %d stores it has met %v", len(s.stores), s.durable().met)
	}
}

// accountAt returns a member's account for view 1, which member 2 leads.
func (s *stepped) accountAt(id int, height uint64, committed bool) *protos.SignedViewData {
	data := &protos.ViewData{NextView: 1, LastDecision: wireProposal(checkpoint(height))}
	if committed {
		data = viewDataWith(func(*protos.ViewData) {})
	}
	return account(s.in, id, id, data)
}

func TestViewIsClearedByAQuorumOfGenuineAccountsWithoutACommit(t *testing.T) {
	s := newStepped(t)
	forged := s.accountAt(4, 0, false)
	forged.Signature = s.accountAt(3, 0, false).Signature
	for name, c := range map[string]struct {
		from          uint64
		third         *protos.SignedViewData
		view, cleared uint64
	}{
		"a free account":                {2, s.accountAt(4, 0, false), 1, 1},
		"a commit":                      {2, s.accountAt(4, 0, true), 1, 0},
		"a commit, not from the leader": {3, s.accountAt(4, 0, true), 0, 0},
		"an account from further on":    {2, s.accountAt(4, 1, false), 1, 0},
		"a member's second account":     {2, s.accountAt(3, 0, false), 0, 0},
		"a forged account":              {2, forged, 0, 0},
		"no third account":              {2, nil, 0, 0},
	} {
		s, accounts := newStepped(t), []*protos.SignedViewData{s.accountAt(1, 0, false), s.accountAt(3, 0, false)}
		if c.third != nil {
			accounts = append(accounts, c.third)
		}
		if err := s.noteNewView(c.from, newViewOf(accounts...)); s.memory.view != c.view || s.memory.cleared != c.cleared {
			t.Errorf("with %s it is in view %d and has cleared %d: %v", name, s.memory.view, s.memory.cleared, err)
		}
	}
}

func TestLeaderKeepsOnlyAMembersOwnAccount(t *testing.T) {
	s := newStepped(t)
	own, p := s.accountAt(3, 0, false), s.peer(3)
	forged := proto.CloneOf(own)
	forged.Signature = s.accountAt(4, 0, false).Signature
	for name, signed := range map[string]*protos.SignedViewData{"another member's": s.accountAt(4, 0, false), "a forged": forged} {
		if s.noteViewData(p, marshal(signed)) == nil || p.viewData != nil {
			t.Errorf("it keeps %s account", name)
		}
	}
	if err := s.noteViewData(p, marshal(own)); err != nil || p.viewData == nil {
		t.Errorf("it refuses a good account: %v", err)
	}
}

func TestLibraryCountsOnlyGenuineCommitsOfTheRunningReplica(t *testing.T) {
	s := newStepped(t)
	calls, proposal := &callbacks{seat: s.Seat, replica: &replica{}}, libraryProposal(0, 1, firstPayload)
	verify := func(view uint64) error {
		_, err := calls.VerifyConsenterSig(types.Signature{ID: 3, Value: packSeal(sealBy(3, s.in.commitMessage(view, firstPayload)))}, proposal)
		return err
	}
	if verify(0) != nil || verify(1) == nil {
		t.Error("a commit must count in its own view, and in no other")
	}
	if s.after(func() { calls.SignProposal(proposal, nil) }); s.memory.ballot != nil {
		t.Error("the vote of a retired replica is recorded")
	}
}

func TestAccountNamesACommitThatBinds(t *testing.T) {
	s := newStepped(t)
	s.recordVote(1, &seatpb.Ballot{Payload: firstPayload, Commit: sealBy(2, nil)})
	s.enter(1)
	if vote, committed := s.account(); vote != s.memory.ballot || !committed {
		t.Errorf("it names %v, as a commit: %t", vote, committed)
	}
}

func TestLibraryGetsOnlyPreparesForTheSeatsOwnProposal(t *testing.T) {
	s := newStepped(t)
	s.recordVote(1, &seatpb.Ballot{Payload: firstPayload})
	s.peer(1).votes[1] = &seatpb.Vote{Sequence: 1, Digest: s.memory.ballot.digest}
	s.peer(3).votes[1] = &seatpb.Vote{Sequence: 1, Digest: "another"}
	s.driveReplica()
	defer s.after(s.retire)
	if prepares := s.replica.prepares; len(prepares) != 1 || !prepares[1] {
		t.Errorf("it got the prepares of %v", prepares)
	}
}
