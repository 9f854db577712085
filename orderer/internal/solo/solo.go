// Package solo is a consenter of one node for the front end's tests. It makes
// a block of each envelope, and can be told to stall or to fail.
package solo

import (
	"context"
	"errors"
	"sync"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
)

// Consenter is a chain.Consenter. Set its fields before it is used.
type Consenter struct {
	// Refusal is what CheckConfig, CheckUpdate and HandleChain say of every config.
	Refusal error
	// Stranger makes the node a member of no channel.
	Stranger bool

	chains sync.Map
}

// Chain returns the last chain that was handled for a channel.
func (c *Consenter) Chain(channelID string) *Chain {
	found, _ := c.chains.Load(channelID)
	running, _ := found.(*Chain)
	return running
}

// CheckConfig implements chain.Consenter.
func (c *Consenter) CheckConfig(*channelconfig.Config) error { return c.Refusal }

// CheckUpdate implements chain.Consenter.
func (c *Consenter) CheckUpdate(_, _ *channelconfig.Config, _ func(chain.Member) bool) error {
	return c.Refusal
}

// IsMember implements chain.Consenter.
func (c *Consenter) IsMember(*channelconfig.Config) bool { return !c.Stranger }

// Members implements chain.Consenter.
func (*Consenter) Members(*channelconfig.Config) ([]chain.Member, error) { return nil, nil }

// HandleChain implements chain.Consenter.
func (c *Consenter) HandleChain(ledger chain.Ledger) (chain.Chain, error) {
	if c.Refusal != nil {
		return nil, c.Refusal
	}
	running := &Chain{ledger: ledger, errored: make(chan struct{})}
	if c.Stranger {
		running.SetFault(chain.ErrNotConsenter)
	}
	c.chains.Store(ledger.Config().ChannelID(), running)
	return running, nil
}

// RemoveChain implements chain.Consenter.
func (c *Consenter) RemoveChain(channelID string) error {
	c.chains.Delete(channelID)
	return nil
}

// Close implements chain.Consenter.
func (*Consenter) Close() {}

// Chain is a chain.Chain.
type Chain struct {
	ledger chain.Ledger

	mutex   sync.Mutex
	fault   error
	errored chan struct{}
	awaited string
	holding bool
	held    []*receipt
}

type receipt struct {
	tx       chain.Transaction
	isConfig bool
	done     chan struct{}
	err      error
}

func (r *receipt) Wait(ctx context.Context) error {
	select {
	case <-r.done:
		return r.err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Order implements chain.Chain.
func (c *Chain) Order(_ context.Context, tx chain.Transaction) (chain.Receipt, error) {
	return c.admit(&receipt{tx: tx})
}

// Configure implements chain.Chain.
func (c *Chain) Configure(_ context.Context, tx chain.Transaction) (chain.Receipt, error) {
	return c.admit(&receipt{tx: tx, isConfig: true})
}

func (c *Chain) admit(r *receipt) (chain.Receipt, error) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	if c.fault != nil {
		return nil, c.fault
	}
	r.done = make(chan struct{})
	if c.held = append(c.held, r); !c.holding {
		c.settle()
	}
	return r, nil
}

func (c *Chain) settle() {
	for _, r := range c.held {
		if r.err = c.fault; r.err == nil {
			r.err = c.commit(r)
		}
		close(r.done)
	}
	c.held = nil
}

func (c *Chain) commit(r *receipt) error {
	if r.isConfig && r.tx.ConfigSequence != c.ledger.Config().Sequence() {
		return chain.ErrStaleConfig
	}
	last, err := c.ledger.Block(c.ledger.Height() - 1)
	if err != nil {
		return err
	}
	lastConfig, _, err := chain.ReadMetadata(last)
	if err != nil {
		return err
	}
	block := chain.NewBlock(c.ledger.Height(), chain.HeaderHash(last.Header), [][]byte{r.tx.Envelope})
	if r.isConfig {
		lastConfig = block.Header.Number
	}
	chain.SetMetadata(block, lastConfig, chain.MetadataValue(lastConfig, nil), []*common.MetadataSignature{})
	return c.ledger.Append(block)
}

// Hold keeps admitted envelopes waiting until Release.
func (c *Chain) Hold() {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	c.holding = true
}

// Held counts the envelopes that wait.
func (c *Chain) Held() int {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	return len(c.held)
}

// Release commits the envelopes that wait, and ends the hold.
func (c *Chain) Release() {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	c.holding = false
	c.settle()
}

// SetFault makes the chain refuse everything, what waits included. Nil mends it.
func (c *Chain) SetFault(fault error) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	switch {
	case fault == nil:
		c.errored = make(chan struct{})
	case c.fault == nil:
		close(c.errored)
	}
	c.fault = fault
	c.settle()
}

// Await impairs the chain until Resume.
func (c *Chain) Await(awaited string) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	c.awaited = awaited
}

// Impaired implements chain.Recoverable.
func (c *Chain) Impaired() error {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	if c.awaited == "" {
		return nil
	}
	return errors.New("it waits for " + c.awaited)
}

// Resume implements chain.Recoverable.
func (c *Chain) Resume() (awaited string, err error) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	if awaited, c.awaited = c.awaited, ""; awaited == "" {
		return "", errors.New("it waits for nothing")
	}
	return awaited, nil
}

// WaitReady implements chain.Chain.
func (c *Chain) WaitReady() error {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	return c.fault
}

// Errored implements chain.Chain.
func (c *Chain) Errored() <-chan struct{} {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	return c.errored
}

// Start implements chain.Chain.
func (*Chain) Start() {}

// Halt implements chain.Chain.
func (c *Chain) Halt() { c.SetFault(errors.New("the chain is halted")) }
