package sim

// The paper's faults F9 to F16: those of superleaves, groups and the whole network.

import (
	"slices"
	"testing"
	"time"
)

// requireStall has the processes try to order, and demands that they commit nothing and say why.
func (c *cluster) requireStall(ps processes) {
	sent := c.submit(ps...)
	c.awaitTrouble(ps)
	c.run(5 * time.Second)
	for _, p := range ps {
		c.require(c.committedOn(p, sent) == 0, "%s commits, and should stall", p)
		select {
		case <-p.life.chain.Errored():
		default:
			c.fail("scenario", "%s is in trouble, and its Errored channel is open", p)
		}
	}
}

func (c *cluster) requireAssisted(ps processes) {
	for p, status := range c.statuses(ps) {
		c.require(status.Assisted > 0, "%s did not commit by a decision of the Convergence Module: %+v", p, status)
	}
}

func TestF9SuperleafCrashes(t *testing.T) {
	simulate(t, shape{{1, 3, 1, 1}}, brisk(), func(c *cluster) {
		c.commit(c.all)
		// What a superleaf acknowledged is owed, though it dies at once.
		survivor := c.superleaf(2).without(c.monitor(c.superleaf(2)))[:1]
		hold := c.drop("no agreement", func(p *packet) bool { return p.kind == kindSeat })
		sent := c.submit(survivor...)
		c.awaitAcknowledged(sent)
		c.superleaf(2).without(survivor...).crash()
		c.require(c.committedOn(c.all[0], sent) == 0, "the transaction was committed before the crash")
		hold.end()

		rest := c.all.without(c.superleaf(2)...)
		c.awaitCommitted(rest, sent)
		c.commit(rest)
		c.awaitTrouble(survivor)
		refused := c.submit(survivor...)
		c.awaitAnswers(refused)
		c.require(refused[0].err != nil, "a node without its superleaf's quorum acknowledges")
	})
}

func TestF10SuperleafIsPartitioned(t *testing.T) {
	t.Run("with a majority", func(t *testing.T) {
		simulate(t, grid("1x1x3"), brisk(), func(c *cluster) {
			c.commit(c.all)
			old := processes{c.monitor(c.all)}
			cut := c.partition(old)
			c.commit(c.all.without(old...))
			c.requireStall(old)
			cut.requireHit()
			c.require(!old[0].status().Monitor, "the node that is cut off is still a monitor")
		})
	})
	t.Run("without a majority", func(t *testing.T) {
		simulate(t, grid("1x1x3"), brisk(), func(c *cluster) {
			c.commit(c.all)
			c.partition(c.all[:1])
			cut := c.partition(c.all[1:2])
			c.requireStall(c.all)
			cut.requireHit()
		})
	})
}

func TestF11SuperleafIsByzantine(t *testing.T) {
	t.Run("the leader equivocates", func(t *testing.T) {
		simulate(t, grid("1x4x1"), brisk(), func(c *cluster) {
			c.commit(c.all)
			twins := c.corrupt(c.leader(c.all)).twin()
			c.awaitReady(twins.members)
			twins.split(c.honest()[:1])
			for range 3 {
				c.submit(twins.members...)
				c.commit(c.honest())
			}
			c.require(c.equivocations() > 0, "the twins never contradicted each other")
		})
	})
	t.Run("it forges and replays", func(t *testing.T) {
		simulate(t, grid("2x4x1"), brisk(), func(c *cluster) {
			a := c.corrupt(c.leader(c.group(1)))
			attacks := []*filter{a.forge(0.5), a.replay()}
			for range 5 {
				c.submit(a.members...)
				c.commit(c.honest())
				c.run(time.Second)
			}
			for _, attack := range attacks {
				attack.requireHit()
			}
		})
	})
	t.Run("it lies about who is alive", func(t *testing.T) {
		simulate(t, grid("2x4x1"), brisk(), func(c *cluster) {
			lies := c.corrupt(c.leader(c.group(1))).forge(1, kindStatus)
			for range 20 {
				c.commit(c.honest())
				c.run(time.Second)
				for p, status := range c.statuses(c.honest()) {
					slandered := slices.ContainsFunc(c.honest(), func(other *process) bool { return slices.Contains(status.Dead, other.ID) })
					c.require(!slandered && status.Trouble == nil, "%s believes a lie: %+v", p, status)
				}
			}
			lies.requireHit()
		})
	})
}

func TestF12GroupCrashes(t *testing.T) {
	t.Run("one of three", func(t *testing.T) {
		simulate(t, grid("3x4x1"), brisk(), func(c *cluster) {
			c.commit(c.all)
			c.group(1).crash()
			rest := c.all.without(c.group(1)...)
			c.commit(rest)
			c.requireAssisted(rest)
		})
	})
	t.Run("it loses its quorum", func(t *testing.T) {
		simulate(t, grid("3x4x1"), brisk(), func(c *cluster) {
			c.commit(c.all)
			c.group(3)[:2].crash()
			handing := c.drop("nothing is handed on", func(p *packet) bool { return p.kind == kindForward })
			rest, stranded := c.all.without(c.group(3)...), c.submit(c.group(3)[2:]...)
			c.commit(rest)
			c.requireAssisted(rest)
			c.awaitTrouble(c.group(3)[2:])
			c.require(c.committedOn(rest[0], stranded) == 0, "a group without a quorum had an input")
			handing.end() // the survivors now turn to another group
			c.awaitCommitted(rest, stranded)
		})
	})
	t.Run("one of two", func(t *testing.T) {
		simulate(t, grid("2x4x1"), brisk(), func(c *cluster) {
			c.commit(c.all)
			c.group(2).crash()
			c.requireStall(c.group(1))
		})
	})
}

func TestF13GroupIsPartitioned(t *testing.T) {
	t.Run("with a supermajority", func(t *testing.T) {
		simulate(t, grid("1x4x1"), brisk(), func(c *cluster) {
			c.commit(c.all)
			leader := c.superleaf(c.leader(c.all))
			cut := c.partition(leader)
			c.commit(c.all.without(leader...))
			c.requireStall(leader)
			cut.requireHit()
		})
	})
	t.Run("in halves", func(t *testing.T) {
		simulate(t, grid("1x4x1"), brisk(), func(c *cluster) {
			c.commit(c.all)
			cut := c.partition(c.all[:2])
			c.requireStall(c.all)
			cut.requireHit()
		})
	})
}

func TestF14GroupLeaderFails(t *testing.T) {
	simulate(t, shape{{1, 1, 1, 1}, {1, 1, 1, 1}, {1}}, brisk(), func(c *cluster) {
		c.commit(c.all)
		leader := c.leader(c.group(1))
		c.require(c.all[0].status().Convergence.Leader == leader, "superleaf %d does not also lead the Convergence Module", leader)
		// Without group 3, both instances that it led must decide.
		down := slices.Concat(c.superleaf(leader), c.group(3))
		down.crash()
		c.commit(c.all.without(down...))
		c.requireAssisted(c.all.without(down...))
		status := c.group(1).without(down...)[0].status()
		c.require(status.Group.View > 0 && status.Group.Leader != leader, "the group kept its leader: %+v", status)
		c.require(status.Convergence.View > 0 && status.Convergence.Leader != leader, "the Convergence Module kept its leader: %+v", status)
	})
}

func TestF15SystemIsPartitioned(t *testing.T) {
	t.Run("with a supermajority", func(t *testing.T) {
		simulate(t, grid("3x4x1"), brisk(), func(c *cluster) {
			c.commit(c.all)
			cut := c.partition(c.group(2))
			// The group alone can acknowledge these. They are left out, and offered again.
			leftOut := c.submit(c.group(2)...)
			c.awaitAcknowledged(leftOut)
			rest := c.all.without(c.group(2)...)
			c.commit(rest)
			c.requireAssisted(rest)
			c.requireStall(c.group(2))
			cut.requireHit()
			cut.end()
			c.awaitCommitted(c.all, leftOut)
		})
	})
	t.Run("without a supermajority", func(t *testing.T) {
		simulate(t, grid("4x1x1"), brisk(), func(c *cluster) {
			c.commit(c.all)
			cut := c.partition(c.all[:2])
			c.requireStall(c.all)
			cut.requireHit()
		})
	})
}

func TestF16EarlyExit(t *testing.T) {
	simulate(t, grid("4x1x1"), brisk(), func(c *cluster) {
		c.commit(c.all)
		c.run(time.Second)
		// Group 4 comes to hold every input of a cycle, and nobody holds its own.
		early, rest := c.all[3], c.all[:3]
		height := early.height()
		c.mute(processes{early})
		c.distance(30 * time.Millisecond)
		heard := map[*process]bool{}
		allInputs := c.watch("the inputs of the others", func(p *packet) bool {
			if p.to == early && p.kind == kindRecord {
				heard[p.from] = true
			}
			return len(heard) == len(rest)
		})
		own, others := c.submit(early), c.submit(rest...)
		c.awaitAcknowledged(own)
		c.await("it was sent every input", func() bool { return allInputs.hits() > 0 })
		c.run(c.Topology.Tuning.ReportTimeout / 2)
		processes{early}.crash()
		exited := early.height() > height

		c.awaitCommitted(rest, others)
		c.requireAssisted(rest)
		c.require(c.committedOn(rest[0], own) == 0 && !exited, "the input of group 4 counted, though nobody else held it")
	})
}
