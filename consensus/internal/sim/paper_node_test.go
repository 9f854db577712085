package sim

// The paper's faults F1 to F8: those of one node. Each test ends, as all do,
// with the fault healed and the checkers' demand for progress.

import (
	"bytes"
	"slices"
	"testing"
	"time"

	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/blockmeta"
	"github.com/rcanopus/rcanopus/internal/merkle"
)

// emulator returns the node that a monitor follows in another group.
func (c *cluster) emulator(monitor *process, group topology.GroupID) *process {
	c.await("an emulator is chosen", func() bool { return monitor.status().Emulators[group] != 0 })
	return c.node(monitor.status().Emulators[group])
}

func (c *cluster) cycleOf(tx *transaction) uint64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return must(blockmeta.Read(c.history.blocks[tx.place.Block].Block)).Cycle
}

func TestF1NodeCrashesInFirstRound(t *testing.T) {
	simulate(t, shape{{3, 1, 1, 1}}, brisk(), func(c *cluster) {
		monitor := c.monitor(c.superleaf(1))
		victim := c.superleaf(1).without(monitor)[0]
		elections := monitor.status().Elections
		victim.changeDisk(func(rule *diskRule) { rule.crashAtSync = 1 })
		sent := c.load(c.superleaf(1).without(victim), 10, time.Millisecond)
		c.await("the node crashes while it logs a transaction block", func() bool { return !victim.up() })
		c.awaitAcknowledged(sent)
		c.awaitCommitted(c.all.without(victim), sent)
		c.require(c.committedOn(victim, sent) == 0, "the node crashed only after the first round")
		c.require(monitor.status().Elections == elections, "a follower's crash set off an election")
	})
}

func TestF2EmulatorCrashes(t *testing.T) {
	simulate(t, grid("2x4x1"), brisk(), func(c *cluster) {
		c.commit(c.all)
		representative := c.group(1)[1]
		emulator, changes := c.emulator(representative, 2), representative.status().EmulatorChanges
		processes{emulator}.crash()
		c.commit(c.all.without(emulator))
		c.commitUntil(c.all.without(emulator), "the emulator is replaced and certified dead", func() bool {
			status := representative.status()
			return status.EmulatorChanges > changes && status.Emulators[2] != emulator.ID && slices.Contains(status.Dead, emulator.ID)
		})
		emulator.start()
		c.commitUntil(c.all, "it is no longer listed as dead", func() bool { return len(representative.status().Dead) == 0 })
	})
}

func TestF3RepresentativeCrashes(t *testing.T) {
	// Group 1 has one superleaf, so nothing reaches it but through its representative.
	simulate(t, shape{{3}, {1}}, brisk(), func(c *cluster) {
		c.commit(c.all)
		old := c.monitor(c.group(1))
		c.emulator(old, 2)
		c.distance(50 * time.Millisecond)
		onItsWay := c.watch("the remote input", func(p *packet) bool { return p.to == old && p.crossesGroups() && p.kind == kindRecord })
		sent := c.submit(c.group(2)...)
		c.await("a record is on its way to the representative", func() bool { return onItsWay.hits() > 0 })
		processes{old}.crash()
		c.require(c.committedOn(c.group(2)[0], sent) == 0, "the cycle ended before the crash")
		c.awaitCommitted(c.all.without(old), sent)
		c.emulator(c.monitor(c.group(1).without(old)), 2)
	})
}

func TestF4MonitorCrashes(t *testing.T) {
	simulate(t, shape{{3, 3, 1, 1}}, brisk(), func(c *cluster) {
		// With one superleaf down, the group needs the seats of both new monitors.
		c.superleaf(4).crash()
		live := c.all.without(c.superleaf(4)...)
		c.commit(live)
		old := processes{c.monitor(c.superleaf(1)), c.monitor(c.superleaf(2))}
		live = live.without(old...)
		before := c.statuses(live)
		sent := c.load(live, 10, time.Millisecond)
		old.crash()
		sent = append(sent, c.load(live, 10, 50*time.Millisecond)...)
		c.awaitAcknowledged(sent) // a brief election only delays clients
		c.awaitCommitted(live, sent)
		for _, gone := range old {
			next := c.monitor(c.superleaf(gone.Superleaf.ID))
			status := next.status()
			c.require(status.Elections > before[next].Elections && status.Group.Voting, "%s did not take over the seat: %+v", next, status)
		}
	})
}

func TestF5AttackOnTransactionNumbering(t *testing.T) {
	simulate(t, grid("3x1x1"), brisk(), func(c *cluster) {
		c.distance(30 * time.Millisecond)
		root := func(envelope []byte) []byte { hash := merkle.Root([][]byte{envelope}); return hash[:] }
		byRoot := func(a, b []byte) int { return bytes.Compare(root(a), root(b)) }
		// A fair order puts the attacker first in all of 30 contests once in 10^14 runs.
		const rounds = 30
		contests, won := 0, 0
		for range rounds {
			// The attacker knows its rivals' envelopes, and has the lowest Merkle root of the three.
			envelopes := [][]byte{c.newEnvelope(8), c.newEnvelope(8), c.newEnvelope(8)}
			slices.SortFunc(envelopes, byRoot)
			var sent submissions
			for i, envelope := range envelopes {
				sent = append(sent, c.resend(c.newTransaction(envelope), c.all[i]))
			}
			c.awaitCommitted(c.all, sent)
			if cycle := c.cycleOf(sent[0].transaction); cycle == c.cycleOf(sent[1].transaction) && cycle == c.cycleOf(sent[2].transaction) {
				if contests++; sent[0].place.Index == 0 {
					won++
				}
			}
			c.run(100 * time.Millisecond)
		}
		c.require(contests == rounds, "only %d of %d rounds met in one cycle", contests, rounds)
		c.require(won < contests, "the lowest root came first in all %d cycles", contests)
	})
}

// betrayRepresentative corrupts the emulator that a node of group 1 follows. That
// group has one superleaf, so no neighbour can bring what the emulator does not.
func (c *cluster) betrayRepresentative(attack func(*adversary) *filter) {
	c.commit(c.all)
	representative := c.group(1)[0]
	emulator, changes := c.emulator(representative, 2), representative.status().EmulatorChanges
	betrayal := attack(c.corrupt(emulator.Superleaf.ID))
	c.commitUntil(c.honest(), "the representative gives the emulator up", func() bool {
		status := representative.status()
		return status.EmulatorChanges > changes && status.Emulators[2] != emulator.ID
	})
	betrayal.requireHit()
}

func TestF6EmulatorDoesNotRespond(t *testing.T) {
	simulate(t, shape{{1}, {1, 1, 1, 1}}, brisk(), func(c *cluster) {
		c.betrayRepresentative(func(a *adversary) *filter { return a.withhold(c.group(1), kindRecord, kindTxBlock) })
	})
}

func TestF7NodeIgnoresClient(t *testing.T) {
	simulate(t, grid("1x4x1"), brisk(), func(c *cluster) {
		a := c.corrupt(4)
		ignoring := a.withhold(c.honest(), kindTxBlock, kindForward)
		ignored := c.submit(a.members...)
		c.commit(c.honest())
		c.run(3 * time.Second)
		ignoring.requireHit()
		c.require(c.committedOn(c.all[0], ignored) == 0, "the transaction was not ignored")

		// The client turns to f more superleaves. The first copy, let go late, is a duplicate.
		again := submissions{c.resend(ignored[0].transaction, c.all[1])}
		c.awaitAcknowledged(again)
		c.awaitCommitted(c.honest(), again)
		ignoring.end()
		c.commit(c.all)
	})
}

func TestF8EmulatorLies(t *testing.T) {
	for name, about := range map[string]kind{"records": kindRecord, "transaction blocks": kindTxBlock} {
		t.Run(name, func(t *testing.T) {
			simulate(t, shape{{1}, {1, 1, 1, 1}}, brisk(), func(c *cluster) {
				c.commit(c.all)
				lies := c.corrupt(c.emulator(c.group(1)[0], 2).Superleaf.ID).forge(1, about)
				told := c.watch("lies to the representative", func(p *packet) bool { return p.Replace != nil && p.crossesGroups() })
				for range 5 {
					c.commit(c.honest())
				}
				lies.requireHit()
				told.requireHit()
			})
		})
	}
}

// The paper's summary table adds a flood to its sixteen faults.
func TestFloodStaysWithinBounds(t *testing.T) {
	simulate(t, grid("1x4x1"), brisk(), func(c *cluster) {
		const blockBytes = 32 << 10
		flood := c.corrupt(4).flood(c.honest(), blockBytes, 20*time.Millisecond)
		c.commitUntil(c.honest(), "each node was sent four times its bound", func() bool {
			return flood.hits()*blockBytes > 4*c.mostHeldBytes()*len(c.honest())
		})
	})
}
