package commit

import (
	"fmt"
	"maps"
	"slices"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/holdings"
)

// rescuing keeps the promise that a superleaf makes by holding a block in line: its transactions will be in the
// ledger. A lane's cursor may pass the block without it, if its superleaf has used the number twice or the lane has
// closed. So before a monitor prunes a block that it did not see count, it looks for the transactions in the
// ledger, and makes those that are missing its own.
type rescuing struct {
	// Displaced is a block of the superleaf's own lane in whose place another has counted, or nil.
	Displaced *cycle.Header
	// countedAfter is the checkpoint at which Counted last lost what had been pruned.
	countedAfter *holdings.Checkpoint
}

// accountedFor tells whether all that would be pruned behind a state may go. If not, Run looks for the rest.
func (c *Committer) accountedFor(state *cycle.State) bool {
	if len(c.Doubtful) == 0 && c.Displaced == nil {
		c.Doubtful = slices.DeleteFunc(c.Store.Passed(state.Cursors), func(block *cycle.TxBlock) bool {
			_, known := c.Counted[block.Header]
			return known || block.Kind != cycle.Ordinary
		})
		if len(c.Doubtful) > 0 {
			c.Reached(c.Now + 1)
		}
	}
	return len(c.Doubtful) == 0 && c.Displaced == nil
}

func (c *Committer) rescue() func() error {
	if len(c.Doubtful) == 0 {
		return nil
	}
	block := c.Doubtful[0]
	return func() error {
		var missing [][]byte
		for _, envelope := range block.Envelopes {
			_, found, err := c.ledger.Find(chain.KeyOf(envelope))
			if err != nil {
				return fmt.Errorf("cannot read the ledger: %w", err)
			}
			// What the config no longer allows was dropped at its turn, or would be.
			if !found && c.DurableConfig.CheckTransaction(envelope) == nil {
				missing = append(missing, envelope)
			}
		}
		var rest *cycle.TxBlock
		if len(missing) > 0 {
			rest = cycle.NewTxBlock(cycle.Ordinary, c.DurableConfig.Sequence(), missing)
		}
		c.Lock()
		defer c.Unlock()
		c.Doubtful = slices.Delete(c.Doubtful, 0, 1)
		c.settle(block, rest)
		return nil
	}
}

// settle notes what became of a block, of which the ledger lacks a rest, or nothing.
func (c *Committer) settle(block, rest *cycle.TxBlock) {
	switch {
	case c.Store.InLine(block.Lane, block.Sequence) == nil:
	case rest == nil:
		c.Counted[block.Header] = true
	case block.Lane == c.Store.Lane && block.ConfigSequence == rest.ConfigSequence:
		c.Displaced = &block.Header // It is rescued once the superleaf has a new lane.
	default:
		// A term's entries keep their order, so the copy is in the log before the block is pruned.
		if c.Append(holdings.SubmitEntry(holdings.Monitor, rest.Fingerprint()^block.Sequence, rest)) {
			c.Logger.Warnf("Block %d of superleaf %d was passed over, so this superleaf orders its %d transactions", block.Sequence, block.Superleaf, len(rest.Envelopes))
			c.Counted[block.Header] = false
			c.Rescued[block.Superleaf] = cycle.Cursor{Lane: c.Store.Lane, Sequence: c.Store.Last + 1}
		}
	}
}

// BeginTerm forgets the rescues of an earlier term, which may never have reached the log.
func (c *Committer) BeginTerm() {
	c.Displaced = nil
	maps.DeleteFunc(c.Counted, func(_ cycle.Header, counted bool) bool { return !counted })
}

// forgetCounted forgets the blocks that are neither held nor in a cycle that has yet to be stored.
func (c *Committer) forgetCounted() {
	if c.countedAfter != c.Store.Pruned {
		c.countedAfter = c.Store.Pruned
		maps.DeleteFunc(c.Counted, func(header cycle.Header, _ bool) bool {
			return c.Store.Block(header) == nil && !c.Durable.Cursors.Ahead(header)
		})
	}
}
