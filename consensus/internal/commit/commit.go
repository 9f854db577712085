// Package commit turns settled cycles into signed blocks in the ledger (R9 to
// R11), and brings a node that is behind up to date (R13).
//
// One goroutine, Run, does all that is slow, and alone moves the View's State
// and Durable. Handle methods take the node's lock. All others need it, unless
// they say otherwise.
package commit

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/holdings"
	"github.com/rcanopus/rcanopus/consensus/internal/local"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
)

// ErrNewEpoch ends Run once the ledger holds a block that changes the topology (R12).
var ErrNewEpoch = errors.New("the channel has entered a new epoch")

// Committer is one node's part in it.
type Committer struct {
	*local.View
	ledger chain.Ledger
	// Examine, if set, is given the duplicates that stored cycles dropped. Run calls it without the lock.
	Examine func(repeats [][]byte)
	// Unassisted and Assisted count the cycles executed by each kind of certificate.
	Unassisted, Assisted uint64
	// Progressed is when Durable last moved.
	Progressed time.Duration
	// DurableConfig is the config in force after Durable.
	DurableConfig *channelconfig.Config

	// checkpoint is Durable as it travels. It has signatures only if no block carries it.
	checkpoint *holdings.Checkpoint
	// pending are the cycles between Durable and State, at most a pipeline's depth.
	pending []*executed
	working bool

	signing
	catchUp
	audit
	pruning
	rescuing
	attesting
}

// New returns the committer of a view whose state came from Restore.
func New(view *local.View, ledger chain.Ledger) *Committer {
	c := &Committer{
		View: view, ledger: ledger, DurableConfig: view.Config,
		signing: newSigning(), catchUp: newCatchUp(view.Members), audit: newAudit(),
	}
	c.Blocks = ledger.Height()
	c.noteDurable(unsigned(view.Durable), 0)
	return c
}

func unsigned(state *cycle.State) *holdings.Checkpoint {
	return &holdings.Checkpoint{State: state, Signed: &wire.SignedCheckpoint{Checkpoint: state.Encode()}}
}

// Run commits until the context ends, the epoch ends, the disk fails or the ledger
// proves to be forked. It takes the lock.
func (c *Committer) Run(ctx context.Context) error {
	for {
		var task func() error
		err := c.Await(ctx, func() (bool, error) {
			task = c.nextTask()
			c.working = task != nil
			return c.working, nil
		})
		if err == nil {
			err = task()
		}
		if err != nil {
			return err
		}
	}
}

// nextTask returns the most urgent work, to be done without the lock, or nil.
func (c *Committer) nextTask() func() error {
	for _, find := range [...]func() func() error{c.absorption, c.resumption, c.execution, c.storage, c.verification, c.inspection, c.rescue} {
		if task := find(); task != nil {
			return task
		}
	}
	return nil
}

// Step sends what is due.
func (c *Committer) Step() {
	c.askForSignatures()
	c.askForBlocks()
	c.forgetCounted()
	if c.Readiness.Running {
		c.prune()
	}
	if c.Role.Monitor {
		c.attest()
	}
}

// storage appends the first cycles that have their signatures.
func (c *Committer) storage() func() error {
	count := 0
	for count < len(c.pending) && c.vouched(c.pending[count]) {
		count++
	}
	if count == 0 {
		return nil
	}
	ready := slices.Clone(c.pending[:count])
	return func() error { return c.store(ready) }
}

func (c *Committer) store(ready []*executed) error {
	blocks := signedBlocks(ready)
	fresh, fork, err := c.beyondLedger(blocks)
	if fork != nil {
		return fork
	}
	if err == nil && len(fresh) > 0 {
		err = c.ledger.Append(fresh...)
	}
	if err != nil {
		return fmt.Errorf("cannot write the ledger: %w", err)
	}
	for _, done := range ready {
		if c.Examine != nil && len(done.Repeats) > 0 {
			c.Examine(done.Repeats)
		}
	}
	height := c.ledger.Height()
	c.Lock()
	defer c.Unlock()
	c.Blocks = height
	for _, done := range ready {
		if err := c.advance(done.signedCheckpoint(), done.Rules.Config); err != nil {
			return err
		}
	}
	return nil
}

// advance moves Durable to a checkpoint whose blocks the ledger holds.
func (c *Committer) advance(checkpoint *holdings.Checkpoint, config *channelconfig.Config) error {
	state := checkpoint.State
	switch {
	case state.Cycle <= c.Durable.Cycle:
		return nil
	case state.Epoch != c.Epoch:
		return ErrNewEpoch
	case state.Cycle > c.State.Cycle:
		c.State, c.Config = state, config
	}
	cost := 0
	for len(c.pending) > 0 && c.pending[0].Cycle <= state.Cycle {
		cost += c.pending[0].cost
		c.pending = slices.Delete(c.pending, 0, 1)
	}
	c.Durable, c.DurableConfig, c.Progressed = state, config, c.Now
	c.noteDurable(checkpoint, cost)
	c.forgetSignatures()
	return nil
}

func (c *Committer) noteDurable(checkpoint *holdings.Checkpoint, cost int) {
	c.checkpoint = checkpoint
	c.retain(checkpoint, cost)
	c.offerToAttest(checkpoint)
}

// resumption skips the cycles without blocks that the superleaf's log has pruned.
func (c *Committer) resumption() func() error {
	pruned := c.Store.Pruned
	if pruned == nil || pruned.State.Cycle <= c.Durable.Cycle || !slices.Equal(pruned.State.Head, c.Durable.Head) {
		return nil
	}
	return func() error {
		c.Lock()
		defer c.Unlock()
		return c.advance(pruned, c.DurableConfig)
	}
}
