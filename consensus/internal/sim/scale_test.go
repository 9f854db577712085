package sim

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

// placed returns a fixture whose first groups have paths.
func (f *fixture) placed(paths ...string) *fixture {
	groups := slices.Clone(f.Topology.Groups)
	for i, path := range paths {
		group := *groups[i]
		group.Path, groups[i] = path, &group
	}
	placed := f.startingWith(f.arranged(groups, f.Topology.Tuning))
	placed.Topology = placed.founders
	return placed
}

// crossings counts the transaction blocks that enter a subtree from outside.
func (c *cluster) crossings(subtree processes) *filter {
	return c.watch(fmt.Sprintf("blocks into %v", subtree), func(p *packet) bool {
		return p.kind == kindTxBlock && subtree.has(p.to) && !subtree.has(p.from)
	})
}

func TestBlocksEnterEachSubtreeOnceAndPassADeadRelay(t *testing.T) {
	prepare := func() *fixture {
		return fixtureFor(shape{{1}, {1}, {1}, {1}, {1, 1}, {1}}, brisk()).placed("us", "us", "eu/west", "eu/west", "eu/east", "eu/east")
	}
	simulateWith(t, prepare, func(c *cluster) {
		c.play(func(c *cluster) {
			c.distance(20 * time.Millisecond)
			c.commit(c.all)
			count := func(subtrees ...processes) {
				var entries []*filter
				for _, subtree := range subtrees {
					entries = append(entries, c.crossings(subtree))
				}
				const blocks = 5
				for range blocks {
					c.awaitCommitted(c.all.where((*process).up), c.submit(c.all[0]))
				}
				for _, entry := range entries {
					c.require(entry.hits() == blocks, "%d blocks made %d %s", blocks, entry.hits(), entry.name)
				}
			}
			europe, west, east := c.all[2:], c.all[2:4], c.all[4:]
			count(europe, west, east, c.group(5))

			var relay *process
			c.watch("the way in", func(p *packet) bool {
				if p.kind == kindTxBlock && p.from == c.all[0] && europe.has(p.to) {
					relay = p.to
				}
				return relay != nil
			})
			c.commit(c.all[:1])
			c.mu.Lock()
			dead := c.group(relay.Superleaf.Group.ID)
			c.mu.Unlock()
			dead.crash()
			live := c.all.without(dead...)
			c.commit(live)
			c.run(time.Second)
			count(europe.without(dead...), west.without(dead...), east.without(dead...))
		})
	})
}

// cost is what one node does, on average.
type cost struct{ bytesPerTransaction, checksPerTransaction, bytesPerCycle, checksPerCycle float64 }

// measure counts what nodes receive, and the signatures that they verify: clients' by the
// envelopes that reach a superleaf of the same group, in blocks too small for checkers, and nodes' by the notary.
func (c *cluster) measure(rounds, perNode, dataBytes int) cost {
	var payload, control, clientChecks int
	c.watch("costs", func(p *packet) bool {
		if p.kind != kindTxBlock {
			control += len(p.sent.Data)
			return true
		}
		payload += len(p.sent.Data)
		if head, body := p.open(); c.Topology.Superleaf(topology.SuperleafID(head.GetTransactionBlock().Header.Superleaf)).Group == p.to.Superleaf.Group {
			clientChecks += len(must(wire.Split(body, cycle.MaxEnvelopes)))
		}
		return true
	})
	checks := func() int {
		c.notary.mu.Lock()
		defer c.notary.mu.Unlock()
		return c.notary.checks
	}
	checksBefore, cycleBefore := checks(), c.all[0].status().Cycle
	for range rounds {
		var sent submissions
		for _, p := range c.all {
			for range perNode {
				sent = append(sent, c.resend(c.newTransaction(c.newEnvelope(dataBytes)), p))
			}
		}
		c.awaitCommitted(c.all, sent)
	}
	nodes, transactions := float64(len(c.all)), float64(rounds*perNode*len(c.all))
	cycles, nodeChecks := float64(c.all[0].status().Cycle-cycleBefore), float64(checks()-checksBefore)
	c.mu.Lock()
	defer c.mu.Unlock()
	// The front end checks each transaction once more.
	return cost{float64(payload) / nodes / transactions, (float64(clientChecks) + transactions) / nodes / transactions, float64(control) / nodes / cycles, nodeChecks / nodes / cycles}
}

func TestCostPerTransactionDoesNotGrowWithTheGroups(t *testing.T) {
	sizes := []int{4, 8, 16}
	if !*scale {
		sizes = []int{2, 4}
	}
	var first cost
	for _, groups := range sizes {
		simulate(t, grid(fmt.Sprintf("%dx4x1", groups)), topology.DefaultTuning(), func(c *cluster) {
			c.run(time.Second) // the epoch's quorum certificate is made meanwhile
			size := float64(len(c.newEnvelope(2500)))
			got := c.measure(2, 2, 2500)
			t.Logf("%2d groups, per node: %.2f copies and %.3f signature checks per transaction; %.0f bytes and %.0f checks per cycle",
				groups, got.bytesPerTransaction/size, got.checksPerTransaction, got.bytesPerCycle, got.checksPerCycle)
			if groups == sizes[0] {
				first = got
			}
			c.require(got.bytesPerTransaction < 1.1*size && got.checksPerTransaction <= first.checksPerTransaction, "%d groups cost %+v, and %d cost %+v", sizes[0], first, groups, got)
		})
	}
}
