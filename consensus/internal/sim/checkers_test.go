package sim

// The sharing out of envelope checks (R3).

import (
	"slices"
	"testing"
	"time"

	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/transport"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

const (
	// sharedEnvelopes is the least that a block with checkers has.
	sharedEnvelopes = 8
	// burst leaves that many for one block, although the first may go alone.
	burst = 2*sharedEnvelopes + 1
)

// offerInvalid has the last liar send everyone its first block, with one broken envelope, and every
// liar say that it has checked it. It returns the honest processes that then claim to hold the block.
func (c *cluster) offerInvalid(envelopes int, liars ...topology.SuperleafID) (holders processes) {
	var a *adversary
	for _, id := range liars {
		a = c.corrupt(id)
	}
	var content [][]byte
	for range envelopes {
		content = append(content, c.newEnvelope(8))
	}
	last := content[envelopes-1]
	last[len(last)-1] ^= 1
	origin, block := a.members[0], cycle.NewTxBlock(cycle.Ordinary, 0, content)
	block.Lane, block.Sequence = cycle.Lane{Superleaf: a.id, Birth: origin.status().Birth}, 1

	c.drop("no agreement", func(p *packet) bool { return p.kind == kindSeat })
	c.watch("claims", func(p *packet) bool {
		head, _ := p.open()
		for _, cursor := range head.GetStatus().GetLanes() {
			if cycle.LaneOf(cursor) == block.Lane && cursor.Sequence > 0 && !holders.has(p.from) {
				holders = append(holders, p.from)
			}
		}
		return false
	})
	for _, victim := range c.honest() {
		origin.send(victim.ID, transport.Bulk, a.signedBlock(origin, block))
		for _, id := range liars {
			c.superleaf(id)[0].send(victim.ID, transport.Control, wire.Head(&wire.Message{Kind: &wire.Message_Checked{Checked: block.Wire()}}))
		}
	}
	c.run(3 * time.Second)
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clone(holders)
}

func TestInvalidBlockIsHeldOnlyOnTheWordOfMoreThanF(t *testing.T) {
	// A first block's checkers are superleaf 2, and with f = 2 also 3.
	for _, test := range []struct {
		name, shape string
		envelopes   int
		liars       []topology.SuperleafID
		fooled      int
	}{
		{"its own superleaf lies", "1x4x1", sharedEnvelopes, []topology.SuperleafID{4}, 0},
		{"and its first checker", "1x7x1", sharedEnvelopes, []topology.SuperleafID{2, 7}, 0},
		{"and its second checker", "1x7x1", sharedEnvelopes, []topology.SuperleafID{3, 7}, 0},
		{"and one that is no checker", "1x4x1", sharedEnvelopes, []topology.SuperleafID{1, 4}, 0},
		{"of a small block", "1x4x1", sharedEnvelopes - 1, []topology.SuperleafID{2, 4}, 0},
		// Outside the fault model. These show that the others do skip the check.
		{"two of four lie", "1x4x1", sharedEnvelopes, []topology.SuperleafID{2, 4}, 2},
		{"three of seven lie", "1x7x1", sharedEnvelopes, []topology.SuperleafID{2, 3, 7}, 4},
	} {
		t.Run(test.name, func(t *testing.T) {
			simulateCold(t, grid(test.shape), brisk(), func(c *cluster) {
				c.all.start()
				c.awaitReady(c.all)
				c.run(time.Second)
				if holders := c.offerInvalid(test.envelopes, test.liars...); len(holders) != test.fooled {
					c.fail("validity", "%v hold an invalid block; want %d such", holders, test.fooled)
				}
			})
		})
	}
}

func TestCheckersTakeTurnsAndASilentOneIsPassedOver(t *testing.T) {
	simulate(t, grid("1x4x1"), brisk(), func(c *cluster) {
		origin, others := c.all[:1], c.all[1:]
		var words []*filter
		for _, checker := range others {
			words = append(words, c.watch("the word of "+checker.name, func(p *packet) bool { return p.from == checker && p.kind == kindChecked }))
		}
		c.commitBursts(origin, "each has checked for the others", func() bool {
			return !slices.ContainsFunc(words, func(f *filter) bool { return f.hits() == 0 })
		})
		silence := c.corrupt(4).withhold(c.all, kindChecked)
		c.commitBursts(origin, "it has withheld its word thrice", func() bool { return silence.hits() >= 3*len(others[1:]) })
		c.require(origin[0].status().Group.View == 0, "a silent checker cost the group its leader")
	})
}

// commitBursts makes blocks of all sizes, so that large ones come at any sequence.
func (c *cluster) commitBursts(via processes, what string, holds func() bool) {
	for round := 0; !holds(); round++ {
		c.require(round < 50, "after %d bursts, still not: %s", round, what)
		c.awaitCommitted(c.honest(), c.load(via, burst, 0))
		c.awaitCommitted(c.honest(), c.load(via, round%2, 0))
	}
}

func TestWaitsForWordsDoNotAddUp(t *testing.T) {
	simulate(t, grid("1x4x1"), topology.DefaultTuning(), func(c *cluster) {
		c.addFilter("10 ms links", func(p *packet) bool { p.Delay += 10 * time.Millisecond; return true })
		words := c.watch("words", func(p *packet) bool { return p.kind == kindChecked })
		unshared := c.medianLatency(c.all[:1], 100, sharedEnvelopes-1, 5*time.Millisecond)
		shared := c.medianLatency(c.all[:1], 100, sharedEnvelopes+1, 5*time.Millisecond)
		words.requireHit()
		c.require(shared < 3*unshared/2, "the median latency is %v with checkers, and %v without", shared, unshared)
	})
}
