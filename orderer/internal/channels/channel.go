package channels

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/orderer/internal/follower"
)

// Status is a channel's state, in the participation API's words.
type Status string

// The states of a channel.
const (
	Active     Status = "active"
	Onboarding Status = "onboarding"
	Failed     Status = "failed"
)

// Relation is a node's part in a channel, in the participation API's words.
type Relation string

// The parts of a node.
const (
	Consenter Relation = "consenter"
	Follower  Relation = "follower"
	Other     Relation = "other"
)

// Channel is one joined channel. Its fields never change: when onboarding ends, the registry gives out a new one.
type Channel struct {
	Name   string
	Status Status
	// Ledger is nil while onboarding, or if it could not be opened; Chain then tells why.
	Ledger *Ledger
	// Chain is the consenter's own if Status is Active. Otherwise it refuses everything, with the reason.
	Chain chain.Chain

	*life
	// joinConfig is set while onboarding.
	joinConfig *channelconfig.Config
	listing    atomic.Pointer[listing]
}

// listing is whether one config lists the node.
type listing struct {
	config *channelconfig.Config
	listed bool
}

// life is what lasts from a channel's join, or the orderer's start, to its halt.
type life struct {
	ctx      context.Context
	cancel   context.CancelFunc
	work     sync.WaitGroup
	isMember func(*channelconfig.Config) bool
	follower *follower.Follower
	stored   atomic.Pointer[Ledger]
	// running is nil until the consenter has the channel. It is for whoever has waited for work.
	running  chain.Chain
	haltOnce sync.Once
}

// Halted is closed when the channel is removed or the orderer stops.
func (l *life) Halted() <-chan struct{} { return l.ctx.Done() }

// Stored is for the node's administrator. Unlike Ledger, it has the unproved blocks of a channel that is onboarding. It may be nil.
func (l *life) Stored() *Ledger { return l.stored.Load() }

// Relation goes by the ledger's config or, while onboarding, the join block's.
func (c *Channel) Relation() Relation {
	config := c.joinConfig
	switch c.Status {
	case Failed:
		return Other
	case Active:
		config = c.Ledger.Config()
	}
	known := c.listing.Load()
	if known == nil || known.config != config {
		known = &listing{config, c.isMember(config)}
		c.listing.Store(known)
	}
	if known.listed {
		return Consenter
	}
	return Follower
}

func (c *Channel) follows() bool { return c.Status == Active && c.Relation() == Follower }

// Errored is closed while the ledger cannot keep up with the channel. Ask again after each block, which may change who fills it.
func (c *Channel) Errored() <-chan struct{} {
	if c.follows() {
		return c.follower.Errored()
	}
	return c.Chain.Errored()
}

func (c *Channel) readiness() error {
	if !c.follows() {
		return c.Chain.WaitReady()
	}
	if lag := c.follower.Check(); lag != nil {
		return fmt.Errorf("this node follows the channel, and is not up to date: %w", lag)
	}
	return nil
}

// HealthCheck returns the channel's Trouble, or else its Impairment.
func (c *Channel) HealthCheck(context.Context) error { return cmp.Or(c.Trouble(), c.Impairment()) }

// Impairment says what part a consenter leaves undone, though it may take transactions.
func (c *Channel) Impairment() error {
	if recoverable, ok := c.Chain.(chain.Recoverable); ok && !c.follows() {
		return recoverable.Impaired()
	}
	return nil
}

// Trouble says why the channel cannot order or follow, or cannot serve one of its blocks.
func (c *Channel) Trouble() error {
	if err := c.readiness(); err != nil {
		return err
	}
	if damage := c.Ledger.damage.Load(); damage != nil {
		return damage
	}
	return nil
}

// Fault says why an Errored channel was closed, even if the channel has recovered since.
func (c *Channel) Fault() error {
	if err := c.readiness(); err != nil {
		return err
	}
	if c.follows() {
		return chain.ErrNotConsenter
	}
	return errors.New("the consenter could not commit for a while")
}

func (l *life) halt() {
	l.haltOnce.Do(func() {
		l.cancel()
		if l.work.Wait(); l.running != nil {
			l.running.Halt()
		}
	})
}

func (l *life) close() error {
	l.halt()
	if stored := l.Stored(); stored != nil {
		return stored.Close()
	}
	return nil
}

// stopped stands in for the chain of a channel that does not run.
type stopped struct{ reason func() error }

var alwaysErrored = func() chan struct{} {
	c := make(chan struct{})
	close(c)
	return c
}()

func (s stopped) Order(context.Context, chain.Transaction) (chain.Receipt, error) {
	return nil, s.reason()
}

func (s stopped) Configure(context.Context, chain.Transaction) (chain.Receipt, error) {
	return nil, s.reason()
}
func (s stopped) WaitReady() error       { return s.reason() }
func (stopped) Errored() <-chan struct{} { return alwaysErrored }
func (stopped) Start()                   {}
func (stopped) Halt()                    {}

// Unavailable marks a chain's error as one that another orderer, or a later try, may not meet.
func Unavailable(err error) error {
	if err == nil || errors.Is(err, chain.ErrUnavailable) {
		return err
	}
	return fmt.Errorf("%w: %w", chain.ErrUnavailable, err)
}
