package sim

import (
	"testing"
	"time"

	"github.com/rcanopus/rcanopus/consensus/internal/node"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

// forEachShape runs a scenario, with the default tuning, on the shapes that the manual names.
func forEachShape(t *testing.T, scenario func(*cluster)) {
	for _, text := range []string{"1x1x1", "1x1x3", "1x4x1", "3x4x1", "2x4x3"} {
		t.Run(text, func(t *testing.T) { simulate(t, grid(text), topology.DefaultTuning(), scenario) })
	}
}

func (c *cluster) statuses(ps processes) map[*process]node.Status {
	all := map[*process]node.Status{}
	for _, p := range ps {
		all[p] = p.status()
	}
	return all
}

func TestHealthyNetworkOrdersAllOnceAndThenIdles(t *testing.T) {
	forEachShape(t, func(c *cluster) {
		const count = 60
		sent := c.load(c.all, count/2, 7*time.Millisecond)
		sent = append(sent, c.load(c.all[len(c.all)-1:], count/2, 0)...)
		c.awaitAcknowledged(sent)
		c.awaitCommitted(c.all, sent)

		c.run(2 * time.Second)
		before := c.statuses(c.all)
		c.run(15 * time.Second)
		for p, now := range c.statuses(c.all) {
			was := before[p]
			c.require(now.Height == was.Height && now.Cycle == was.Cycle, "idle %s went from %+v to %+v", p, was, now)
			c.require(now.Trouble == nil, "idle %s reports %v", p, now.Trouble)
			c.require(now.Decisions == 0 && now.Assisted == 0 && now.Unassisted > 0, "%s needed the Convergence Module: %+v", p, now)
			c.require(now.Elections == was.Elections && now.Group.View == 0, "%s saw a needless change of leader: %+v", p, now)
			c.require(now.CaughtUpBlocks == 0 && len(now.Dead) == 0, "%s saw a fault where there was none: %+v", p, now)
		}
	})
}

func TestIdleNetworkRunsNoCycle(t *testing.T) {
	forEachShape(t, func(c *cluster) {
		c.run(15 * time.Second)
		for p, status := range c.statuses(c.all) {
			c.require(status.Height == 1 && status.Cycle == 0 && status.Trouble == nil, "%s has ordered nothing, and is at %+v", p, status)
		}
	})
}

func TestDuplicatesCommitOnce(t *testing.T) {
	forEachShape(t, func(c *cluster) {
		tx := c.smallTransaction()
		for range 2 { // at once in every group, and again after the commit
			var sent submissions
			for _, p := range c.all {
				sent = append(sent, c.resend(tx, p))
			}
			c.awaitAcknowledged(sent)
			c.awaitCommitted(c.all, sent)
		}
		c.all.crash()
		c.all.start()
		c.awaitReady(c.all)
		c.awaitAcknowledged(submissions{c.resend(tx, c.all[0])})
	})
}

func TestEverythingStopsAndResumes(t *testing.T) {
	forEachShape(t, func(c *cluster) { c.interrupt(processes.stop) })
}

func TestEverythingCrashesAndResumes(t *testing.T) {
	forEachShape(t, func(c *cluster) { c.interrupt(processes.crash) })
}

// interrupt ends every process under load, twice.
func (c *cluster) interrupt(end func(processes)) {
	for range 2 {
		c.commit(c.all[:1])
		for _, p := range c.all {
			p.changeDisk(func(rule *diskRule) { rule.logDelay = 2 * time.Millisecond })
		}
		sent := c.load(c.all, 12, 3*time.Millisecond)
		c.await("one is acknowledged", func() bool { return c.count(sent, (*submission).acknowledged) > 0 })
		sent = append(sent, c.load(c.all, 4, time.Millisecond)...)
		c.require(c.committedOn(c.all[0], sent) < len(sent), "nothing was on its way")
		end(c.all)
		c.all.start()
		c.awaitOwed()
		c.awaitReady(c.all)
	}
}

func TestBatchSizeChangesUnderLoad(t *testing.T) {
	forEachShape(t, func(c *cluster) {
		sent := c.load(c.all, 16, 3*time.Millisecond)
		update := c.enqueue(&submission{transaction: c.newTransaction(c.batchSizeUpdate(c.t, c.config, 2)), via: c.all[0], config: true})
		sent = append(append(sent, update), c.load(c.all, 32, 3*time.Millisecond)...)
		c.awaitAcknowledged(sent)
		// More than a block at once, which the validity checker holds to the new size.
		sent = append(sent, c.load(c.all[:1], 2*blockEnvelopes, 0)...)
		c.awaitCommitted(c.all, sent)
		for _, p := range c.all {
			config := p.life.ledger.Config()
			c.require(config.Sequence() == 1 && config.BatchSize().MaxMessageCount == 2, "%s is at config %d", p, config.Sequence())
		}
	})
}
