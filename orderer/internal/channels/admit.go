package channels

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/orderer/internal/message"
)

const (
	// maxUpdateAttempts bounds how often an update is built again because another came first.
	maxUpdateAttempts = 16
	// releaseTime is how long a removal waits for a node to finish leaving.
	releaseTime = 5 * time.Second
)

// CheckExpiry refuses an envelope whose creator's certificate has expired.
func (r *Registry) CheckExpiry(config *channelconfig.Config, envelope *message.Envelope) error {
	creator, err := envelope.Creator()
	if err != nil || r.options.NoExpirationChecks {
		return err
	}
	return config.CheckCreatorExpiry(creator, time.Now())
}

// CheckTransaction tells whether config lets an ordinary envelope be ordered now.
func (r *Registry) CheckTransaction(config *channelconfig.Config, envelope *message.Envelope) error {
	return r.withExpiry(config, envelope, config.CheckTransaction(envelope.Raw))
}

// withExpiry adds the expiry check to a verdict. Fabric applies it just before the Writers policy.
func (r *Registry) withExpiry(config *channelconfig.Config, envelope *message.Envelope, verdict error) error {
	if verdict == nil || errors.Is(verdict, channelconfig.ErrForbidden) {
		if err := r.CheckExpiry(config, envelope); err != nil {
			return err
		}
	}
	return verdict
}

// Update carries out a CONFIG_UPDATE envelope, and returns once its block is
// in the ledger. An error of the chain matches chain.ErrUnavailable.
func (r *Registry) Update(ctx context.Context, channel *Channel, envelope *message.Envelope) error {
	if channel.Ledger == nil {
		return Unavailable(channel.Chain.WaitReady())
	}
	update := &common.Envelope{Payload: envelope.Payload, Signature: envelope.Signature}
	for range maxUpdateAttempts {
		config := channel.Ledger.Config()
		raw, next, err := config.ProposeUpdate(update, r.options.Signer, time.Now())
		if err := r.withExpiry(config, envelope, err); err != nil {
			return err
		}
		if err := r.checkUpdate(ctx, channel, config, next); err != nil {
			return err
		}
		err = channel.configure(ctx, chain.Transaction{Envelope: raw, ConfigSequence: config.Sequence()})
		if !errors.Is(err, chain.ErrStaleConfig) {
			return Unavailable(err)
		}
		if err := channel.awaitConfigAfter(ctx, config.Sequence()); err != nil {
			return Unavailable(err)
		}
	}
	return fmt.Errorf("%w: %d other config updates came first; send this one again", chain.ErrUnavailable, maxUpdateAttempts)
}

// checkUpdate dials the addresses in next, so the update must have met its policies.
func (r *Registry) checkUpdate(ctx context.Context, channel *Channel, current, next *channelconfig.Config) error {
	// A node that cannot order calls nobody, and refuses for good only what is wrong in itself.
	if unready := channel.Chain.WaitReady(); unready != nil {
		return cmp.Or(r.options.Consenter.CheckUpdate(current, next, func(chain.Member) bool { return true }), Unavailable(unready))
	}
	err := r.options.Dialer.CheckUpdate(ctx, r.options.Consenter, channel.Ledger, current, next)
	if caller, calls := channel.Chain.(chain.RollCaller); calls && err == nil {
		err = caller.CheckUpdate(ctx, current, next)
	}
	return cmp.Or(Unavailable(ctx.Err()), err)
}

// CheckRemoval refuses to let go of a channel that this node has left, while the members may still need it.
func (r *Registry) CheckRemoval(ctx context.Context, name string) error {
	ctx, cancel := context.WithTimeout(ctx, releaseTime)
	defer cancel()
	if channel := r.Get(name); channel != nil {
		if caller, calls := channel.Chain.(chain.RollCaller); calls {
			return caller.AwaitRelease(ctx)
		}
	}
	return nil
}

func (c *Channel) configure(ctx context.Context, tx chain.Transaction) error {
	receipt, err := c.Chain.Configure(ctx, tx)
	if err != nil {
		return err
	}
	return receipt.Wait(ctx)
}

// awaitConfigAfter waits for the ledger, since a chain may know of a config before its block is stored.
func (c *Channel) awaitConfigAfter(ctx context.Context, sequence uint64) error {
	for {
		grown := c.Ledger.Grown()
		if c.Ledger.Config().Sequence() > sequence {
			return nil
		}
		select {
		case <-grown:
		case <-c.Chain.Errored():
			return c.Fault()
		case <-c.Halted():
			return errors.New("the channel was halted")
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
