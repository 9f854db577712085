// Package channels keeps the channels of one orderer: it joins, opens and
// removes them, and pairs each ledger with the consenter's chain.
//
// A channel that cannot run is listed as failed, and disturbs no other.
package channels

import (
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
)

var logger = flogging.MustGetLogger("orderer.channels")

// Options is what a Registry works with.
type Options struct {
	Store     *Store
	Consenter chain.Consenter
	Signer    chain.Signer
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
			r.publishStopped(name, nil, Failed, fmt.Errorf("cannot finish an interrupted join or removal: %w; mend that and restart, or remove the channel", err))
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
	dir := r.store.ledgerDir(name)
	blocks, err := ledger.Open(r.store.disk, dir, ledgerOptions(name))
	if err == nil && blocks.Config().ChannelID() != name {
		err = errors.Join(fmt.Errorf("it holds channel %q", blocks.Config().ChannelID()), blocks.Close())
	}
	if err != nil {
		r.publishStopped(name, nil, Failed, fmt.Errorf("cannot open the ledger in %q: %w", dir, err))
		return
	}
	r.start(name, blocks)
}

func ledgerOptions(name string) ledger.Options {
	return ledger.Options{Logger: flogging.MustGetLogger("orderer.ledger").With("channel", name)}
}

func (r *Registry) start(name string, stored *ledger.Ledger) *Channel {
	blocks := &Ledger{Ledger: stored, height: r.metrics.height.With("channel", name), commitTime: r.metrics.commitTime.With("channel", name)}
	if !r.options.Consenter.IsMember(blocks.Config()) {
		if err := r.options.Consenter.CheckConfig(nil, blocks.Config()); err != nil {
			return r.publishStopped(name, blocks, Failed, fmt.Errorf("the consenter cannot run the channel's config: %w", err))
		}
		return r.publishStopped(name, blocks, Inactive, errors.New("the channel's config does not list this node; check General.LocalMSPDir and LocalMSPID, or remove the channel"))
	}
	if err := r.checkIdentity(blocks.Config()); err != nil {
		logger.Errorf("Channel %s can take no config update through this node: %v", name, err)
	}
	r.metrics.report(name, Active, blocks.Height())
	running, err := r.options.Consenter.HandleChain(blocks)
	if err != nil {
		return r.publishStopped(name, blocks, Failed, fmt.Errorf("the consenter cannot start: %w", err))
	}
	logger.Infof("Starting channel %s at height %d", name, blocks.Height())
	running.Start()
	return r.publish(&Channel{Name: name, Status: Active, Ledger: blocks, Chain: running})
}

func (r *Registry) publishStopped(name string, blocks *Ledger, status Status, reason error) *Channel {
	logger.Errorf("Channel %s does not run: %v", name, reason)
	var height uint64
	if blocks != nil {
		height = blocks.Height()
	}
	r.metrics.report(name, status, height)
	return r.publish(&Channel{Name: name, Status: status, Ledger: blocks, Chain: stopped{reason}})
}

func (r *Registry) publish(channel *Channel) *Channel {
	channel.halted = make(chan struct{})
	r.mutex.Lock()
	r.channels[channel.Name] = channel
	r.mutex.Unlock()
	if err := r.options.Health.RegisterChecker(component(channel.Name), channel); err != nil {
		logger.Errorf("Channel %s is missing from /healthz: %v", channel.Name, err)
	}
	return channel
}

func (r *Registry) withdraw(name string) {
	r.mutex.Lock()
	delete(r.channels, name)
	r.mutex.Unlock()
	r.options.Health.DeregisterChecker(component(name))
	r.metrics.report(name, Inactive, 0)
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
