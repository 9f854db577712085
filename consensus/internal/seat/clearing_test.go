package seat

import (
	"testing"

	protos "github.com/hyperledger-labs/SmartBFT/smartbftprotos"

	"github.com/rcanopus/rcanopus/consensus/internal/seat/seatpb"
)

// In these schedules member 3 alone commits in view 0, and so decides nothing. The
// proof of that reaches only some members, or comes at the worst moment. Member 1
// gives no more help, and the other three must still decide.

// commitAlone has only member 3 commit to "2 by 1". No view change ends meanwhile.
func (c *cluster) commitAlone() {
	c.t.Helper()
	c.setRule(func(from, to *member, m *seatpb.Message) bool {
		if m.NewView = nil; to.id != 3 && (from.id != 1 || to.id != 4) {
			m.Vote = nil
		}
		if from.id == 3 {
			m.ViewData = nil
		}
		return true
	})
	c.want(2)
	c.await("member 3 commits", func() bool { return c.m(3).signedAt(2, 0) })
}

func (c *cluster) commitAloneAndLoseTheLeader() {
	c.t.Helper()
	c.commitAlone()
	c.m(1).stop()
	c.await("view 1 is entered", func() bool { return c.m(2).storedView == 1 && c.m(3).storedView == 1 && c.m(4).storedView == 1 })
}

// emptyAccount is an account that names no proposal.
func (c *cluster) emptyAccount(id int, view uint64) *protos.SignedViewData {
	return account(c.in, id, id, &protos.ViewData{NextView: view, LastDecision: wireProposal(checkpoint(1))})
}

// sayAfterAnnouncement has member 1 send a message that arrives when the votes for a
// NewView are on their way, and no commit has followed. It is called from a rule.
func (c *cluster) sayAfterAnnouncement(to *member, m *seatpb.Message) {
	m.Version, m.Epoch, m.Instance = formatVersion, c.in.Epoch, c.in.ID
	m.Standing = &seatpb.Standing{Birth: c.m(1).birth, Height: 1}
	c.after(hop+storeTime+hop/2, func() {
		if to.seat != nil {
			to.seat.Receive(1, marshal(m))
		}
	})
}

func TestOnlyOneMemberClearsAViewAndForgetsTheProof(t *testing.T) {
	for name, claims := range map[string]bool{"the fourth is silent": false, "the fourth claims a commit": true} {
		t.Run(name, func(t *testing.T) {
			running(t, 4, func(c *cluster) {
				c.commitAlone()
				c.await("member 2 proposes in view 1", func() bool { return c.m(2).sentVotes[[2]uint64{2, 1}] != "" })
				c.m(1).stop()
				c.m(2).restart()
				if c.m(2).stored().Cleared != 1 || c.m(3).stored().Cleared != 0 || c.m(4).stored().Cleared != 0 {
					t.Fatalf("the schedule was missed\n%s", c)
				}
				if claims {
					claim := prepareOf(1, 0, c.payloadOf("claimed"))
					claim.Vote.Commit = sealBy(1, nil)
					c.inject(1, 2, claim)
				}
				c.setRule(nil)
				c.decide(4)
				c.expectValue(2, "2 by 1")
			})
		})
	}
}

// Two accounts in the leader's NewView name no commit. With a third, they clear the view.
func TestAMemberRewritesEachNewViewToClearIt(t *testing.T) {
	running(t, 4, func(c *cluster) {
		c.commitAloneAndLoseTheLeader()
		rewritten := 0
		c.setRule(func(_, to *member, m *seatpb.Message) bool {
			nv, err := c.in.decodeNewView(m.NewView)
			if to.id != 1 || err != nil || nv.clears(c.in, 1) {
				return true
			}
			accounts := []*protos.SignedViewData{c.emptyAccount(1, nv.view)}
			for _, account := range nv.accounts {
				if !account.prepared {
					accounts = append(accounts, account.signed)
				}
			}
			for _, id := range []int{2, 4} {
				c.sayAfterAnnouncement(c.m(id), &seatpb.Message{NewView: newViewOf(accounts...)})
			}
			if len(accounts) == c.in.quorum() {
				rewritten++
			}
			return true
		})
		c.decide(2)
		c.expectValue(2, "2 by 1")
		c.with(func() {
			if rewritten != 1 {
				t.Errorf("%d views were announced and rewritten, want the first to decide", rewritten)
			}
		})
	})
}

// A leader that began its view change again would announce a second NewView, which
// clears the view for members that have already voted in it.
func TestAnOlderViewIsClearedJustAfterTheAnnouncement(t *testing.T) {
	running(t, 4, func(c *cluster) {
		c.commitAloneAndLoseTheLeader()
		older := newViewOf(c.emptyAccount(1, 1), c.emptyAccount(2, 1), c.emptyAccount(4, 1))
		c.setRule(func(from, to *member, m *seatpb.Message) bool {
			if m.Standing.View < 2 {
				m.ViewData = nil
			}
			if to.id == 1 && from.id == 3 && len(m.NewView) > 0 {
				c.sayAfterAnnouncement(from, &seatpb.Message{NewView: older})
			}
			return true
		})
		c.await("member 3 clears view 1", func() bool { return c.m(3).stored().Cleared > 0 })
		c.decide(2)
		if view := c.m(4).stored().View; view != 2 {
			t.Errorf("the members decided in view %d, want 2", view)
		}
		c.expectValue(2, "2 by 1")
	})
}
