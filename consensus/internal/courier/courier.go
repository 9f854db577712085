// Package courier hands transactions to other superleaves when their own cannot
// have them committed: because it is passed over, its group is down, or it has
// left the channel. It is the paper's client, acting for stock ones.
//
// Blocks go one at a time, in order, each after the last is safe, so a stream
// keeps its order. Commit drops the copies (R9).
//
// Handle methods take the node's lock. All others need it, unless they say otherwise.
package courier

import (
	"maps"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/local"
	"github.com/rcanopus/rcanopus/consensus/internal/transport"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

// errandBeats is how long a superleaf has to say that a block is safe.
// It doubles whenever all have been too slow, at most maxDoublings times.
const errandBeats, maxDoublings = 10, 6

// Courier is the sending side.
type Courier struct {
	*local.View
	// takers is the topology in force.
	takers *topology.Topology
	// taken is how far each superleaf has made each lane safe.
	taken  map[delivery]uint64
	errand *errand
	// turn counts the errands that timed out.
	turn int
	// handed says that a leaver has nothing left to hand on.
	handed bool

	// cursor is that of the superleaf's own lane, and served when that last moved or had nothing behind it.
	cursor uint64
	served time.Duration
}

type delivery struct {
	to   *topology.Superleaf
	lane cycle.Lane
}

type errand struct {
	delivery
	id, sequence uint64
	node         *topology.Node
	deadline     time.Duration
}

// New returns a courier to the superleaves of a topology.
func New(view *local.View, takers *topology.Topology) *Courier {
	return &Courier{View: view, takers: takers, taken: map[delivery]uint64{}}
}

// Stuck is how long the superleaf's next block has waited for its commit.
func (c *Courier) Stuck() time.Duration { return c.Now - c.served }

// Step hands the superleaf's own blocks to f more of its group once they are late, and then to another group.
func (c *Courier) Step(progressed time.Duration) {
	if cursor, _ := c.Durable.Cursors.At(c.Store.Lane); cursor != c.cursor || cursor >= c.Store.Last {
		c.cursor, c.served = cursor, c.Now
		if c.errand = nil; cursor >= c.Store.Last {
			clear(c.taken)
			c.turn = 0
		}
	}
	// Later than a change of leader or an assisted cycle, which would make it needless.
	late := 3 * max(c.Tuning.LeaderTimeout, c.Tuning.ReportTimeout)
	if !c.Role.Monitor || c.Stuck() < late {
		return
	}
	lanes := []cycle.Lane{c.Store.Lane}
	others := slices.DeleteFunc(slices.Clone(c.takers.Groups), func(group *topology.Group) bool { return group == c.Group })
	switch {
	case c.Stuck() >= 2*late && len(others) > 0:
		c.deliver(lanes, others)
	case progressed > c.served: // the group works, for others
		c.deliver(lanes, []*topology.Group{c.Group})
	}
}

// HandOver has a leaver hand on what it holds for superleaves that have left, and for its own, whose new nodes may have given it up (R12).
func (c *Courier) HandOver() {
	if !c.Role.Monitor {
		return
	}
	c.deliver(slices.DeleteFunc(c.Store.Lanes(), func(lane cycle.Lane) bool { return lane != c.Store.Lane && c.takers.Superleaf(lane.Superleaf) != nil }), c.takers.Groups)
	if c.handed != (c.errand == nil) {
		if c.handed = c.errand == nil; c.handed {
			c.Logger.Info("All that this node held for the superleaves that left is safe with the members")
		}
	}
}

// deliver works towards f+1 superleaves of one of the groups having taken all that is in some lanes.
func (c *Courier) deliver(lanes []cycle.Lane, groups []*topology.Group) {
	if c.errand != nil {
		if !c.Reached(c.errand.deadline) {
			return
		}
		c.errand, c.turn = nil, c.turn+1
	}
	maps.DeleteFunc(c.taken, func(of delivery, _ uint64) bool { return !slices.Contains(lanes, of.lane) })
	var lacking []*topology.Superleaf
	for _, group := range groups {
		before := len(lacking)
		for _, superleaf := range group.Superleaves {
			if superleaf != c.Superleaf && c.next(superleaf, lanes) != nil {
				lacking = append(lacking, superleaf)
			}
		}
		if len(group.Superleaves)-(len(lacking)-before) > group.Faults() {
			return
		}
	}
	to := lacking[c.turn%len(lacking)]
	block, node := c.next(to, lanes), to.Nodes[c.turn/len(lacking)%len(to.Nodes)]
	id := rand.Uint64() //nolint:gosec // it only tells one errand from the next
	c.errand = &errand{delivery{to, block.Lane}, id, block.Sequence, node, c.Now + errandBeats*c.Beat<<min(c.turn/len(lacking), maxDoublings)}
	c.Send(node.ID, transport.Bulk, &wire.Message{Kind: &wire.Message_Forward{Forward: &wire.Errand{Id: id, ConfigSequence: block.ConfigSequence}}}, block.Body)
}

// next returns the first block of transactions that has not counted, and that a superleaf has not taken.
func (c *Courier) next(to *topology.Superleaf, lanes []cycle.Lane) *cycle.TxBlock {
	for _, lane := range lanes {
		cursor, _ := c.Durable.Cursors.At(lane)
		for sequence := max(cursor, c.taken[delivery{to, lane}]) + 1; c.Store.InLine(lane, sequence) != nil; sequence++ {
			if block := c.Store.InLine(lane, sequence); block.Kind == cycle.Ordinary {
				return block
			}
		}
	}
	return nil
}

// HandleForwarded takes a superleaf's word that a block is safe.
func (c *Courier) HandleForwarded(from *topology.Node, answer *wire.Errand) {
	c.Lock()
	defer c.Unlock()
	if errand := c.errand; errand != nil && errand.id == answer.GetId() && errand.node.ID == from.ID {
		c.taken[errand.delivery], c.errand = errand.sequence, nil
	}
}
