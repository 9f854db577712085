package sim

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

// simulateChanges is simulate for a network that some of its nodes found.
func simulateChanges(t *testing.T, nodes shape, founders roster, scenario func(*cluster)) {
	t.Helper()
	simulateWith(t, func() *fixture { return fixtureFor(nodes, brisk()).foundedBy(founders) }, func(c *cluster) { c.play(scenario) })
}

// changeUnderLoad demands that no client of a node that stays is refused meanwhile.
func (c *cluster) changeUnderLoad(next *topology.Topology) {
	old := c.honest().where((*process).up)
	staying := old.where(func(p *process) bool { return next.Node(p.ID) != nil })
	sent := c.load(old, 10, 3*time.Millisecond)
	update := c.proposeTopology(next, old[0])
	sent = append(sent, c.load(old, 30, 3*time.Millisecond)...)
	c.awaitAcknowledged(submissions{update})
	c.awaitAcknowledged(slices.DeleteFunc(sent, func(s *submission) bool { return !staying.has(s.via) }))
	c.awaitOwed()
	c.commit(c.honest().where((*process).up))
}

func TestMembersChangeUnderLoad(t *testing.T) {
	for name, test := range map[string]struct {
		nodes  shape
		epochs []roster
	}{
		"one node grows into three groups": {shape{{3, 1, 1, 1}, {1, 1, 1, 1}, {1}}, []roster{{1}, {1, 4, 5, 6}, upTo(11).without(2, 3), upTo(11)}},
		"nodes leave one by one":           {grid("1x1x3"), []roster{{1, 2, 3}, {2, 3}, {3}}},
		"nodes join one by one":            {grid("1x1x3"), []roster{{1}, {1, 2}, {1, 2, 3}}},
		"the only node is replaced":        {grid("1x1x2"), []roster{{1}, {2}}},
		"every node is replaced in turn":   {grid("1x1x6"), []roster{{1, 2, 3}, {2, 3, 4}, {3, 4, 5}, {4, 5, 6}}},
		"the leading superleaf leaves":     {grid("1x5x1"), []roster{upTo(4), {2, 3, 4, 5}, {3}}},
		"a superleaf leaves and returns":   {grid("1x5x1"), []roster{upTo(5), upTo(4), upTo(5)}},
		"live groups leave":                {grid("3x1x1"), []roster{upTo(3), {2, 3}, {3}}},
		"the only group is replaced":       {grid("2x1x1"), []roster{{1}, {2}}},
	} {
		t.Run(name, func(t *testing.T) {
			simulateChanges(t, test.nodes, test.epochs[0], func(c *cluster) {
				for _, nodes := range test.epochs[1:] {
					c.changeUnderLoad(c.part(nodes, brisk()))
					c.run(3 * time.Second)
				}
				for _, gone := range c.all.without(c.consenters()...) {
					c.require(errors.Is(gone.life.chain.WaitReady(), chain.ErrNotConsenter), "%s has left, and says %v", gone, gone.life.chain.WaitReady())
				}
				// The members must manage alone, also from their disks.
				c.all.crash()
				c.consenters().start()
				c.commit(c.consenters())
			})
		})
	}
}

func TestTuningChangesUnderLoad(t *testing.T) {
	simulate(t, shape{{3}, {1}, {1}}, brisk(), func(c *cluster) {
		for epoch, depth := range []int{1, 8} {
			tuning := brisk()
			tuning.PipelineDepth, tuning.PendingBytes = depth, depth<<12
			c.changeUnderLoad(c.part(upTo(5), tuning))
			c.require(c.all[0].status().Epoch == uint64(epoch+1), "the change began no epoch: %+v", c.all[0].status())
		}
	})
}

func TestDeadMembersAreRemoved(t *testing.T) {
	for name, test := range map[string]struct {
		nodes         shape
		before, after roster
	}{
		"node":      {grid("1x1x4"), upTo(3), roster{2, 3, 4}},
		"superleaf": {grid("1x5x1"), upTo(4), roster{2, 3, 4, 5}},
		"group":     {grid("4x1x1"), upTo(4), roster{2, 3, 4}},
	} {
		t.Run(name, func(t *testing.T) {
			simulateChanges(t, test.nodes, test.before, func(c *cluster) {
				c.commit(c.honest())
				c.all[:1].crash()
				c.commit(c.honest()[1:])
				c.changeUnderLoad(c.part(test.after, brisk()))
				c.all[0].start() // it has slept through its removal
				c.await("it finds out", func() bool { return errors.Is(c.all[0].life.chain.WaitReady(), chain.ErrNotConsenter) })
			})
		})
	}
}

func TestGroupTakesOverWhatADeadLeaverAcknowledged(t *testing.T) {
	simulateChanges(t, grid("1x5x1"), upTo(5), func(c *cluster) {
		c.commit(c.all)
		leaver, leader := c.all[4], c.all[0]
		// The leader hears nothing of the leaver's block, so the old epoch does not offer it.
		hidden := c.drop("the leader gets no blocks", func(p *packet) bool { return p.to == leader && p.kind == kindTxBlock })
		sent := c.submit(leaver)
		c.awaitAcknowledged(sent)
		processes{leaver}.crash()
		c.awaitAcknowledged(submissions{c.proposeTopology(c.part(upTo(4), brisk()), leader)})
		c.require(c.committedOn(leader, sent) == 0, "the old epoch committed it")
		hidden.end()
		c.awaitCommitted(c.consenters(), sent)
	})
}

func TestLeavingGroupHandsOnWhatItAcknowledged(t *testing.T) {
	simulateChanges(t, grid("4x1x1"), upTo(4), func(c *cluster) {
		c.commit(c.all)
		leaver := c.all[3:]
		cut := c.partition(leaver)
		sent := c.load(leaver, 5, 50*time.Millisecond)
		c.awaitAcknowledged(sent)
		c.awaitAcknowledged(submissions{c.proposeTopology(c.part(upTo(3), brisk()), c.all[0])})
		retuned := brisk()
		retuned.PipelineDepth = 2
		c.changeTo(c.part(upTo(3), retuned)) // this ends no leaver's duty
		c.require(c.committedOn(c.all[0], sent) == 0, "the old epoch committed them")
		cut.end()
		c.jumble(leaver, 3*time.Second) // an errand takes longer than it is first given
		c.awaitCommitted(c.consenters(), sent)
	})
}

func TestIdleSuperleafFindsThatItWasRemoved(t *testing.T) {
	simulateChanges(t, shape{{1, 1, 1, 1, 3}}, upTo(7), func(c *cluster) {
		c.commit(c.all)
		c.run(2 * time.Second)
		cut := c.partition(c.superleaf(5))
		c.changeTo(c.part(upTo(4), brisk()))
		c.run(2 * time.Second)
		cut.end()
		c.awaitAll(c.superleaf(5), "it knows", func(p *process) bool { return errors.Is(p.life.chain.WaitReady(), chain.ErrNotConsenter) })
	})
}

func TestNodeCatchesUpThroughSeveralEpochs(t *testing.T) {
	simulateChanges(t, shape{{3, 1, 1, 1}, {1}, {1}}, upTo(6), func(c *cluster) {
		late := processes{c.all[2], c.all[5]}
		late.crash()
		for _, nodes := range []roster{upTo(8), upTo(8).without(1), upTo(8)} {
			c.changeTo(c.part(nodes, brisk()))
			if late[0].start(); len(nodes) == 8 { // its superleaf cannot do without it from here on
				c.commit(c.honest().without(late...))
			}
		}
	})
}
