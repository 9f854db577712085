package sim

import (
	"testing"
	"time"
)

func TestLyingLeaderOfAGroupDoesNoHarm(t *testing.T) {
	for _, told := range recordLies {
		t.Run(told.name, func(t *testing.T) {
			simulate(t, shape{{1, 1, 1, 1}, {1}}, brisk(), func(c *cluster) {
				c.distance(20 * time.Millisecond)
				c.corrupt(1).commitPastLie([]lie{told}, nil)
			})
		})
	}
}

func TestLyingLeaderOfTheConvergenceModuleDoesNoHarm(t *testing.T) {
	for _, told := range decisionLies {
		t.Run(told.name, func(t *testing.T) {
			simulate(t, shape{{1, 1, 1, 1}, {1}, {1}}, brisk(), func(c *cluster) {
				c.group(3).crash()
				c.corrupt(1).commitPastLie(nil, []lie{told})
			})
		})
	}
}

func (a *adversary) commitPastLie(inGroup, inModule []lie) {
	lies := a.proposeLies(1, false, inGroup, inModule)
	a.commitUntil(a.honest()[:1], "it has lied", func() bool { return lies.hits() > 0 })
}

func TestLeaderThatTellsEachVoterAnotherLieDoesNoHarm(t *testing.T) {
	simulate(t, grid("1x4x1"), brisk(), func(c *cluster) {
		c.corrupt(1).proposeLies(1, true, recordLies, nil)
		heard := map[string]bool{}
		c.watch("its proposals", func(p *packet) bool {
			if p.from == c.all[0] && p.Replace != nil {
				p = p.replaced()
			}
			if vote := p.seatMessage().GetVote(); p.from == c.all[0] && vote.GetSequence() == 1 && vote.View == 0 {
				heard[vote.Digest] = true
			}
			return false
		})
		c.commit(c.honest())
		c.mu.Lock()
		versions := len(heard)
		c.mu.Unlock()
		c.require(versions == 2, "the voters heard %d proposals", versions)
	})
}

// A lie that honest seats have no cause to refuse shows that the liar's vote, commit and seal count.
func TestLiarHelpsToCertifyWhatOthersAccept(t *testing.T) {
	simulate(t, grid("1x4x1"), brisk(), func(c *cluster) {
		c.commit(c.all)
		c.superleaf(4).crash()
		smuggled := c.smallTransaction()
		lies := c.corrupt(1).proposeLies(1, false, []lie{{"a valid block", func(d *draft) bool {
			return smuggled.place == nil && d.offerOwn([][]byte{smuggled.envelope})
		}}}, nil)
		c.submit(c.all[1])
		c.awaitCommitted(c.all[1:3], submissions{{transaction: smuggled}})
		c.require(c.all[1].status().Group.View == 0, "it was committed under another leader")
		lies.end()
	})
}
