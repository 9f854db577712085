package node

import (
	"context"
	"fmt"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/rcanopus/rcanopus/consensus/internal/commit"
	"github.com/rcanopus/rcanopus/consensus/internal/courier"
	"github.com/rcanopus/rcanopus/consensus/internal/exchange"
	"github.com/rcanopus/rcanopus/consensus/internal/local"
	"github.com/rcanopus/rcanopus/consensus/internal/superleaf"
	"github.com/rcanopus/rcanopus/consensus/internal/transport"
	"github.com/rcanopus/rcanopus/internal/vfs"
)

const (
	// probeBytes must fit on the disk before a failed node is started again.
	probeBytes = 256 << 10
	// The log is compacted after snapshotCaps superleaf caps per superleaf, within these bounds.
	snapshotCaps                          = 2
	leastSnapshotBytes, mostSnapshotBytes = 1 << 20, 256 << 20
)

// node is one life of a chain, within one epoch.
type node struct {
	*shared
	standing
	view *local.View

	exchange  *exchange.Exchange
	committer *commit.Committer
	courier   *courier.Courier
	desk      *courier.Desk
	health    health
	watch     watch
	rollCall  rollCall
	// receiving ends when the node closes, and with it any wait of a message's handler.
	receiving     context.Context
	stopReceiving context.CancelFunc
	log           atomic.Pointer[superleaf.Log]
	link          atomic.Pointer[transport.Link]

	// mu guards the view, the parts above and all below.
	mu      sync.Mutex
	clocked time.Time
	waiters []*waiter
	// term is nil unless the node is the monitor.
	term *term
	// stopping waits for the seats of past terms.
	stopping sync.WaitGroup
}

// openNode reads the superleaf's log. Failure is what ended the last life, if anything.
func openNode(c *Chain, s standing, failure error) (*node, error) {
	config, rules := c.config, s.own()
	if err := claimFolder(config.FS, config.Dir, s.genesis); err != nil {
		return nil, err
	}
	n := &node{shared: &c.shared, standing: s, clocked: time.Now()}
	n.receiving, n.stopReceiving = context.WithCancel(context.Background())
	n.view = local.NewView(n, rules, s.state, s.self, local.Identity{Signer: config.Signer, Genesis: s.genesis, Verify: config.Verify}, config.Logger)
	n.exchange, n.committer, n.courier = exchange.New(n.view), commit.New(n.view, config.Ledger), courier.New(n.view, s.current.Topology)
	n.desk, n.health = courier.NewDesk(n.courier, config.Ledger, c.intake.OrderNow), newHealth(n, failure)
	n.view.Former, n.committer.Examine = s.former.Topology, c.examine
	n.view.Joining = s.joining()
	n.exchange.LargestAllowed = commit.LargestAllowed(config.Ledger)
	c.intake.Bind(n.view)

	n.attach(rules.Config)
	siblings, former := s.siblings()
	// A snapshot copies all that is held, so it must be rare beside that.
	snapshotBytes := snapshotCaps * rules.Topology.Tuning.PendingBytes * len(rules.Topology.Superleaves())
	log, err := superleaf.Open(superleaf.Config{
		Self: s.self.ID, Nodes: siblings, Former: former, Joining: former != nil && !slices.Contains(former, s.self.ID),
		Send: n.sendRaft, Machine: machine{n}, Logger: config.Logger,
		// A key that returns to the channel under other IDs must not find its old log.
		FS: config.FS, Dir: filepath.Join(config.Dir, fmt.Sprintf("superleaf%d-node%d", s.self.Superleaf.ID, s.self.ID)),
		SnapshotBytes: min(max(snapshotBytes, leastSnapshotBytes), mostSnapshotBytes),
	})
	if err != nil {
		n.stopReceiving()
		n.detach()
		return nil, fmt.Errorf("cannot open the superleaf's log: %w", err)
	}
	n.log.Store(log)
	if s.leaving {
		config.Logger.Infof("%s has left the channel with epoch %d; it orders nothing more, and hands on what it holds", s.self.Name, s.state.Epoch)
	} else {
		config.Logger.Infof("Running as %s, in superleaf %q of group %q, from epoch %d, cycle %d and height %d",
			s.self.Name, s.self.Superleaf.Name, s.self.Superleaf.Group.Name, s.state.Epoch, s.state.Cycle, config.Ledger.Height())
	}
	return n, nil
}

// run returns why the node cannot go on.
func (n *node) run(ctx context.Context) error {
	work := []func(context.Context) error{n.reconcileAlways, n.watchLog}
	if n.leaving {
		work = append(work, func(ctx context.Context) error { return awaitNewEpoch(ctx, n.config.Ledger, n.current) })
	} else {
		work = append(work, n.committer.Run, n.intake.Run, n.desk.Run, n.followAuthorities)
	}
	tasks, ctx := errgroup.WithContext(ctx)
	for _, task := range work {
		tasks.Go(func() error { return task(ctx) })
	}
	return tasks.Wait()
}

func (n *node) watchLog(ctx context.Context) error {
	select {
	case err := <-n.log.Load().Failed():
		return fmt.Errorf("the superleaf's log has failed: %w", err)
	case <-ctx.Done():
		return ctx.Err()
	}
}

// close follows run.
func (n *node) close() {
	n.Lock()
	n.endTerm()
	n.intake.Step(0)
	n.Unlock()
	n.log.Load().Close()
	n.stopReceiving()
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
