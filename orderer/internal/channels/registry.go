// Package channels keeps the channels of one orderer: it joins, opens and
// removes them, and pairs each ledger with the consenter's chain and a follower.
//
// A channel that cannot run is listed as failed, and disturbs no other.
package channels

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/hyperledger/fabric-lib-go/common/flogging"
	"github.com/hyperledger/fabric-lib-go/common/metrics"
	"github.com/hyperledger/fabric-lib-go/healthz"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/internal/ledger"
	"github.com/rcanopus/rcanopus/orderer/internal/follower"
)

var logger = flogging.MustGetLogger("orderer.channels")

// Options is what a Registry works with.
type Options struct {
	Store     *Store
	Consenter chain.Consenter
	Signer    chain.Signer
	Dialer    follower.Dialer
	Metrics   metrics.Provider
	Health    *healthz.HealthHandler
	// NoExpirationChecks lets clients in whose certificates have expired.
	NoExpirationChecks bool
}

// Registry is the channels of one orderer. It is safe for concurrent use.
type Registry struct {
	options Options
	store   *Store
	metrics channelMetrics

	// change serialises joins, removals and the halt. Look-ups never wait for it.
	change sync.Mutex
	halted bool

	mutex    sync.RWMutex
	channels map[string]*Channel
	removing map[string]bool
}

// Open finishes interrupted joins and removals, and starts every stored channel.
func Open(options Options) (*Registry, error) {
	r := &Registry{
		options: options, store: options.Store, metrics: newMetrics(options.Metrics),
		channels: map[string]*Channel{}, removing: map[string]bool{},
	}
	pending, err := r.store.channelsIn(r.store.pendingDir(""))
	if err != nil {
		return nil, err
	}
	for _, name := range pending {
		if err := r.finish(name); err != nil {
			r.publishFailed(r.newLife(name), name, fmt.Errorf("cannot finish an interrupted join or removal: %w; mend that and restart, or remove the channel", err))
		}
	}
	stored, err := r.store.channelsIn(r.store.ledgerDir(""))
	if err != nil {
		return nil, err
	}
	for _, name := range stored {
		if r.Get(name) == nil {
			r.open(name)
		}
	}
	if stock, err := r.store.channelsIn(r.store.stockDir()); err == nil && len(stock) > 0 {
		logger.Infof("%q holds the stock ledgers that %q were migrated from; archive it once the migration is finished", r.store.stockDir(), stock)
	}
	return r, nil
}

func (r *Registry) open(name string) {
	l, dir := r.newLife(name), r.store.ledgerDir(name)
	blocks, err := ledger.Open(r.store.disk, dir, ledgerOptions(name))
	if err == nil && blocks.Config().ChannelID() != name {
		err = errors.Join(fmt.Errorf("it holds channel %q", blocks.Config().ChannelID()), blocks.Close())
	}
	if err != nil {
		r.publishFailed(l, name, fmt.Errorf("cannot open the ledger in %q: %w", dir, err))
		return
	}
	r.adopt(l, name, blocks)
	r.start(l, name)
}

func ledgerOptions(name string) ledger.Options {
	return ledger.Options{Logger: flogging.MustGetLogger("orderer.ledger").With("channel", name)}
}

func (r *Registry) newLife(name string) *life {
	l := &life{isMember: r.options.Consenter.IsMember, follower: follower.New(r.options.Dialer, name)}
	l.ctx, l.cancel = context.WithCancel(context.Background())
	return l
}

// adopt makes an open ledger the channel's.
func (r *Registry) adopt(l *life, name string, stored *ledger.Ledger) *Ledger {
	blocks := &Ledger{Ledger: stored, height: r.metrics.height.With("channel", name), commitTime: r.metrics.commitTime.With("channel", name)}
	blocks.counter = r.metrics.transactions.With("channel", name)
	blocks.counter.Add(0)
	blocks.height.Set(float64(blocks.Height()))
	l.stored.Store(blocks)
	return blocks
}

// start runs the consenter's chain even on a node that is no member, which may become one, or have a leaver's duties.
func (r *Registry) start(l *life, name string) *Channel {
	blocks := l.Stored()
	if err := r.checkIdentity(blocks.Config()); err != nil {
		logger.Warnf("Channel %s: other orderers may refuse this node its blocks, and it can take no config update: %v", name, err)
	}
	running, err := r.options.Consenter.HandleChain(blocks)
	if err != nil {
		return r.publishFailed(l, name, fmt.Errorf("the consenter cannot start: %w", err))
	}
	logger.Infof("Starting channel %s at height %d", name, blocks.Height())
	l.running = running
	running.Start()
	channel := r.publish(&Channel{Name: name, Status: Active, Ledger: blocks, Chain: running, life: l})
	l.work.Go(func() { r.follow(channel) })
	return channel
}

func (r *Registry) publishFailed(l *life, name string, reason error) *Channel {
	logger.Errorf("Channel %s does not run: %v", name, reason)
	return r.publish(&Channel{Name: name, Status: Failed, Ledger: l.Stored(), Chain: stopped{func() error { return reason }}, life: l})
}

func (r *Registry) publish(channel *Channel) *Channel {
	r.metrics.report(channel.Name, channel.Status, channel.Relation())
	r.mutex.Lock()
	_, known := r.channels[channel.Name]
	r.channels[channel.Name] = channel
	r.mutex.Unlock()
	if known {
		return channel
	}
	if err := r.options.Health.RegisterChecker(component(channel.Name), checker{r, channel.Name}); err != nil {
		logger.Errorf("Channel %s is missing from /healthz: %v", channel.Name, err)
	}
	return channel
}

// checker asks whichever Channel has a name now.
type checker struct {
	registry *Registry
	name     string
}

func (c checker) HealthCheck(ctx context.Context) error {
	if channel := c.registry.Get(c.name); channel != nil {
		return channel.HealthCheck(ctx)
	}
	return nil
}

// withdraw takes a halted channel, since one that is onboarding could publish itself again.
func (r *Registry) withdraw(name string) {
	r.mutex.Lock()
	delete(r.channels, name)
	r.mutex.Unlock()
	r.options.Health.DeregisterChecker(component(name))
	r.metrics.clear(name)
}

func component(name string) string { return "channel/" + name }

// Get returns a channel, or nil if this orderer has not joined it.
func (r *Registry) Get(name string) *Channel {
	r.mutex.RLock()
	defer r.mutex.RUnlock()
	return r.channels[name]
}

// List returns the channels, sorted by name.
func (r *Registry) List() []*Channel {
	r.mutex.RLock()
	defer r.mutex.RUnlock()
	return slices.SortedFunc(maps.Values(r.channels), func(a, b *Channel) int { return strings.Compare(a.Name, b.Name) })
}

// Halt stops every chain, and refuses joins and removals from then on.
func (r *Registry) Halt() {
	r.change.Lock()
	defer r.change.Unlock()
	r.halted = true
	var all sync.WaitGroup
	for _, channel := range r.List() {
		all.Go(channel.halt)
	}
	all.Wait()
}

// Close halts every chain and closes its ledger.
func (r *Registry) Close() error {
	r.Halt()
	var faults []error
	for _, channel := range r.List() {
		faults = append(faults, channel.close())
	}
	return errors.Join(faults...)
}
