package node

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/consensus/internal/commit"
	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/exchange"
	"github.com/rcanopus/rcanopus/consensus/internal/intake"
	"github.com/rcanopus/rcanopus/consensus/internal/local"
	"github.com/rcanopus/rcanopus/consensus/internal/superleaf"
	"github.com/rcanopus/rcanopus/consensus/internal/transport"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/vfs"
	"github.com/rcanopus/rcanopus/msp"
)

const (
	// probeBytes must fit on the disk before a failed node is started again.
	probeBytes = 256 << 10
	// The log is compacted after snapshotCaps superleaf caps per superleaf, within these bounds.
	snapshotCaps                          = 2
	leastSnapshotBytes, mostSnapshotBytes = 1 << 20, 256 << 20
)

// ErrNotMember means that a channel's topology does not list the node.
var ErrNotMember = errors.New("the channel's topology lists no node with this orderer's key; check General.LocalMSPDir, or add the node to the channel")

// node is one life of a chain, within one epoch.
type node struct {
	config Config
	view   *local.View

	exchange  *exchange.Exchange
	committer *commit.Committer
	intake    *intake.Intake
	health    health
	meter     *meter
	log       atomic.Pointer[superleaf.Log]
	link      atomic.Pointer[transport.Link]
	// attachedUnder is the config that the link was first made for.
	attachedUnder *channelconfig.Config

	mu      sync.Mutex
	woken   chan struct{}
	clocked time.Time
	waiters []*waiter
	// term is nil unless the node is the monitor.
	term *term
	// stopping waits for the seats of past terms.
	stopping sync.WaitGroup
}

// Locate returns a config's rules, and the node in its topology that has the signer's key.
func Locate(config *channelconfig.Config, signer chain.Signer) (cycle.Rules, *topology.Node, error) {
	rules, err := cycle.NewRules(config)
	if err != nil {
		return rules, nil, err
	}
	key, err := msp.PublicKey(signer.Serialize())
	if err != nil {
		return rules, nil, err
	}
	self := rules.Topology.NodeByKey(key)
	if self == nil {
		return rules, nil, ErrNotMember
	}
	return rules, self, nil
}

func openNode(config Config, meter *meter, report func(error), failure error) (*node, error) {
	rules, self, err := Locate(config.Ledger.Config(), config.Signer)
	if err != nil {
		return nil, err
	}
	state, err := commit.Restore(config.Ledger, rules)
	if err != nil {
		return nil, fmt.Errorf("cannot read the ledger: %w", err)
	}
	n := &node{config: config, meter: meter, attachedUnder: rules.Config, woken: make(chan struct{}, 1), clocked: time.Now()}
	n.view = local.NewView(n, rules, state, self, local.Identity{Signer: config.Signer, Verify: config.Verify}, config.Logger)
	n.exchange, n.committer, n.intake = exchange.New(n.view), commit.New(n.view, config.Ledger), intake.New(n.view, config.Ledger)
	n.health = newHealth(n, report, failure)

	n.attach(rules.Config)
	var siblings []topology.NodeID
	for _, sibling := range self.Superleaf.Nodes {
		siblings = append(siblings, sibling.ID)
	}
	// A snapshot copies all that is held, so it must be rare beside that.
	snapshotBytes := snapshotCaps * rules.Topology.Tuning.PendingBytes * len(rules.Topology.Superleaves())
	log, err := superleaf.Open(superleaf.Config{
		Self: self.ID, Nodes: siblings, FS: config.FS, Dir: config.Dir, Send: n.sendRaft, Machine: machine{n},
		Logger: config.Logger, SnapshotBytes: min(max(snapshotBytes, leastSnapshotBytes), mostSnapshotBytes),
	})
	if err != nil {
		n.detach()
		return nil, fmt.Errorf("cannot open the superleaf's log: %w", err)
	}
	n.log.Store(log)
	config.Logger.Infof("Running as %s, in superleaf %q of group %q, from cycle %d and height %d",
		self.Name, self.Superleaf.Name, self.Superleaf.Group.Name, state.Cycle, config.Ledger.Height())
	return n, nil
}

// run returns why the node cannot go on.
func (n *node) run(ctx context.Context) error {
	tasks, ctx := errgroup.WithContext(ctx)
	for _, task := range []func(context.Context) error{n.reconcileAlways, n.committer.Run, n.intake.Run, n.followAuthorities} {
		tasks.Go(func() error { return task(ctx) })
	}
	tasks.Go(func() error {
		select {
		case err := <-n.log.Load().Failed():
			return fmt.Errorf("cannot write the superleaf's log: %w", err)
		case <-ctx.Done():
			return ctx.Err()
		}
	})
	return tasks.Wait()
}

// close follows run, and fails the open receipts.
func (n *node) close(reason error) {
	n.Lock()
	n.endTerm()
	n.intake.Step(0)
	n.intake.Refuse(reason)
	n.Unlock()
	n.log.Load().Close()
	n.detach()
	n.stopping.Wait()
	n.meter.endLife()
}

func probeDisk(fs vfs.FS, dir string) error {
	path := filepath.Join(dir, "probe")
	err := fs.MkdirAll(dir)
	if err == nil {
		err = vfs.WriteFileAtomic(fs, path, make([]byte, probeBytes))
	}
	if err != nil {
		_ = fs.Remove(path + ".tmp") // it may not have been made
		return fmt.Errorf("cannot write in %s; make room there, or mend the disk: %w", dir, err)
	}
	return fs.Remove(path)
}
