package channels

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"sync"

	"github.com/rcanopus/rcanopus/chain"
)

// Status is a channel's state, in the participation API's words.
type Status string

// The states of a channel.
const (
	Active   Status = "active"
	Inactive Status = "inactive"
	Failed   Status = "failed"
)

var channelName = regexp.MustCompile(`^[a-z][a-z0-9.-]{0,248}$`)

// CheckName tells whether name can be a channel's.
func CheckName(name string) error {
	if !channelName.MatchString(name) {
		return fmt.Errorf("%.300q is not a channel name; start with a-z, go on with a-z, 0-9, '.' or '-', and stop at 249 characters", name)
	}
	return nil
}

// Channel is one joined channel. Its fields never change.
type Channel struct {
	Name   string
	Status Status
	// Ledger is nil if it could not be opened; Chain then tells why.
	Ledger *Ledger
	// Chain refuses everything, with the reason, unless Status is Active.
	Chain chain.Chain

	halted            chan struct{}
	haltOnce, release sync.Once
}

// Halted is closed when the channel is removed or the orderer stops.
func (c *Channel) Halted() <-chan struct{} { return c.halted }

// Relation returns the node's part in the channel, in the participation API's words.
func (c *Channel) Relation() string {
	if c.Status == Active {
		return "consenter"
	}
	return "other"
}

// HealthCheck says why the channel cannot order, or cannot serve one of its blocks.
func (c *Channel) HealthCheck(context.Context) error {
	if err := c.Chain.WaitReady(); err != nil {
		return err
	}
	if damage := c.Ledger.damage.Load(); damage != nil {
		return damage
	}
	return nil
}

// Fault says why the chain's Errored channel was closed, even if it has recovered since.
func (c *Channel) Fault() error {
	if err := c.Chain.WaitReady(); err != nil {
		return err
	}
	return errors.New("the consenter could not commit for a while")
}

func (c *Channel) halt() {
	c.haltOnce.Do(func() {
		close(c.halted)
		c.Chain.Halt()
	})
}

func (c *Channel) close() (err error) {
	c.halt()
	if c.Ledger != nil {
		c.release.Do(func() { err = c.Ledger.Close() })
	}
	return err
}

// stopped stands in for the chain of a channel that does not run.
type stopped struct{ reason error }

var alwaysErrored = func() chan struct{} {
	c := make(chan struct{})
	close(c)
	return c
}()

func (s stopped) Order(context.Context, chain.Transaction) (chain.Receipt, error) {
	return nil, s.reason
}

func (s stopped) Configure(context.Context, chain.Transaction) (chain.Receipt, error) {
	return nil, s.reason
}
func (s stopped) WaitReady() error       { return s.reason }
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
