package commit

import (
	"bytes"
	"fmt"
	"time"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

const (
	// auditBeats is the time between two looks at another node's head.
	auditBeats = 10
	// maxSummoned is how many nodes are asked for a block that is in dispute.
	maxSummoned = 16
)

// ForkError says that the node's ledger contradicts the network's.
type ForkError struct {
	Block        uint64
	Own, Network []byte
}

func (e *ForkError) Error() string {
	return fmt.Sprintf("this node's ledger contradicts the network's at height %d: block %d has hash %x here and %x there; "+
		"the channel is halted on this node; keep a copy of the ledger, then remove the channel here and join it again",
		e.Block+1, e.Block, e.Own, e.Network)
}

// audit compares the ledger with those of other nodes.
type audit struct {
	nextAudit, nextSummons time.Duration
	auditTurn              int
	// witnesses have each shown a well-signed block that contradicts the ledger.
	witnesses map[*topology.Node]bool
}

func newAudit() audit { return audit{witnesses: map[*topology.Node]bool{}} }

// inspection checks the head that one other node claims, each in turn.
func (c *Committer) inspection() func() error {
	if c.Now < c.nextAudit {
		return nil
	}
	c.nextAudit = c.Now + c.Beat
	for range c.Nearest {
		c.auditTurn++
		node := c.Nearest[c.auditTurn%len(c.Nearest)]
		status := c.StatusOf(node)
		if status.GetHeight() == 0 || status.Height > c.Blocks || bytes.Equal(status.Head, c.Durable.Head) {
			continue
		}
		c.nextAudit = c.Now + auditBeats*c.Beat
		return func() error {
			// A block that cannot be read is reported to whoever asks for it.
			if own, err := c.hashAt(status.Height - 1); err == nil && !bytes.Equal(own, status.Head) {
				c.Lock()
				defer c.Unlock()
				c.request(node, status.Height-1)
			}
			return nil
		}
	}
	return nil
}

// witness returns the fork once it is clear that this node is the odd one out. One stray ledger must not halt the rest.
func (c *Committer) witness(node *topology.Node, fork *ForkError) error {
	if !c.witnesses[node] {
		c.Logger.Errorf("%s has a well-signed block %d with hash %x, and this node has %x; one of the two ledgers is not this network's",
			node.Name, fork.Block, fork.Network, fork.Own)
	}
	c.witnesses[node] = true
	superleaves := map[*topology.Superleaf]bool{}
	for witness := range c.witnesses {
		if witness.Superleaf.Group == node.Superleaf.Group {
			superleaves[witness.Superleaf] = true
		}
	}
	if len(superleaves) > node.Superleaf.Group.Faults() && len(c.witnesses) >= min(2, len(c.Nearest)) {
		return fork
	}
	c.more, c.turn = nil, c.turn+1
	if c.Now >= c.nextSummons {
		c.nextSummons = c.Now + auditBeats*c.Beat
		for _, other := range c.Nearest[:min(len(c.Nearest), maxSummoned)] {
			if !c.witnesses[other] {
				c.request(other, fork.Block)
			}
		}
	}
	return nil
}

// hashAt returns the hash of a block in the ledger. Run may call it, and those below, without the lock.
func (c *Committer) hashAt(number uint64) ([]byte, error) {
	if number+1 == c.Durable.Height {
		return c.Durable.Head, nil
	}
	block, err := c.ledger.Block(number)
	if err != nil {
		return nil, err
	}
	return chain.HeaderHash(block.Header), nil
}

func (c *Committer) holdsHead(state *cycle.State) (bool, error) {
	if state.Height == 0 || state.Height > c.ledger.Height() {
		return false, nil
	}
	own, err := c.hashAt(state.Height - 1)
	return bytes.Equal(own, state.Head), err
}

// beyondLedger returns those of a run of blocks that continue the ledger, or where the two differ.
func (c *Committer) beyondLedger(blocks []*common.Block) (fresh []*common.Block, fork *ForkError, err error) {
	height := c.ledger.Height()
	if len(blocks) == 0 || blocks[0].Header.Number > height {
		return nil, nil, nil
	}
	known := min(height-blocks[0].Header.Number, uint64(len(blocks)))
	number, theirs := height-1, blocks[0].Header.PreviousHash
	if known > 0 {
		number, theirs = blocks[known-1].Header.Number, chain.HeaderHash(blocks[known-1].Header)
	}
	own, err := c.hashAt(number)
	switch {
	case err != nil:
		return nil, nil, err
	case !bytes.Equal(own, theirs):
		return nil, &ForkError{number, own, theirs}, nil
	}
	return blocks[known:], nil, nil
}

// againstPending compares a run of blocks with those that this node has cut and not yet stored.
func (c *Committer) againstPending(blocks []*common.Block) *ForkError {
	for _, done := range c.pending {
		for _, own := range done.Blocks {
			if len(blocks) == 0 || own.Header.Number-blocks[0].Header.Number >= uint64(len(blocks)) {
				continue
			}
			theirs := blocks[own.Header.Number-blocks[0].Header.Number]
			if fork := (&ForkError{own.Header.Number, chain.HeaderHash(own.Header), chain.HeaderHash(theirs.Header)}); !bytes.Equal(fork.Own, fork.Network) {
				return fork
			}
		}
	}
	return nil
}
