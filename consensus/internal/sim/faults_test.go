package sim

// The faults of the random plans, each shown to hit.

import (
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/rcanopus/rcanopus/consensus/topology"
)

func TestBackupsAndDamageReachTheDisk(t *testing.T) {
	simulateCold(t, grid("1x4x1"), brisk(), func(c *cluster) {
		c.all.start()
		c.awaitReady(c.all)
		victim := c.all[3:]
		p, used := victim[0], func(dir string) int64 { return victim[0].currentDisk().Usage(dir) }
		c.commit(c.all)
		taken, then := victim.backUp(), p.height()
		c.commit(c.all)
		c.require(p.up() && p.height() > then, "the backup stopped %s", p)

		log, blocks := used(consensusDir), used(ledgerDir)
		victim.truncateLog(0.5)
		c.require(used(consensusDir) > 0 && used(consensusDir) < 3*log/4, "%d of the log's %d bytes are left", used(consensusDir), log)
		victim.loseLog()
		c.require(used(consensusDir) == 0 && used(ledgerDir) > blocks/2, "%d bytes of log and %d of ledger are left", used(consensusDir), used(ledgerDir))

		c.partition(victim)
		for range 2 {
			victim.restore(taken)
			victim.start()
			c.require(p.height() == then, "it was backed up at height %d, and came back at %d", then, p.height())
		}
	})
}

func TestOneCutLinkStopsNobody(t *testing.T) {
	for name, nodes := range map[string]shape{"nodes": grid("1x1x3"), "superleaves": grid("1x4x1"), "groups": grid("3x1x1")} {
		t.Run(name, func(t *testing.T) {
			simulate(t, nodes, brisk(), func(c *cluster) {
				cut := c.cutLink(c.all[:1], c.all[1:2])
				passed := c.watch("the cut link", func(p *packet) bool { return c.all[:2].has(p.from) && c.all[:2].has(p.to) })
				c.commit(c.all[2:])
				cut.requireHit()
				c.require(passed.hits() == 0, "%d messages passed the cut", passed.hits())
			})
		})
	}
}

func TestSlowMemberDelaysOnlyItsOwnClients(t *testing.T) {
	const delay = 300 * time.Millisecond
	for name, kind := range map[string]func(time.Duration) lag{"steady": steady, "stuttering": stutter} {
		t.Run(name, func(t *testing.T) {
			simulate(t, grid("1x4x1"), brisk(), func(c *cluster) {
				c.commit(c.all)
				slowness := c.slow(c.all[3:], kind(delay))
				began := time.Now()
				own := c.submit(c.all[3])
				c.commit(c.all[:3])
				c.require(time.Since(began) < delay, "the others waited for it, for %v", time.Since(began))
				c.require(!c.all[3].hasSynced(own[0].envelope), "its disk is not slow")
				c.awaitCommitted(c.all, own)
				slowness.requireHit()
			})
		})
	}
}

func TestUpgradeUnderLoadChangesWhatIsSigned(t *testing.T) {
	prepare := func() *fixture {
		return fixtureWith(shape{{3, 1, 1, 1}, {1}, {1}}, brisk(), topology.PeerProtocolRaft, topology.Protocol1)
	}
	simulateWith(t, prepare, func(c *cluster) {
		c.play(func(c *cluster) {
			c.changeUnderLoad(upgraded(c.founders))
			c.mu.Lock()
			certified := slices.ContainsFunc(slices.Collect(maps.Keys(c.audit.certified)), func(at position) bool { return at.epoch == 1 })
			c.mu.Unlock()
			c.require(certified && c.domainOf(0) == c.Channel && c.domainOf(1) != c.Channel, "no certificate was checked under a new name")
		})
	})
}

func TestNodeThatCannotCommitReportsTrouble(t *testing.T) {
	simulate(t, grid("1x4x1"), brisk(), func(c *cluster) {
		c.drop("no agreement", func(p *packet) bool { return p.kind == kindSeat })
		sent := c.submit(c.all[1])
		c.awaitAcknowledged(sent)
		c.run(c.healthBound() + time.Second)
		c.require(c.committedOn(c.all[1], sent) == 0 && c.all[1].life.chain.WaitReady() != nil, "it has committed, or says that it can")
	})
}

func TestHealthyGroupCommitsWhatADeadMemberAcknowledged(t *testing.T) {
	simulate(t, grid("1x4x1"), brisk(), func(c *cluster) {
		hold := c.drop("no agreement", func(p *packet) bool { return p.kind == kindSeat })
		hidden := c.drop("the leader gets no blocks", func(p *packet) bool { return p.kind == kindTxBlock && p.to == c.all[0] })
		sent := c.submit(c.all[3])
		c.awaitAcknowledged(sent)
		c.all[3:].crash()
		hold.end()
		hidden.end()
		c.run(c.healthBound() + time.Second)
		c.require(c.committedOn(c.all[0], sent) == 1, "it was not committed")
	})
}
