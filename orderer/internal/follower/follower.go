// Package follower fills a ledger from other orderers' Deliver service, and asks
// them whether they are ready for a change of members.
//
// It trusts the ledger and the join block, and no orderer: one that fails, lies
// or holds blocks back only delays it.
package follower

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/hyperledger/fabric-lib-go/common/flogging"
	"github.com/hyperledger/fabric-protos-go-apiv2/common"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
)

// These count the Dialer's Timeout.
const (
	// patienceTimeouts is how far behind a healthy follower may be.
	patienceTimeouts = 6
	// A source has one timeout for a block. That doubles up to this many, since a block may be large and the link slow.
	mostStallTimeouts = 64
	// The pause after all sources have failed doubles from this fraction of a timeout to a whole one.
	leastPauseFraction = 50
)

const logInterval = 30 * time.Second

var logger = flogging.MustGetLogger("orderer.follower")

// Follower pulls one channel. Check and Errored are safe beside one call of Onboard or Follow.
type Follower struct {
	health
	dialer  Dialer
	channel string
	keyHash string
	// ledger is nil while onboarding has no block.
	ledger chain.Ledger
	// joining is nil unless the node is onboarding.
	joining *joining

	// sources has the one in use first.
	sources []source
	// proven is the last that gave blocks. It is kept when a config drops it, in case that one's addresses are long gone.
	proven *source
	// lookouts counts the looks at other sources.
	lookouts int
	stall    time.Duration
	// logged has when each source's fault was last logged, and progressLogged when the height was.
	logged         map[string]time.Time
	progressLogged time.Time
}

// New returns a follower that does nothing yet.
func New(dialer Dialer, channel string) *Follower {
	return &Follower{
		health: health{patience: patienceTimeouts * dialer.Timeout, errored: make(chan struct{})},
		dialer: dialer, channel: channel, keyHash: dialer.KeyHash(), stall: dialer.Timeout,
	}
}

// Follow appends to a ledger until ctx ends or wanted says no. It asks before
// the first block and after each config block. Nobody else may append meanwhile.
func (f *Follower) Follow(ctx context.Context, ledger chain.Ledger, wanted func() bool) {
	f.ledger = ledger
	f.run(ctx, wanted, ledger.Config)
}

func (f *Follower) run(ctx context.Context, wanted func() bool, addresses func() *channelconfig.Config) {
	f.begin()
	defer f.end()
	var known *channelconfig.Config
	failures, pause := 0, time.Duration(0)
	for ctx.Err() == nil && wanted() {
		if config := addresses(); config != known {
			known = config
			f.listSources(config)
		}
		if len(f.sources) == 0 {
			f.failed(errors.New("the config names no other orderer; restore the ledger from a backup"))
			<-ctx.Done()
			return
		}
		from, before := f.sources[0], f.height()
		err := f.visit(ctx, from)
		if f.height() > before {
			f.proven, failures, pause = &from, 0, 0
		}
		if err == nil || ctx.Err() != nil {
			continue
		}
		f.leave(from, err)
		if failures++; failures%len(f.sources) == 0 {
			pause = min(max(2*pause, f.dialer.Timeout/leastPauseFraction), f.dialer.Timeout)
			_ = sleep(ctx, pause)
		}
	}
}

func (f *Follower) height() uint64 {
	if f.ledger == nil {
		return 0
	}
	return f.ledger.Height()
}

// listSources shuffles a config's orderers, so that followers spread over them.
func (f *Follower) listSources(config *channelconfig.Config) {
	var sources []source
	var own string
	add := func(s source) {
		if s.org != nil && s.address != own && !slices.ContainsFunc(sources, s.is) {
			sources = append(sources, s)
		}
	}
	members, _ := f.dialer.Members(config) // Without them, the endpoints remain.
	for _, member := range members {
		if KeyHash(member.PublicKey) == f.keyHash {
			own = member.Address
		}
		add(source{member.Address, config.OrdererOrg(member.MSPID)})
	}
	for _, org := range config.OrdererOrgs() {
		for _, address := range org.Endpoints {
			add(source{address, org})
		}
	}
	rand.Shuffle(len(sources), func(i, j int) { sources[i], sources[j] = sources[j], sources[i] })
	f.sources, f.logged = sources, map[string]time.Time{}
	if f.proven != nil && !f.prefer(*f.proven) {
		f.sources = append(f.sources, *f.proven)
	}
}

// prefer turns the list of sources so that one is first, if it is there.
func (f *Follower) prefer(wanted source) bool {
	i := slices.IndexFunc(f.sources, wanted.is)
	if i > 0 {
		f.sources = slices.Concat(f.sources[i:], f.sources[:i])
	}
	return i >= 0
}

// leave moves on from a source whose visit ended with an error.
func (f *Follower) leave(from source, err error) {
	if lead, ok := errors.AsType[*overtaken](err); ok {
		logger.Debugf("Channel %s: leaving %q: %v", f.channel, from.address, err)
		f.prefer(lead.by)
		return
	}
	err = fmt.Errorf("cannot pull from %q: %w", from.address, err)
	f.failed(err)
	if time.Since(f.logged[from.address]) >= logInterval {
		f.logged[from.address] = time.Now()
		logger.Warnf("Channel %s: %v", f.channel, err)
	}
	f.prefer(f.sources[1%len(f.sources)])
}

func (f *Follower) store(blocks []*common.Block) (err error) {
	if f.ledger == nil { // Block 0 is a config block, so it comes alone.
		f.ledger, err = f.joining.store.Create(blocks[0])
	} else {
		err = f.ledger.Append(blocks...)
	}
	if err != nil {
		return fmt.Errorf("this node cannot store what it pulled: %w", err)
	}
	f.reached(f.height())
	if lag := f.Check(); lag != nil && time.Since(f.progressLogged) >= logInterval {
		f.progressLogged = time.Now()
		logger.Infof("Channel %s is catching up: %v", f.channel, lag)
	}
	return nil
}

func sleep(ctx context.Context, pause time.Duration) error {
	select {
	case <-time.After(pause):
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}
