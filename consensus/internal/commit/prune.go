package commit

import (
	"slices"
	"time"

	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/holdings"
)

const (
	// retainBeats is how long a committed cycle's data stays, for superleaves that are a little behind.
	retainBeats = 5
	// Beyond retainCaps superleaf caps of later cycles it goes sooner. At overfullCaps a monitor waits for its nodes.
	retainCaps, overfullCaps = 2, 16
	// maxRetained bounds the list of checkpoints; the oldest are merged.
	maxRetained = 256
)

// pruning lets the superleaf's log forget what is in its ledgers.
type pruning struct {
	retained  []retained
	nextPrune time.Duration
	// examined is the cycle behind which blocks were last found doubtful. No later one is pruned first, or new doubts could put that off for ever.
	examined uint64
}

type retained struct {
	*holdings.Checkpoint
	at   time.Duration
	cost int
}

func (c *Committer) retain(checkpoint *holdings.Checkpoint, cost int) {
	c.forgetPruned()
	if len(c.retained) == maxRetained {
		// The oldest stays, so that slow nodes have one that they can reach.
		c.retained[2].cost += c.retained[1].cost
		c.retained = slices.Delete(c.retained, 1, 2)
	}
	if checkpoint.State.Cycle > 0 {
		c.retained = append(c.retained, retained{checkpoint, c.Now, cost})
	}
}

func (c *Committer) forgetPruned() {
	if pruned := c.Store.Pruned; pruned != nil {
		c.retained = slices.DeleteFunc(c.retained, func(old retained) bool { return old.State.Cycle <= pruned.State.Cycle })
	}
}

// overfull tells whether the monitor is so far ahead of its superleaf's other ledgers that it must wait.
func (c *Committer) overfull() bool {
	if !c.Role.Monitor || len(c.retained) < 2 {
		return false
	}
	stored, cost := c.majorityHeight(), 0
	for _, old := range c.retained {
		if old.State.Height > stored {
			cost += old.cost
		}
	}
	return cost > overfullCaps*c.Tuning.PendingBytes
}

// majorityHeight is how many blocks most of the superleaf's nodes have on disk.
func (c *Committer) majorityHeight() uint64 {
	heights := []uint64{c.Durable.Height}
	for _, node := range c.Superleaf.Nodes {
		if node != c.Self {
			heights = append(heights, c.StatusOf(node).GetHeight())
		}
	}
	slices.Sort(heights)
	return heights[len(heights)-cycle.Majority(len(heights))]
}

func (c *Committer) prune() {
	if c.forgetPruned(); len(c.retained) == 0 || !c.Reached(c.nextPrune) {
		return
	}
	stored, later := c.majorityHeight(), 0
	for _, old := range slices.Backward(c.retained) {
		crowded := later > retainCaps*c.Tuning.PendingBytes
		if c.examined >= c.retained[0].State.Cycle && old.State.Cycle > c.examined {
			later += old.cost
			continue
		}
		if old.State.Height <= stored && (crowded || c.Reached(old.at+retainBeats*c.Beat)) {
			if !c.accountedFor(old.State) {
				c.examined = old.State.Cycle
				return
			}
			c.Append(holdings.PruneEntry(old.Checkpoint))
			if c.nextPrune = c.Now + 2*c.Beat; crowded {
				c.nextPrune = c.Now + c.Beat/10
			}
			return
		}
		later += old.cost
	}
}
