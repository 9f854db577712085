package channels

import (
	"errors"
	"fmt"
	"io/fs"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/internal/ledger"
)

// onboarding is a join from a later block. It is the follower's Store.
type onboarding struct {
	*life
	registry *Registry
	name     string
	join     *common.BlockHeader
	config   *channelconfig.Config
}

// onboard pulls the chain up to a join block, whose record stays until then, and starts the channel.
func (r *Registry) onboard(join *common.BlockHeader, config *channelconfig.Config) *Channel {
	name := config.ChannelID()
	o := &onboarding{life: r.newLife(name), registry: r, name: name, join: join, config: config}
	var pulled chain.Ledger
	switch stored, err := ledger.Open(r.store.disk, r.store.ledgerDir(name), o.ledgerOptions()); {
	case err == nil:
		pulled = r.adopt(o.life, name, stored)
	case !errors.Is(err, fs.ErrNotExist):
		return r.publishFailed(o.life, name, fmt.Errorf("cannot go on onboarding: %w; remove the channel, and join it again", err))
	}
	logger.Infof("Onboarding channel %s up to block %d", name, join.Number)
	channel := r.publish(&Channel{Name: name, Status: Onboarding, Chain: stopped{o.reason}, life: o.life, joinConfig: config})
	o.work.Go(func() {
		if o.follower.Onboard(o.ctx, join, config, o, pulled) != nil {
			return
		}
		if err := r.store.dropIntent(name, joinIntent); err != nil {
			logger.Warnf("Channel %s is joined, but the record of the join stays until the next start: %v", name, err)
		}
		r.start(o.life, name)
	})
	return channel
}

func (o *onboarding) reason() error {
	reason := fmt.Errorf("this node is onboarding, and serves nothing until it has block %d", o.join.Number)
	if lag := o.follower.Check(); lag != nil {
		return fmt.Errorf("%w: %w", reason, lag)
	}
	return reason
}

// ledgerOptions lets the blocks before the join block have configs that only a stock orderer could run.
func (o *onboarding) ledgerOptions() ledger.Options {
	options := ledgerOptions(o.name)
	options.ParseConfig = func(block *common.Block) (*channelconfig.Config, error) {
		if block.Header.Number < o.join.Number {
			return channelconfig.FromHistoricBlock(block)
		}
		return channelconfig.FromBlock(block)
	}
	return options
}

func (o *onboarding) Create(genesis *common.Block) (chain.Ledger, error) {
	store := o.registry.store
	// An attempt that failed may have left files.
	if err := store.discardLedger(o.name); err != nil {
		return nil, err
	}
	stored, err := ledger.Create(store.disk, store.ledgerDir(o.name), genesis, o.ledgerOptions())
	if err != nil {
		return nil, err
	}
	return o.registry.adopt(o.life, o.name, stored), nil
}

func (o *onboarding) Discard() error {
	if stored := o.stored.Swap(nil); stored != nil {
		_ = stored.Close() // Its blocks are of no use.
	}
	return o.registry.store.discardLedger(o.name)
}

// follow fills the ledger whenever its config does not list the node. The consenter does so at all other times.
func (r *Registry) follow(c *Channel) {
	for c.ctx.Err() == nil {
		grown := c.Ledger.Grown()
		if c.Relation() == Consenter {
			if removal := r.awaitBlock(c, grown); removal > 0 {
				r.pullToRemoval(c, removal)
				return
			}
			continue
		}
		logger.Infof("Following channel %s from height %d, since its config does not list this node's key", c.Name, c.Ledger.Height())
		r.metrics.report(c.Name, Active, Follower)
		if c.follower.Follow(c.ctx, c.Ledger, func() bool { return c.Relation() == Follower }); c.ctx.Err() == nil {
			logger.Infof("This node is now a consenter of channel %s", c.Name)
			r.metrics.report(c.Name, Active, Consenter)
		}
	}
}
