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

func TestSuperleafIsWipedDuringAChangeOfMembers(t *testing.T) {
	for name, id := range map[string]topology.SuperleafID{"one that leaves": 1, "one that stays": 2, "one that joins": 5} {
		t.Run(name, func(t *testing.T) {
			simulateChanges(t, grid("1x5x1"), upTo(4), func(c *cluster) {
				next, wiped := c.part(roster{2, 3, 4, 5}, brisk()), c.superleaf(id)
				c.commit(c.consenters())
				c.proposeTopology(next, c.all[2])
				c.await("the change is in a block", func() bool { return c.members().Equal(next) })
				wiped.wipe()
				c.require(wiped[0].height() == 0, "%v kept its ledger", wiped)
				wiped.start()
				c.awaitVotes(c.consenters())
				c.loseForGood(c.superleaf(3))
			})
		})
	}
}

func TestGroupIsLostLongAfterAWipeHasHealed(t *testing.T) {
	simulateCold(t, shape{{1, 1, 1, 1}, {1}, {1}}, brisk(), func(c *cluster) {
		c.play(func(c *cluster) {
			c.partition(c.group(3))
			c.commit(c.all[:1])
			c.require(c.all[0].status().Decisions > 0, "the Convergence Module has not run")
		})
		c.run(10 * time.Second)
		c.superleaf(2).wipe()
		c.superleaf(2).start()
		c.awaitVotes(c.all)
		c.run(longAfter)
		c.loseForGood(slices.Concat(c.group(3), c.superleaf(4))) // the module needs all four seats that are left
	})
}

func TestRemovedKeySignsNothing(t *testing.T) {
	simulateChanges(t, shape{{1, 2, 1, 1}, {1}}, roster{1, 2, 4, 5, 6}, func(c *cluster) {
		c.commit(c.consenters())
		c.changeTo(c.part(roster{1, 3, 4, 5, 6}, brisk()))
		c.commit(c.consenters())
		forged := map[kind]int{}
		c.corrupt(4).useRemovedKeys(func(of kind) { forged[of]++ })
		c.commitUntil(c.honest(), "the key has signed a transaction block, a seal and an answer to a catch-up", func() bool {
			c.mu.Lock()
			defer c.mu.Unlock()
			return forged[kindTxBlock] > 8 && forged[kindSeat] > 0 && forged[kindBlocks] > 2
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

func TestOnlyTheRolledBackLifeOfASuperleafMayContradictItself(t *testing.T) {
	simulate(t, grid("1x4x1"), brisk(), func(c *cluster) {
		victim := c.all[3:]
		taken := victim.backUp()
		c.commit(c.all)
		old := victim[0].status().Birth
		victim.restore(taken)
		victim.start()
		c.commitUntil(c.all, "it has a new birth", func() bool { return victim[0].status().Birth != old })
		c.commit(c.all)
		blamed := func(birth uint64) bool {
			c.mu.Lock()
			defer c.mu.Unlock()
			earlier := c.failures
			defer func() { c.failures = earlier }()
			c.sayOnceLocked(victim[0], utterance{what: "transaction block", birth: birth, position: position{sequence: 1}}, "another root")
			return len(c.failures) > len(earlier)
		}
		c.require(!blamed(old), "its old life is held to its word")
		c.require(blamed(victim[0].status().Birth), "its new life is not held to its word")
	})
}

func TestAllThreeLayersFailAtOnce(t *testing.T) {
	simulateCold(t, grid("3x4x3"), brisk(), func(c *cluster) {
		c.all.start()
		c.awaitReady(c.all)
		lost := c.group(3)
		for id := range topology.SuperleafID(8) {
			lost = append(lost, c.monitor(c.superleaf(id+1)))
		}
		c.loseForGood(lost)
		c.require(c.honest().without(lost...)[0].status().Assisted > 0, "no cycle needed the Convergence Module")
	})
}
