package superleaf

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/hyperledger/fabric-lib-go/common/flogging"

	"github.com/rcanopus/rcanopus/consensus/internal/superleaf/wal"
	"github.com/rcanopus/rcanopus/consensus/internal/transport"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/vfs"
)

// Config describes one node of a superleaf.
type Config struct {
	Self topology.NodeID
	// Nodes is the whole superleaf. A node that is leaving is not in it, and
	// should run until Status.Voters no longer has it.
	Nodes []topology.NodeID
	// Joining says that this node is being added to a running superleaf, so it takes no part in a
	// founding while that may have a log. It matters when the blank nodes are a majority.
	Joining bool
	// Former lists the nodes of the superleaf before its last change. As one may still lead, a blank
	// node answers it: always if it is Joining, and else while a node that stays has it in its log.
	Former []topology.NodeID
	FS     vfs.FS
	Dir    string
	// Send must not block. The parts never change afterwards.
	Send    func(to topology.NodeID, class transport.Class, parts ...[]byte) bool
	Machine Machine
	Logger  *flogging.FabricLogger
	// SnapshotBytes is how much log is applied between snapshots; 0 means 64 MiB.
	SnapshotBytes int
}

// Machine is the state that the log replicates. Its methods are called one at a
// time. They may call any method of the Log but Close, even before Open has returned it.
type Machine interface {
	// Restore replaces all state; a nil snapshot is the empty state. It is called
	// before any Apply, and again for a leader's snapshot or a new birth. The
	// birth is never 0: a blank node hears nothing until it has joined one.
	Restore(birth uint64, snapshot []byte) error
	// Apply takes committed entries, in order. It may keep them, but not change them.
	Apply(entries [][]byte) error
	// Snapshot returns the state after the last Apply, in parts to be concatenated.
	// They are read after it returns, so they must never change.
	Snapshot() [][]byte
	// SetRole is called on every change, the loss of the leader by a failure included.
	SetRole(Role)
}

// Role is a node's view of who leads.
type Role struct {
	// Leader is 0 if none is known, or the node is cut off from the quorum.
	Leader topology.NodeID
	// Term starts again with each birth.
	Term uint64
	// Monitor says that this node leads and has applied an entry of its own term.
	Monitor bool
}

// Status describes a Log, for metrics and tests.
type Status struct {
	// Birth is 0 while the node is blank.
	Birth  uint64
	RaftID uint64
	// Role may be ahead of what the Machine has been told.
	Role Role
	// Voters leaves out the nodes that have been absent since the founding.
	Voters, Learners []topology.NodeID
	// Settled says that this node votes, and that every node of Config.Nodes, and no other, has a vote.
	Settled            bool
	Committed, Applied uint64
	// LogBytes is the size of the log on disk, and MemoryBytes that of the entries in memory.
	LogBytes, MemoryBytes int64
	// Elections counts the terms in which a leader was seen, since Open.
	Elections uint64
	// SnapshotsInstalled counts the snapshots taken over from a leader, since Open.
	SnapshotsInstalled uint64
}

// Log is one node's end of a superleaf's log. It is safe for concurrent use.
type Log struct {
	config Config
	disk   disk
	// node belongs to the loop.
	node *node

	control, bulk chan *message
	proposals     *queue[proposal]
	proposedBytes atomic.Int64
	// events carries the results of other goroutines to the loop.
	events *queue[func() error]
	// calls carries work to the Machine's goroutine, which owns told.
	calls *queue[func() error]
	told  Role
	// restored is the birth that the Machine is in. Terms repeat from birth to birth.
	restored atomic.Uint64

	mutex  sync.Mutex
	status Status

	stop                chan struct{}
	stopOnce, closeOnce sync.Once
	broken              atomic.Bool
	failed              chan error
	warned              atomic.Bool
	running             sync.WaitGroup
}

// proposal is an entry on its way to the loop. Its term is 0 if any leader will do.
type proposal struct {
	birth, term uint64
	entry       []byte
}

// Open replays the disk into the Machine and starts the node.
func Open(config Config) (*Log, error) {
	if err := config.normalize(); err != nil {
		return nil, err
	}
	var state stored
	file, err := wal.Open(config.FS, config.Dir, state.replay)
	if err != nil {
		return nil, fmt.Errorf("superleaf log: %w", err)
	}
	if file.CutShort != "" {
		config.Logger.Warnf("This node's log is an old copy, or was cut short: it ends inside its first records. "+
			"It is kept in %q, and the node returns as one that has lost its log", file.CutShort)
		state = stored{}
	}
	l := &Log{
		config:    config,
		disk:      disk{wal: file, writes: newQueue[write]()},
		control:   make(chan *message, controlInbox),
		bulk:      make(chan *message, bulkInbox),
		proposals: newQueue[proposal](),
		events:    newQueue[func() error](),
		calls:     newQueue[func() error](),
		stop:      make(chan struct{}),
		failed:    make(chan error, 1),
	}
	n := newNode(l)
	l.node = n
	if err = guarded(func() error { return n.open(state) }); err == nil {
		err = l.callMachine()
	}
	if err != nil {
		return nil, fmt.Errorf("superleaf log in %q: %w", config.Dir, errors.Join(err, file.Close()))
	}
	n.publish()
	l.running.Go(l.runDisk)
	l.running.Go(l.runMachine)
	l.running.Go(func() {
		if err := guarded(n.run); err != nil {
			l.fail(err)
		}
	})
	return l, nil
}

func (c *Config) normalize() error {
	c.Nodes = slices.Sorted(slices.Values(c.Nodes))
	count := len(c.Nodes)
	c.Nodes = slices.Compact(c.Nodes)
	switch {
	case c.FS == nil || c.Dir == "" || c.Send == nil || c.Machine == nil || c.SnapshotBytes < 0:
		return errors.New("a superleaf log needs FS, Dir, Send and Machine, and SnapshotBytes of 0 or more")
	case count == 0 || count > maxListedIDs || count != len(c.Nodes) || c.Nodes[0] == 0 || c.Self == 0:
		return fmt.Errorf("a superleaf log needs 1 to %d nodes with distinct, positive IDs; got node %d of %v",
			maxListedIDs, c.Self, c.Nodes)
	}
	if c.SnapshotBytes == 0 {
		c.SnapshotBytes = defaultSnapshotBytes
	}
	if c.Logger == nil {
		c.Logger = flogging.MustGetLogger("rcanopus.superleaf")
	}
	return nil
}

func validEntry(entry []byte) bool { return len(entry) > 0 && len(entry) <= MaxEntryBytes }

// Propose offers an entry to the leader, wherever it is, and never blocks. The
// entry must not be empty, nor change afterwards. It may be lost; false means
// that it was dropped at once.
func (l *Log) Propose(entry []byte) bool {
	if !validEntry(entry) || l.Status().Role.Leader == 0 {
		return false
	}
	size := int64(len(entry)) + entryOverhead
	if l.proposedBytes.Add(size)-size >= proposalBytes {
		l.proposedBytes.Add(-size)
		return false
	}
	l.proposals.push(proposal{entry: entry})
	return true
}

// ProposeAs appends an entry only if this node leads in term, and never blocks.
// The entry must not be empty, nor change afterwards. Entries keep their call
// order, and none that got true is dropped while the node goes on leading in
// that term. The caller bounds the bytes outstanding.
func (l *Log) ProposeAs(term uint64, entry []byte) bool {
	status, birth := l.Status(), l.restored.Load()
	if !validEntry(entry) || status.Role.Leader != l.config.Self || status.Role.Term != term || status.Birth != birth {
		return false
	}
	l.proposals.push(proposal{birth: birth, term: term, entry: entry})
	return true
}

// Receive takes a sibling's message and owns its bytes. It blocks while the node's inbox is full.
func (l *Log) Receive(from topology.NodeID, raw []byte) {
	m, err := decodeMessage(raw)
	if err == nil && (nodeOf(m.from) != from || from == l.config.Self) {
		err = errors.New("it names another sender")
	}
	if err != nil {
		report := l.config.Logger.Debugf
		if !l.warned.Swap(true) {
			report = l.config.Logger.Warnf
		}
		report("Ignoring a superleaf message from node %d: %s", from, err)
		return
	}
	inbox := l.control
	if m.class() == transport.Bulk {
		inbox = l.bulk
	}
	select {
	case inbox <- m:
	case <-l.stop:
	}
}

// Failed delivers, once, the error that ended the Log. Close it, and open it again later.
func (l *Log) Failed() <-chan error { return l.failed }

// Status returns the node's present state. Its lists are read-only.
func (l *Log) Status() Status {
	l.mutex.Lock()
	status := l.status
	l.mutex.Unlock()
	status.LogBytes = l.disk.size.Load()
	if l.stopped() {
		status.Role = Role{Term: status.Role.Term}
	}
	return status
}

// Close stops the node, and waits for a running call to the Machine.
func (l *Log) Close() {
	l.closeOnce.Do(func() {
		l.stopOnce.Do(func() { close(l.stop) })
		l.running.Wait()
		var err error
		if !l.broken.Load() {
			err = l.disk.seal()
		}
		if err = errors.Join(err, l.disk.wal.Close()); err != nil && !l.broken.Load() {
			l.config.Logger.Warnf("The superleaf log did not close cleanly; nothing is lost: %s", err)
		}
	})
}

func (l *Log) fail(err error) {
	l.broken.Store(true)
	l.stopOnce.Do(func() {
		close(l.stop)
		l.failed <- fmt.Errorf("superleaf log in %q: %w", l.config.Dir, err)
	})
}

func (l *Log) stopped() bool {
	select {
	case <-l.stop:
		return true
	default:
		return false
	}
}

// await returns false if the Log stops before the signal comes.
func (l *Log) await(signal <-chan struct{}) bool {
	select {
	case <-signal:
		return !l.stopped()
	case <-l.stop:
		return false
	}
}

// runMachine keeps the Machine off the loop, so that a slow Apply delays no heartbeat.
func (l *Log) runMachine() {
	for l.await(l.calls.ready) {
		if err := l.callMachine(); err != nil {
			l.fail(err)
		}
	}
	if l.broken.Load() && l.told.Leader != 0 {
		l.config.Machine.SetRole(Role{Term: l.told.Term})
	}
}

func (l *Log) callMachine() error {
	for _, call := range l.calls.take() {
		if l.stopped() {
			break
		}
		if err := call(); err != nil {
			return err
		}
	}
	return nil
}
