package superleaf

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hyperledger/fabric-lib-go/common/flogging"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"github.com/rcanopus/rcanopus/consensus/internal/transport"
	"github.com/rcanopus/rcanopus/internal/vfs/memfs"
)

const testDir = "superleaf"

// cluster is a superleaf under fake time. Only the test's goroutine uses it.
type cluster struct {
	t       *testing.T
	rng     *rand.Rand
	net     *network
	checker *checker
	journal journal
	// nodes, snapshotBytes and ballast hold for the nodes that start from now on.
	nodes         []nodeID
	snapshotBytes int
	ballast       []byte
	hosts         map[nodeID]*host
	entries       int
}

// host is one node's computer. Its log is nil while it is down.
type host struct {
	disk    *memfs.FS
	joining bool
	former  []nodeID
	log     *Log
	machine *machine
	dead    *atomic.Bool
}

// journal collects what the nodes log, for a test that fails.
type journal struct {
	mutex sync.Mutex
	text  strings.Builder
}

func (j *journal) Write(line []byte) (int, error) {
	j.mutex.Lock()
	defer j.mutex.Unlock()
	if bytes.Contains(line, []byte("did not close cleanly")) {
		return len(line), nil // Every crash says so.
	}
	return fmt.Fprintf(&j.text, "%s %s", time.Now().Format("04:05.000"), line)
}

func (j *journal) String() string {
	j.mutex.Lock()
	defer j.mutex.Unlock()
	return j.text.String()
}

func (j *journal) logger(name string) *flogging.FabricLogger {
	format := zapcore.NewConsoleEncoder(zapcore.EncoderConfig{NameKey: "name", MessageKey: "message"})
	return flogging.NewFabricLogger(zap.New(zapcore.NewCore(format, zapcore.AddSync(j), zap.InfoLevel)).Named(name))
}

// simulate runs a test with a cluster whose nodes are all down. Package synctest
// fails it if a goroutine is left at the end.
func simulate(t *testing.T, size int, seed uint64, test func(c *cluster)) {
	synctest.Test(t, func(t *testing.T) {
		c := &cluster{
			t: t, rng: rand.New(rand.NewPCG(seed, 0)), net: newNetwork(seed), checker: newChecker(t.Errorf), hosts: map[nodeID]*host{},
		}
		for id := range nodeID(size) {
			c.nodes = append(c.nodes, id+1)
		}
		defer c.close()
		test(c)
	})
}

func forSizes(t *testing.T, sizes []int, test func(c *cluster)) {
	for _, size := range sizes {
		t.Run(fmt.Sprint(size), func(t *testing.T) { simulate(t, size, 0, test) })
	}
}

func (c *cluster) close() {
	for id, h := range c.hosts {
		if c.t.Failed() && h.log != nil {
			c.t.Logf("node %d: %+v, machine %+v", id, h.log.Status(), h.machine.state())
		}
		c.stop(id)
	}
	c.net.close()
	if c.t.Failed() {
		c.t.Log("\n" + c.journal.String())
	}
}

func (c *cluster) note(format string, args ...any) {
	_, _ = fmt.Fprintf(&c.journal, "-- "+format+"\n", args...)
}

func (c *cluster) host(id nodeID) *host {
	if c.hosts[id] == nil {
		c.hosts[id] = &host{disk: memfs.New()}
	}
	return c.hosts[id]
}

func (c *cluster) status(id nodeID) Status { return c.host(id).log.Status() }

func (c *cluster) open(id nodeID) (err error) {
	h, dead := c.host(id), &atomic.Bool{}
	h.machine, h.dead = &machine{id: id, checker: c.checker, ballast: c.ballast}, dead
	h.log, err = Open(Config{
		Self: id, Nodes: c.nodes, Joining: h.joining, Former: h.former, FS: h.disk, Dir: testDir, Machine: h.machine,
		Logger: c.journal.logger(fmt.Sprint(id)), SnapshotBytes: c.snapshotBytes,
		Send: func(to nodeID, class transport.Class, parts ...[]byte) bool {
			return dead.Load() || c.net.send(route{from: id, to: to, class: class}, parts)
		},
	})
	c.net.attach(id, h.log)
	return err
}

func (c *cluster) start(ids ...nodeID) {
	c.t.Helper()
	for _, id := range ids {
		if err := c.open(id); err != nil {
			c.t.Fatalf("node %d does not open: %v", id, err)
		}
	}
}

// boot starts all nodes, and returns their monitor once all vote.
func (c *cluster) boot() nodeID {
	c.t.Helper()
	c.start(c.nodes...)
	c.converge()
	return c.monitor()
}

func (c *cluster) stop(ids ...nodeID) {
	for _, id := range ids {
		if h := c.host(id); h.log != nil {
			c.net.attach(id, nil)
			h.log.Close()
			h.log = nil
		}
	}
}

// crash cuts the power of some nodes at the same instant.
func (c *cluster) crash(ids ...nodeID) {
	for _, id := range ids {
		h := c.host(id)
		h.disk = h.disk.Crash(c.rng)
		if h.log != nil {
			h.dead.Store(true)
		}
	}
	c.stop(ids...)
}

func (c *cluster) wipe(ids ...nodeID) {
	c.crash(ids...)
	for _, id := range ids {
		c.host(id).disk = memfs.New()
	}
}

func (c *cluster) up() []nodeID {
	return slices.DeleteFunc(slices.Clone(c.nodes), func(id nodeID) bool { return c.host(id).log == nil })
}

func (c *cluster) others(id nodeID) []nodeID {
	return slices.DeleteFunc(slices.Clone(c.nodes), func(other nodeID) bool { return other == id })
}

// await lets fake time pass until a condition holds, and returns how much did.
func (c *cluster) await(what string, holds func() bool) time.Duration {
	c.t.Helper()
	start := time.Now()
	for synctest.Wait(); !holds(); synctest.Wait() {
		if time.Since(start) > 3*time.Minute {
			c.t.Fatalf("waited in vain for %s", what)
		}
		time.Sleep(max(latency, time.Since(start)/50))
	}
	return time.Since(start)
}

// monitorAmong returns the node whose Machine was told that it is the monitor in the highest term, or 0.
func (c *cluster) monitorAmong(ids []nodeID) (monitor nodeID) {
	var term uint64
	for _, id := range ids {
		if h := c.host(id); h.log != nil {
			if role := h.machine.state().role; role.Monitor && role.Term > term {
				monitor, term = id, role.Term
			}
		}
	}
	return monitor
}

func (c *cluster) monitor() nodeID {
	c.t.Helper()
	c.await("a monitor", func() bool { return c.monitorAmong(c.nodes) != 0 })
	return c.monitorAmong(c.nodes)
}

// entry makes an entry unlike any other, of 16 bytes or more.
func (c *cluster) entry(size int) []byte {
	c.entries++
	return append(fmt.Appendf(nil, "entry %010d", c.entries), bytes.Repeat([]byte{byte(c.entries)}, max(0, size-16))...)
}

// offer has a node propose an entry as the monitor.
func (c *cluster) offer(monitor nodeID, size int) []byte {
	c.t.Helper()
	entry, h := c.entry(size), c.host(monitor)
	if !h.log.ProposeAs(h.machine.state().role.Term, entry) {
		c.t.Fatalf("node %d refuses to propose as the monitor", monitor)
	}
	return entry
}

// commit has the monitor append entries, one after the other.
func (c *cluster) commit(count, size int) {
	c.t.Helper()
	monitor := c.monitor()
	for range count {
		entry := c.offer(monitor, size)
		c.await("an entry to commit", func() bool { return c.checker.place(entry) != 0 })
	}
}

func (c *cluster) applied(id nodeID) uint32 { return c.host(id).machine.state().digest.count }

// converge waits until the nodes that are up have one monitor and all of its
// birth's history, and, if that is all of them, until all vote.
func (c *cluster) converge() {
	c.t.Helper()
	c.await("the nodes to agree", func() bool {
		monitor, up := c.monitorAmong(c.nodes), c.up()
		if monitor == 0 {
			return false
		}
		lead := c.status(monitor)
		length, _ := c.checker.extent(lead.Birth)
		return !slices.ContainsFunc(up, func(id nodeID) bool {
			status, state := c.status(id), c.host(id).machine.state()
			return state.birth != lead.Birth || state.role.Leader != monitor || state.digest.count != length ||
				status.Applied != lead.Committed || (len(up) == len(c.nodes) && !status.Settled)
		})
	})
}

// expect converges, and checks how many entries every node then has.
func (c *cluster) expect(count uint32) {
	c.t.Helper()
	c.await(fmt.Sprint(count, " entries"), func() bool {
		return slices.ContainsFunc(c.up(), func(id nodeID) bool { return c.applied(id) >= count })
	})
	c.converge()
	if got := c.applied(c.monitor()); got != count {
		c.t.Fatalf("the nodes have %d entries, want %d", got, count)
	}
}

func (c *cluster) failure(id nodeID) error {
	c.t.Helper()
	failed := c.host(id).log.Failed()
	c.await("a failure", func() bool { return len(failed) > 0 })
	return <-failed
}
