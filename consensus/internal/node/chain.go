// Package node runs RCanopus for one channel on one node. It joins the
// superleaf's log, the seats, the exchange, intake and commit, and starts them
// again from the disk after a failure or a change of epoch.
package node

import (
	"context"
	"crypto"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/hyperledger/fabric-lib-go/common/flogging"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/consensus/internal/commit"
	"github.com/rcanopus/rcanopus/consensus/internal/transport"
	"github.com/rcanopus/rcanopus/internal/vfs"
	"github.com/rcanopus/rcanopus/msp"
)

// A failed node is started again after a pause that doubles between these bounds.
const leastPause, mostPause = 250 * time.Millisecond, 8 * time.Second

var errNotRunning = errors.New("the channel is not running")

// Config is what a chain needs from its process.
type Config struct {
	Ledger  chain.Ledger
	Signer  chain.Signer
	Network transport.Network
	FS      vfs.FS
	// Dir holds the superleaf's log.
	Dir string
	// Metrics and Logger may be nil, and Verify is msp.Verify if nil.
	Metrics *Metrics
	Logger  *flogging.FabricLogger
	Verify  func(key crypto.PublicKey, message, signature []byte) error
}

// Chain implements chain.Chain.
type Chain struct {
	config     Config
	meter      *meter
	ctx        context.Context
	cancel     context.CancelFunc
	start      sync.Once
	supervisor sync.WaitGroup

	mu sync.Mutex
	// running is nil between two lives of the node, and trouble is then set.
	running *node
	trouble error
	errored chan struct{}
}

// NewChain prepares a channel whose config lists the signer's key.
func NewChain(config Config) (*Chain, error) {
	channelID := config.Ledger.Config().ChannelID()
	if config.Logger == nil {
		config.Logger = flogging.MustGetLogger("orderer.consensus.rcanopus")
	}
	if config.Verify == nil {
		config.Verify = msp.Verify
	}
	if _, _, err := Locate(config.Ledger.Config(), config.Signer); err != nil {
		return nil, err
	}
	c := &Chain{config: config, meter: config.Metrics.of(channelID), errored: make(chan struct{})}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	c.report(unavailable(errNotRunning))
	return c, nil
}

func unavailable(cause error) error { return fmt.Errorf("%w: %w", chain.ErrUnavailable, cause) }

// Start returns once the node has read its disk, or has failed to.
func (c *Chain) Start() {
	c.start.Do(func() {
		first, err := c.open(nil)
		c.supervisor.Go(func() { c.supervise(first, err) })
	})
}

// Halt implements chain.Chain.
func (c *Chain) Halt() {
	c.start.Do(func() {})
	c.cancel()
	c.supervisor.Wait()
}

// open begins a life of the node. After a failure it goes on refusing clients until it has shown that it works.
func (c *Chain) open(failure error) (*node, error) {
	if failure != nil {
		if err := probeDisk(c.config.FS, c.config.Dir); err != nil {
			return nil, err
		}
	}
	n, err := openNode(c.config, c.meter, c.report, failure)
	if err != nil {
		return nil, err
	}
	c.mu.Lock()
	c.running = n
	c.mu.Unlock()
	c.report(failure)
	return n, nil
}

func (c *Chain) supervise(n *node, err error) {
	pause, logged := leastPause, ""
	for {
		if n != nil {
			began := time.Now()
			err = n.run(c.ctx)
			if time.Since(began) > mostPause {
				pause, logged = leastPause, ""
			}
		}
		if c.ctx.Err() != nil {
			err = errNotRunning
		}
		failure := unavailable(err)
		c.report(failure)
		c.stop(n, failure)
		var fork *commit.ForkError
		switch {
		case c.ctx.Err() != nil:
			return
		case errors.As(err, &fork):
			c.config.Logger.Error(err)
			return
		case errors.Is(err, commit.ErrNewEpoch):
			n, err = c.open(nil)
			continue
		case err.Error() != logged:
			logged = err.Error()
			c.config.Logger.Errorf("The channel stops until this is mended, and then resumes by itself: %v", err)
		}
		select {
		case <-c.ctx.Done():
			return
		case <-time.After(pause):
		}
		pause = min(2*pause, mostPause)
		n, err = c.open(failure)
	}
}

func (c *Chain) stop(n *node, reason error) {
	c.mu.Lock()
	c.running = nil
	c.mu.Unlock()
	if n != nil {
		n.close(reason)
	}
}

// report sets why the node cannot order, or nil if it can.
func (c *Chain) report(trouble error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case trouble != nil && c.trouble == nil:
		close(c.errored)
	case trouble == nil && c.trouble != nil:
		c.errored = make(chan struct{})
	}
	c.trouble = trouble
}

func (c *Chain) current() (*node, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.running, c.trouble
}

// Order implements chain.Chain.
func (c *Chain) Order(ctx context.Context, tx chain.Transaction) (chain.Receipt, error) {
	n, trouble := c.current()
	if trouble != nil {
		return nil, trouble
	}
	return n.intake.Order(ctx, tx)
}

// Configure implements chain.Chain.
func (c *Chain) Configure(ctx context.Context, tx chain.Transaction) (chain.Receipt, error) {
	n, trouble := c.current()
	if trouble != nil {
		return nil, trouble
	}
	return n.intake.Configure(ctx, tx)
}

// WaitReady implements chain.Chain.
func (c *Chain) WaitReady() error {
	_, trouble := c.current()
	return trouble
}

// Errored implements chain.Chain.
func (c *Chain) Errored() <-chan struct{} {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.errored
}

// Status returns a snapshot. While the node is down it has only Height and Trouble.
func (c *Chain) Status() Status {
	n, trouble := c.current()
	if n == nil {
		return Status{Height: c.config.Ledger.Height(), Trouble: trouble}
	}
	status := n.status()
	status.Trouble = trouble
	return status
}
