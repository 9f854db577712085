// Package node runs RCanopus for one channel on one node. It joins the
// superleaf's log, the seats, the exchange, intake and commit, and starts them
// again from the disk after a failure or a change of epoch.
package node

import (
	"context"
	"crypto"
	"errors"
	"fmt"
	"path/filepath"
	"sync"
	"time"

	"github.com/hyperledger/fabric-lib-go/common/flogging"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/consensus/internal/commit"
	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/evidence"
	"github.com/rcanopus/rcanopus/consensus/internal/intake"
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
	// Dir holds the superleaf's log, and evidence.
	Dir string
	// Metrics and Logger may be nil, and Verify is msp.Verify if nil.
	Metrics *Metrics
	Logger  *flogging.FabricLogger
	Verify  func(key crypto.PublicKey, message, signature []byte) error
	// CheckUpdate is chain.Host's. If it is nil, every node counts as ready.
	CheckUpdate func(ctx context.Context, ledger chain.Ledger, current, next *channelconfig.Config) error
}

// shared is what outlives a life of the node.
type shared struct {
	config   Config
	meter    *meter
	intake   *intake.Intake
	keeper   *evidence.Keeper
	woken    chan struct{}
	recovery recovery
	// report sets why the node cannot order, or nil if it can.
	report func(error)
}

// wake has the node look at its view again soon.
func (s *shared) wake() {
	select {
	case s.woken <- struct{}{}:
	default:
	}
}

// Chain implements chain.Chain.
type Chain struct {
	shared
	ctx        context.Context
	cancel     context.CancelFunc
	start      sync.Once
	supervisor sync.WaitGroup

	mu sync.Mutex
	// running is nil between two lives of the node.
	running *node
	trouble error
	errored chan struct{}
	// released names the change of members after which this node, as a leaver, is no longer needed.
	released uint64
	// changed is closed, and replaced, when running, trouble or released is set.
	changed chan struct{}
}

// NewChain prepares a channel. While its config does not list the signer's key,
// the chain refuses clients and leaves the ledger to a follower.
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
	c := &Chain{errored: make(chan struct{}), changed: make(chan struct{})}
	c.shared = shared{config: config, meter: config.Metrics.of(channelID), woken: make(chan struct{}, 1), report: c.setTrouble}
	c.keeper = evidence.New(config.Ledger, config.FS, filepath.Join(config.Dir, "evidence"))
	c.intake = intake.New(config.Ledger, c.keeper, c.wake)
	c.ctx, c.cancel = context.WithCancel(context.Background())
	c.refuse(unavailable(errNotRunning))
	return c, nil
}

func unavailable(cause error) error { return fmt.Errorf("%w: %w", chain.ErrUnavailable, cause) }

// Start returns once the node has read its disk, or has failed to.
func (c *Chain) Start() {
	c.start.Do(func() {
		live := c.open(nil)
		c.supervisor.Go(func() { c.supervise(live) })
	})
}

// Halt implements chain.Chain.
func (c *Chain) Halt() {
	c.start.Do(func() {})
	c.cancel()
	c.supervisor.Wait()
}

// open begins a life of the node, and returns what runs it to its end. After a
// failure the node goes on refusing clients until it has shown that it works.
func (c *Chain) open(failure error) (live func() error) {
	s, err := readStanding(c.config.Ledger, c.config.Signer)
	if err != nil {
		return func() error { return fmt.Errorf("cannot read the ledger: %w", err) }
	}
	if s.self == nil || s.leaving {
		failure = unavailable(chain.ErrNotConsenter)
		c.refuse(failure)
	} else if failure != nil {
		err = probeDisk(c.config.FS, c.config.Dir)
	}
	if s.self == nil {
		return func() error { return awaitNewEpoch(c.ctx, c.config.Ledger, s.current) }
	}
	var n *node
	if err == nil {
		n, err = openNode(c, s, failure)
	}
	if err != nil {
		return func() error { return err }
	}
	endRollCalls := c.beginRollCalls(n)
	c.setRunning(n)
	c.refuse(failure)
	return func() error {
		defer n.close()
		defer endRollCalls()
		defer c.setRunning(nil)
		return n.run(c.ctx)
	}
}

func (c *Chain) supervise(live func() error) {
	pause, logged := leastPause, ""
	for {
		began := time.Now()
		err := live()
		if time.Since(began) > mostPause {
			pause, logged = leastPause, ""
		}
		if c.ctx.Err() != nil {
			err = errNotRunning
		}
		if errors.Is(err, commit.ErrNewEpoch) {
			live = c.open(nil)
			continue
		}
		failure := unavailable(err)
		c.refuse(failure)
		var fork *commit.ForkError
		switch {
		case c.ctx.Err() != nil:
			return
		case errors.As(err, &fork):
			c.config.Logger.Error(err)
			return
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
		live = c.open(failure)
	}
}

func (c *Chain) setRunning(n *node) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.running = n
	c.announce()
}

func (c *Chain) announce() {
	close(c.changed)
	c.changed = make(chan struct{})
}

// awaitLife returns the node once it runs under some rules or later ones, or else why it cannot order.
// The ledger has the last block of an epoch a little before the next life begins.
func (c *Chain) awaitLife(ctx context.Context, rules cycle.Rules) (*node, error) {
	for {
		c.mu.Lock()
		n, trouble, changed := c.running, c.trouble, c.changed
		c.mu.Unlock()
		switch {
		case trouble != nil:
			return nil, trouble
		case n != nil && (n.current.Config.Sequence() >= rules.Config.Sequence() || n.current.Topology.Equal(rules.Topology)):
			return n, nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return nil, unavailable(ctx.Err())
		}
	}
}

// refuse turns clients away for a reason, or lets them in if that is nil. It needs the node's lock, if one runs.
func (s *shared) refuse(reason error) {
	if reason == nil { // whoever sees no trouble must be let in, and whoever is refused must see why
		defer s.report(nil)
	} else {
		s.report(reason)
	}
	s.intake.Refuse(reason)
}

func (c *Chain) setTrouble(trouble error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case trouble != nil && c.trouble == nil:
		close(c.errored)
	case trouble == nil && c.trouble != nil:
		c.errored = make(chan struct{})
	}
	c.trouble = trouble
	c.announce()
}

func (c *Chain) now() (*node, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.running, c.trouble
}

// Order implements chain.Chain.
func (c *Chain) Order(ctx context.Context, tx chain.Transaction) (chain.Receipt, error) {
	return c.intake.Order(ctx, tx)
}

// Configure implements chain.Chain. It first gathers the approvals that the transaction needs.
func (c *Chain) Configure(ctx context.Context, tx chain.Transaction) (_ chain.Receipt, err error) {
	if tx.Envelope, err = c.withApprovals(ctx, tx); err != nil {
		return nil, err
	}
	return c.intake.Configure(ctx, tx)
}

// WaitReady implements chain.Chain.
func (c *Chain) WaitReady() error {
	_, trouble := c.now()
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
	n, trouble := c.now()
	if n == nil {
		return Status{Height: c.config.Ledger.Height(), Trouble: trouble}
	}
	status := n.status()
	status.Trouble = trouble
	return status
}
