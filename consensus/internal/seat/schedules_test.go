package seat

import (
	"testing"

	protos "github.com/hyperledger-labs/SmartBFT/smartbftprotos"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/consensus/internal/seat/seatpb"
)

// In these schedules one member decides "2 by 1" alone and is cut off, or nearly
// does. The others must not decide anything else: the seals would be split.

func stripCommit(m *seatpb.Message) {
	if m.Vote != nil {
		m.Vote.Commit = nil
	}
}

// decideAlone lets only one member decide sequence 2, while member 4 hears nothing.
func (c *cluster) decideAlone(id int) {
	c.t.Helper()
	c.setRule(func(_, to *member, m *seatpb.Message) bool {
		if m.Decision = nil; to.id != id {
			stripCommit(m)
		}
		return to.id != 4
	})
	c.want(2)
	c.await("one member decides", func() bool { return c.m(id).sealedAt(2) })
	c.setRule(isolate(id))
	for _, m := range c.members {
		if m.id != id && (m.sealedAt(2) || m.signedAt(2, 0) == (m.id == 4)) {
			c.t.Fatalf("the schedule was missed\n%s", c)
		}
	}
}

func (c *cluster) expectAgreementAndProgress() {
	c.t.Helper()
	c.setRule(nil)
	c.decide(5)
	c.expectValue(2, "2 by 1")
}

func TestScheduleRestartsDuringAViewChange(t *testing.T) {
	running(t, 4, func(c *cluster) {
		c.decideAlone(1)
		c.setRule(func(from, to *member, m *seatpb.Message) bool {
			m.ViewData = nil
			return from.id != 1 && to.id != 1
		})
		c.await("the view change starts", func() bool { return c.m(2).storedView == 1 && c.m(3).storedView == 1 })
		c.m(2).restart()
		c.m(3).restart()
		if c.m(2).stored().Cleared != 0 || c.m(3).stored().Cleared != 0 {
			t.Fatalf("the view change ended before the restarts\n%s", c)
		}
		c.setRule(isolate(1))
		c.decide(3, 2, 3, 4)
		c.expectAgreementAndProgress()
	})
}

// finishInViewOne has only member 1 commit in view 0, and lets a view change finish
// the proposal. keep says which commits of view 1 arrive.
func (c *cluster) finishInViewOne(keep func(from, to *member, m *seatpb.Message) bool) {
	c.setRule(func(from, to *member, m *seatpb.Message) bool {
		switch m.Decision = nil; {
		case m.Vote.GetView() == 0 && from.id != 1 && to.id != 1:
			m.Vote = nil
		case m.Vote.GetView() == 0 || !keep(from, to, m):
			stripCommit(m)
		}
		if from.id == 4 {
			m.ViewData = nil
		}
		return true
	})
	c.want(2)
	c.pass(timeout)
	if !c.m(1).signedAt(2, 0) || c.m(2).signedAt(2, 0) || c.m(3).signedAt(2, 0) || c.m(4).signedAt(2, 0) {
		c.t.Fatalf("the schedule was missed\n%s", c)
	}
}

func TestScheduleTwoViewChangesOverOneProposal(t *testing.T) {
	running(t, 4, func(c *cluster) {
		c.finishInViewOne(func(_, to *member, _ *seatpb.Message) bool { return to.id == 1 })
		c.await("member 1 decides", func() bool { return c.m(1).sealedAt(2) })
		c.setRule(func(from, to *member, m *seatpb.Message) bool {
			if m.Vote.GetView() == 1 {
				stripCommit(m)
			}
			return from.id != 1 && to.id != 1
		})
		if c.m(1).stored().Decision.View != 1 || c.m(2).sealedAt(2) || c.m(3).sealedAt(2) {
			t.Fatalf("the schedule was missed\n%s", c)
		}
		c.decide(2, 2, 3, 4)
		if view := c.m(3).stored().Decision.GetView(); view != 2 {
			t.Errorf("the others decided in view %d, want 2", view)
		}
		c.expectAgreementAndProgress()
	})
}

// account makes a member's view-change account, signed by another if by differs.
func account(in Instance, signer, by int, data *protos.ViewData) *protos.SignedViewData {
	raw := marshal(data)
	return &protos.SignedViewData{Signer: uint64(signer), RawViewData: raw, Signature: packSeal(sealBy(by, in.bind(purposeViewData, raw)))}
}

func newViewOf(accounts ...*protos.SignedViewData) []byte {
	return marshal(&protos.NewView{SignedViewData: accounts})
}

func TestScheduleForgedNewView(t *testing.T) {
	in := testInstance(4)
	old := &protos.ViewData{NextView: 1, LastDecision: &protos.Proposal{}}
	own := account(in, 2, 2, old)
	for name, forged := range map[string][]byte{
		"unsigned accounts": newViewOf(own, account(in, 3, 2, old), account(in, 4, 2, old)),
		"repeated signer":   newViewOf(own, own, own),
		"too few accounts":  newViewOf(own),
	} {
		t.Run(name, func(t *testing.T) {
			running(t, 4, func(c *cluster) {
				c.decideAlone(1)
				fooled := map[int]bool{}
				c.setRule(func(from, to *member, m *seatpb.Message) bool {
					if from.id == 2 && len(m.NewView) > 0 && m.Standing.View == 1 && to.id != 1 {
						m.NewView, m.Standing.Cleared, fooled[to.id] = forged, 1, true
					}
					if from.id != 2 && m.Standing.Height == 1 && m.Standing.Cleared > 0 {
						t.Errorf("member %s opened view %d over a decided value", from.name, m.Standing.Cleared)
					}
					return from.id != 1 && to.id != 1
				})
				c.decide(3, 2, 3, 4)
				if !fooled[3] || !fooled[4] {
					t.Errorf("the forgery went only to %v", fooled)
				}
				c.expectAgreementAndProgress()
			})
		})
	}
}

func TestScheduleSecondProposalInOneView(t *testing.T) {
	running(t, 4, func(c *cluster) {
		c.decideAlone(2)
		first, leader := c.m(3).sentVotes[[2]uint64{2, 0}], c.m(1)
		leader.stop()
		forgetful := leader.stored()
		forgetful.Ballot = nil
		offered := false
		c.with(func() {
			leader.state, leader.name = marshal(forgetful), "1-again"
			clear(leader.sentVotes)
		})
		c.setRule(func(from, to *member, m *seatpb.Message) bool {
			offered = offered || to.id == 3 && len(m.Vote.GetPayload()) > 0 && m.Vote.Digest != first
			return from.id != 2 && to.id != 2
		})
		c.m(3).restart()
		leader.start()
		c.pass(timeout)
		if second := c.m(4).sentVotes[[2]uint64{2, 0}]; !offered || second == "" || second == first {
			t.Fatalf("the schedule was missed\n%s", c)
		}
		if leader.signedAt(2, 0) || c.m(4).signedAt(2, 0) {
			t.Fatalf("the second proposal found a quorum\n%s", c)
		}
		c.expectAgreementAndProgress()
	})
}

func TestScheduleCommitsFromTwoViews(t *testing.T) {
	running(t, 4, func(c *cluster) {
		var early *seatpb.Seal
		replayed := false
		c.finishInViewOne(func(from, to *member, m *seatpb.Message) bool {
			if from.id == 1 && to.id == 3 {
				m.Vote.Commit, replayed = early, true
			}
			return to.id == 3 && from.id != 4
		})
		c.with(func() { early = c.m(1).stored().Ballot.Commit })
		c.await("member 3 has three commits", func() bool { return replayed && c.m(2).signedAt(2, 1) && c.m(3).signedAt(2, 1) })
		ballot := c.m(3).stored().Ballot
		mixed := []*seatpb.Seal{early, c.m(2).stored().Ballot.Commit, ballot.Commit}
		for view := range uint64(2) {
			c.inject(2, 3, &seatpb.Message{Decision: &seatpb.Decision{View: view, Payload: ballot.Payload, Commits: mixed}})
		}
		c.pass(timeout / 2)
		if proto.Equal(early, c.m(1).stored().Ballot.Commit) || c.m(3).sealedAt(2) {
			t.Fatalf("member 3 decided on commits from two views\n%s", c)
		}
		c.expectAgreementAndProgress()
	})
}
