package seat

import (
	"context"
	"errors"
	"testing"

	protos "github.com/hyperledger-labs/SmartBFT/smartbftprotos"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/consensus/internal/seat/seatpb"
)

// In these schedules commits that decided nothing divide three members, and the
// fourth is gone for good. The three must still decide.

func (c *cluster) payloadOf(value string) []byte { return c.forgeDecision(value).Payload }

// prepareOf is a message with a prepare, and the payload, at sequence 2.
func prepareOf(view, origin uint64, payload []byte) *seatpb.Message {
	return &seatpb.Message{Vote: &seatpb.Vote{Sequence: 2, View: view, Digest: libraryProposal(origin, 2, payload).Digest(), Payload: payload}}
}

// claimOf is an account for view 1 that claims a commit in view 0.
func (c *cluster) claimOf(id int, payload []byte) *protos.SignedViewData {
	return account(c.in, id, id, &protos.ViewData{
		NextView: 1, LastDecision: wireProposal(checkpoint(1)),
		InFlightProposal: wireProposal(libraryProposal(0, 2, payload)), InFlightPrepared: true,
	})
}

func TestOnlyOneMemberRemembersAProposal(t *testing.T) {
	running(t, 4, func(c *cluster) {
		c.setRule(func(from, to *member, m *seatpb.Message) bool {
			if m.Vote.GetView() > 0 || to.id != 3 {
				m.Vote = nil
			}
			if to.id != 1 {
				m.NewView = nil
			}
			return from.id != 3 && (to.id != 3 || m.Standing.Wish == 0) && (from.id != 2 || to.id == 1 || m.Standing.Cleared == 0)
		})
		c.want(2)
		c.await("member 3 prepares", func() bool { return c.m(3).sentVotes[[2]uint64{2, 0}] != "" })
		c.inject(2, 3, prepareOf(0, 0, c.payloadOf("2 by 1")))
		c.await("member 1 opens view 1", func() bool { return c.m(1).stored().Cleared == 1 })
		c.m(2).stop()
		c.m(1).restart()
		if !c.m(3).signedAt(2, 0) || c.m(1).stored().Ballot != nil || c.m(4).stored().Ballot != nil || c.m(4).stored().Cleared != 0 {
			t.Fatalf("the schedule was missed\n%s", c)
		}
		c.setRule(nil)
		c.decide(4)
		c.expectValue(2, "2 by 1")
	})
}

func TestLeaderAnnouncesOneViewTwice(t *testing.T) {
	running(t, 4, func(c *cluster) {
		accounts := map[int]*protos.SignedViewData{}
		c.setRule(func(from, to *member, m *seatpb.Message) bool {
			if signed := new(protos.SignedViewData); len(m.ViewData) > 0 && proto.Unmarshal(m.ViewData, signed) == nil {
				accounts[from.id] = signed
			}
			if m.ViewData = nil; m.Vote.GetView() == 0 {
				m.Vote = nil
			}
			return len(accounts) < 3 || from.id != 3 && to.id != 3
		})
		c.want(2)
		c.await("three accounts are made", func() bool { return len(accounts) == 3 })
		c.m(2).stop()
		c.inject(2, 3, &seatpb.Message{NewView: newViewOf(c.claimOf(2, c.payloadOf("2 by 1")), accounts[1], accounts[3])})
		for _, to := range []int{1, 4} {
			c.inject(2, to, &seatpb.Message{NewView: newViewOf(accounts[1], accounts[3], accounts[4])})
			c.inject(2, to, prepareOf(1, 1, c.payloadOf("2 by 2")))
		}
		c.await("the members vote for two proposals in view 1", func() bool {
			return c.m(1).signedAt(2, 1) && c.m(4).signedAt(2, 1) && c.m(3).sentVotes[[2]uint64{2, 1}] != ""
		})
		c.setRule(nil)
		c.decide(4)
		c.expectValue(2, "2 by 2")
	})
}

func TestCommitsToTwoProposalsInTwoViews(t *testing.T) {
	running(t, 4, func(c *cluster) {
		first, second := c.payloadOf("first"), c.payloadOf("second")
		c.m(1).stop()
		c.setRule(isolate(3))
		c.inject(1, 3, prepareOf(0, 0, first))
		c.inject(2, 3, prepareOf(0, 0, first))
		c.inject(1, 4, prepareOf(0, 0, second))
		for _, to := range []int{2, 4} {
			c.inject(1, to, &seatpb.Message{Standing: &seatpb.Standing{Birth: c.m(1).birth, Voting: true, Height: 1, View: 1, Wish: 1}})
		}
		c.await("view 1 is entered", func() bool { return c.m(2).storedView == 1 && c.m(4).storedView == 1 })
		c.inject(1, 2, &seatpb.Message{ViewData: marshal(c.claimOf(1, second))})
		prepare := prepareOf(1, 0, second)
		prepare.Vote.Payload = nil
		c.inject(1, 2, prepare)
		c.await("two members commit, each to its own proposal", func() bool {
			return c.m(3).signedAt(2, 0) && c.m(2).signedAt(2, 1) && c.m(4).sentVotes[[2]uint64{2, 1}] != ""
		})
		c.m(2).restart() // and forgets its NewView
		c.setRule(nil)
		c.decide(4)
		c.expectValue(2, "second")
	})
}

func TestSupportsOnlyWhatItsHostAccepts(t *testing.T) {
	running(t, 4, func(c *cluster) {
		c.m(1).stop()
		bad, refusals := c.payloadOf("bad"), 0
		for _, m := range c.members[1:] {
			m.onCheck = func(_ context.Context, value []byte) error {
				if string(value) != "bad" {
					return nil
				}
				c.with(func() { refusals++ })
				return errors.New("forged")
			}
		}
		accounts := 0
		c.setRule(func(from, _ *member, m *seatpb.Message) bool {
			if signed := new(protos.SignedViewData); len(m.ViewData) > 0 && proto.Unmarshal(m.ViewData, signed) == nil {
				if data := new(protos.ViewData); proto.Unmarshal(signed.RawViewData, data) != nil || data.InFlightProposal != nil {
					t.Errorf("member %s supports a proposal that its host refused", from.name)
				}
				accounts++
			}
			m.ViewData = nil
			return true
		})
		c.want(2)
		c.await("view 1 is entered", func() bool { return c.m(3).storedView == 1 })
		for to := 2; to <= 4; to++ {
			claim := prepareOf(0, 0, bad)
			claim.Vote.Commit = sealBy(1, c.in.commitMessage(0, bad))
			c.inject(1, to, claim)
		}
		c.await("more views fail", func() bool { return c.m(3).storedView == 3 })
		c.with(func() {
			if refusals == 0 || accounts == 0 {
				t.Errorf("%d refusals and %d accounts, want some of each", refusals, accounts)
			}
		})
		c.setRule(nil)
		c.decide(4)
	})
}

func TestACommitBindsUntilMoreThanFHaveMovedOn(t *testing.T) {
	own := newBallot(1, &seatpb.Ballot{View: 2, Payload: firstPayload, Commit: sealBy(1, nil)})
	other := &peer{votes: [sequencesAhead]*seatpb.Vote{1: {Sequence: 1, View: 3, Digest: "other"}}, standing: &seatpb.Standing{}}
	for name, test := range map[string]struct {
		vote    *seatpb.Vote
		cleared uint64
		bound   bool
	}{
		"says nothing":                     {nil, 0, true},
		"voted for another in that view":   {&seatpb.Vote{Sequence: 1, View: 2, Digest: "other"}, 2, true},
		"voted for it again":               {&seatpb.Vote{Sequence: 1, View: 5, Digest: own.digest, SwitchedIn: 2}, 0, true},
		"voted at another sequence":        {&seatpb.Vote{Sequence: 3, View: 5, Digest: "other"}, 0, true},
		"voted for another in a later one": {&seatpb.Vote{Sequence: 1, View: 3, Digest: "other"}, 0, false},
		"did so and came back":             {&seatpb.Vote{Sequence: 1, View: 5, Digest: own.digest, SwitchedIn: 3}, 0, false},
		"cleared a later one":              {nil, 3, false},
	} {
		second := &peer{votes: [sequencesAhead]*seatpb.Vote{1: test.vote}, standing: &seatpb.Standing{Cleared: test.cleared}}
		s := &Seat{in: testInstance(4), memory: memory{ballot: own}, peers: []*peer{other, second}}
		if got := s.bound(); got != test.bound {
			t.Errorf("a second member %s: bound is %t", name, got)
		}
	}
}

func TestAVoteRemembersTheCommitsAndSwitchesBeforeIt(t *testing.T) {
	s := &Seat{in: testInstance(4), memory: memory{voting: true, sequence: 1}}
	for _, step := range []struct {
		view                   uint64
		payload                string
		commit                 *seatpb.Seal
		boundUntil, switchedIn uint64
	}{
		{1, "a", nil, 0, 0}, {1, "a", sealBy(1, nil), 2, 0}, {2, "a", nil, 2, 0}, {3, "a", nil, 2, 0},
		{4, "b", nil, 0, 3}, {4, "b", sealBy(1, nil), 5, 3}, {6, "b", nil, 5, 3}, {7, "a", nil, 0, 6},
	} {
		s.memory.view = step.view
		recorded := s.recordVote(1, &seatpb.Ballot{View: step.view, Payload: []byte(step.payload), Commit: step.commit})
		if b := s.memory.ballot; !recorded || boundUntil(b) != step.boundUntil || b.SwitchedIn != step.switchedIn {
			t.Fatalf("after %+v the vote is %v", step, b.Ballot)
		}
	}
}
