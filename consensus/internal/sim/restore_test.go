package sim

import (
	"fmt"
	"strings"
	"testing"
	"time"
)

// Networks in which too few logs are left to vouch for the chain.

// loseEveryLog leaves nobody who remembers a record, so the instances begin again at their first sequence.
func (c *cluster) loseEveryLog() {
	c.all.loseLog()
	c.mu.Lock()
	defer c.mu.Unlock()
	clear(c.audit.certified)
}

// restoreAtTwoHeights leaves every node halted and without its log. The last has a longer ledger than the rest.
func (c *cluster) restoreAtTwoHeights() (longest processes, height uint64) {
	longest = c.all[len(c.all)-1:]
	c.commit(c.all)
	rest := c.all.without(longest...)
	taken := rest.backUp()
	c.runCycles(c.all, 5)
	c.awaitAll(c.all, "all have the chain", func(p *process) bool { return p.height() == c.chainHeight() })
	rest.restore(taken)
	c.loseEveryLog()
	return longest, c.chainHeight()
}

// requireTrouble demands that each process refuses a transaction, for a reason that has some words.
func (c *cluster) requireTrouble(ps processes, words string) {
	sent := c.submit(ps...)
	c.awaitAnswers(sent)
	for _, s := range sent {
		c.require(s.err != nil, "%s acknowledged %s", s.via, s.transaction)
	}
	c.awaitAll(ps, fmt.Sprintf("the trouble has the words %q", words), func(p *process) bool {
		return strings.Contains(fmt.Sprint(p.life.chain.WaitReady()), words)
	})
}

func TestRestoredNodesWaitForEveryMemberAndTakeTheLongestChain(t *testing.T) {
	for _, nodes := range []string{"1x1x3", "1x4x1", "3x1x1", "2x4x1"} {
		t.Run(nodes, func(t *testing.T) {
			simulate(t, grid(nodes), brisk(), func(c *cluster) {
				longest, height := c.restoreAtTwoHeights()
				rest := c.all.without(longest...)
				rest.start()
				c.requireTrouble(rest, longest[0].name)
				c.run(20 * time.Second)
				// It is heard at once, and its blocks come much later.
				slow := c.drop("no blocks come", func(p *packet) bool { return p.kind == kindBlocks })
				longest.start()
				c.requireTrouble(rest, "have blocks or records beyond")
				c.run(10 * time.Second)
				slow.end()
				c.commit(c.all)
				c.require(c.chainHeight() > height, "nothing was added")
			})
		})
	}
}

func TestRestoredNodesGoOnAtAnOperatorsWord(t *testing.T) {
	simulate(t, shape{{3, 1, 1, 1}}, brisk(), func(c *cluster) {
		c.commit(c.all)
		_, err := c.all[0].life.chain.Resume()
		c.require(err != nil, "a node that waits for nothing took the word")
		c.loseEveryLog()
		rest := c.all[:5]
		rest.start()
		c.requireTrouble(rest, "rcanopus resume")
		// Any node of a superleaf passes the word on.
		for _, p := range rest.without(c.monitor(c.superleaf(1)))[1:] {
			awaited, err := p.life.chain.Resume()
			c.require(err == nil && strings.Contains(awaited, c.all[5].name), "%s says %q, %v", p, awaited, err)
		}
		c.commit(rest)
	})
}

// Whole volumes have logs that look whole, so nothing makes them wait for long.
func TestRolledBackVolumesGiveALongerLedgerAMomentToSpeak(t *testing.T) {
	simulate(t, grid("1x4x1"), brisk(), func(c *cluster) {
		c.commit(c.all)
		rest, longest := c.all[:3], c.all[3:]
		taken := rest.backUp()
		c.runCycles(longest, 5)
		c.run(3 * time.Second)
		rest.restore(taken)
		longest.crash()
		rest.start()
		c.submit(rest...)
		c.run(c.Topology.Tuning.LeaderTimeout / 2)
		longest.start()
		c.commit(c.all)
	})
}

func TestGroupWithTwoLostLogsAcknowledgesNothingAndHasAWayOn(t *testing.T) {
	simulate(t, grid("1x4x1"), brisk(), func(c *cluster) {
		c.commit(c.all)
		lost := c.all[2:]
		lost.loseLog()
		lost.start()
		c.run(time.Second)
		c.requireTrouble(c.all, "rcanopus resume")
		c.all.crash()
		c.all.start()
		c.requireTrouble(c.all, "rcanopus resume")
		_, err := c.all[0].life.chain.Resume()
		c.require(err != nil, "a node that has its log took the word")
		_, err = lost[0].life.chain.Resume()
		c.require(err == nil, "a node that has lost its log refuses the word: %v", err)
		c.commit(c.all)
		c.awaitAll(c.all, "nothing is impaired", func(p *process) bool { return p.life.chain.Impaired() == nil })
	})
}

func TestTwoOfThreeGroupsReturnWithEmptyDisks(t *testing.T) {
	simulate(t, grid("3x4x1"), brisk(), func(c *cluster) {
		c.runCycles(c.all[4:], 3)
		c.commit(c.all)
		c.all[4:].wipe()
	})
}

func TestWipedSuperleafReturnsToAnIdleConvergenceModule(t *testing.T) {
	simulate(t, grid("3x4x1"), brisk(), func(c *cluster) {
		rest, wiped := c.all.without(c.group(3)...), c.superleaf(2)
		cut := c.partition(c.group(3)) // The module runs once in the epoch.
		c.commit(rest[:1])
		cut.end()
		c.commitUntil(rest[:1], "all are active", func() bool { return len(rest[0].status().Active) == 3 })
		c.run(10 * time.Second)

		wiped.wipe()
		unheard := c.drop("it reaches nobody in the module", func(p *packet) bool {
			return wiped.has(p.from) && p.kind == kindSeat && p.seatMessage().Instance == 0
		})
		wiped.start()
		c.commit(wiped)
		c.await("it says that a seat has no vote", func() bool {
			return strings.Contains(fmt.Sprint(wiped[0].life.chain.Impaired()), "Convergence Module")
		})
		c.require(wiped[0].life.chain.WaitReady() == nil, "it refuses clients")
		unheard.end()
		c.await("it does its whole part", func() bool { return wiped[0].life.chain.Impaired() == nil && wiped[0].status().Convergence.Voting })

		c.group(3).crash() // The module now needs all of the other eight.
		c.commit(rest)
	})
}

func TestSuperleafWhoseNodesAreAllNewFoundsALog(t *testing.T) {
	t.Run("the old node is dead", func(t *testing.T) {
		simulateChanges(t, shape{{2, 1, 1, 1}}, roster{1, 3, 4, 5}, func(c *cluster) {
			c.commit(c.honest())
			c.all[:1].crash()
			c.changeTo(c.part(roster{2, 3, 4, 5}, brisk()))
			c.commit(c.honest())
			c.all[1:2].wipe() // It is still the newcomer of this epoch.
			c.all[1].start()
			c.commitUntil(c.honest(), "it votes", func() bool { return c.all[1].status().Group.Voting })
			c.superleaf(4).crash()
			c.commit(c.all[1:4])
		})
	})
	t.Run("the old node has left and still runs, and the new one loses its log", func(t *testing.T) {
		simulateChanges(t, shape{{2, 1, 1, 1}}, roster{1, 3, 4, 5}, func(c *cluster) {
			c.changeTo(c.part(roster{2, 3, 4, 5}, brisk()))
			c.commit(c.honest())
			c.all[1:2].loseLog()
		})
	})
	t.Run("the old node is cut off, and alone holds a transaction", func(t *testing.T) {
		simulateChanges(t, shape{{2}, {1}, {1}}, roster{1, 3, 4}, func(c *cluster) {
			c.commit(c.honest())
			cut := c.partition(c.all[:1])
			sent := c.submit(c.all[0])
			c.awaitAcknowledged(sent)
			c.awaitAcknowledged(submissions{c.proposeTopology(c.part(roster{2, 3, 4}, brisk()), c.all[2])})
			c.commit(c.honest())
			cut.end()
			c.awaitCommitted(c.honest(), sent)
		})
	})
	t.Run("a node that stays is cut off", func(t *testing.T) {
		simulateChanges(t, shape{{3, 1, 1, 1}}, roster{1, 4, 5, 6}, func(c *cluster) {
			c.commit(c.honest())
			birth := c.all[0].status().Birth
			c.partition(c.all[:1])
			c.awaitAcknowledged(submissions{c.proposeTopology(c.part(upTo(6), brisk()), c.all[3])})
			c.run(30 * time.Second)
			c.endFaults()
			c.commit(c.all)
			c.require(c.all[1].status().Birth == birth, "the new nodes founded a log beside the old one")
		})
	})
}
