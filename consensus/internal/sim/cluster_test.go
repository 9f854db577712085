package sim

import (
	"context"
	"fmt"
	"hash/fnv"
	"math/rand/v2"
	"runtime/debug"
	"runtime/pprof"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/cryptotest"
	"testing/synctest"
	"time"

	"github.com/rcanopus/rcanopus/consensus/internal/simnet"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

const (
	// patience is the simulated time in which whatever must happen has to.
	patience = 2 * time.Minute
	// frozenAfter is real time. A goroutine that waits for a mutex stops the
	// simulated clock, so a deadlock shows as a run that never ends.
	frozenAfter = 4 * time.Minute
)

// cluster is one simulated network. Only the test's own goroutine starts and
// stops processes; nodes reach it through the checkers and the traffic rule.
type cluster struct {
	t *testing.T
	*fixture
	net    *simnet.Net
	trace  *trace
	notary *notary
	// all has one process per node, in the topology's order, and then any twins.
	all processes
	// background counts the rig's goroutines, which end with ctx.
	background sync.WaitGroup
	ctx        context.Context

	mu        sync.Mutex
	rng       *rand.Rand
	failures  []string
	endpoints map[string]*process
	filters   []*filter
	workload
	reads   []*read
	ticks   int64
	history history
	audit   audit
}

// simulate runs a scenario on a network that is up and has committed nothing.
// It then ends all faults but the Byzantine ones, and demands progress.
func simulate(t *testing.T, nodes shape, tuning topology.Tuning, scenario func(*cluster)) {
	t.Helper()
	simulateCold(t, nodes, tuning, func(c *cluster) { c.play(scenario) })
}

func (c *cluster) play(scenario func(*cluster)) {
	c.all.start()
	c.awaitReady(c.consenters())
	scenario(c)
	c.endFaults()
	c.checkProgress()
}

// simulateCold leaves it to the scenario to start the processes and to demand progress.
func simulateCold(t *testing.T, nodes shape, tuning topology.Tuning, scenario func(*cluster)) {
	t.Helper()
	simulateWith(t, func() *fixture { return fixtureFor(nodes, tuning) }, scenario)
}

func simulateWith(t *testing.T, prepare func() *fixture, scenario func(*cluster)) {
	t.Helper()
	watchdog := time.AfterFunc(frozenAfter, func() {
		debug.SetTraceback("all")
		panic(t.Name() + " is frozen or spins")
	})
	defer watchdog.Stop()
	cryptotest.SetGlobalRandom(t, seedOf(t))
	seedRuntime(seedOf(t))
	pprof.Do(context.Background(), pprof.Labels("test", t.Name()), func(context.Context) {
		synctest.Test(t, func(t *testing.T) {
			ctx, cancel := context.WithCancel(context.Background())
			c := newCluster(ctx, t, prepare())
			defer c.shutDown(cancel)
			scenario(c)
		})
	})
}

// seedOf makes a test's name decide its run.
func seedOf(t *testing.T) uint64 {
	name := fnv.New64a()
	name.Write([]byte(t.Name()))
	return name.Sum64()
}

func newCluster(ctx context.Context, t *testing.T, f *fixture) *cluster {
	c := &cluster{
		t: t, fixture: f, ctx: ctx, net: simnet.New(seedOf(t)), rng: rand.New(rand.NewPCG(seedOf(t), 0)),
		trace: newTrace(t), notary: &notary{good: map[string]signed{}}, endpoints: map[string]*process{},
		workload: newWorkload(), history: newHistory(f), audit: newAudit(),
	}
	for i, member := range f.Topology.Nodes() {
		c.addProcess(member.Name, member, notarised{f.Nodes[i].Signer, c.notary})
	}
	c.net.SetRule(c.rule)
	return c
}

func (c *cluster) shutDown(cancel context.CancelFunc) {
	c.mu.Lock()
	failures := slices.Clone(c.failures)
	c.mu.Unlock()
	for _, failure := range failures {
		c.t.Error(failure)
	}
	c.trace.end(c.t, c.describe())
	cancel()
	for _, p := range c.all {
		p.halt()
	}
	c.net.Close()
	c.background.Wait()
	// Time stops when the test returns, and a replaced SmartBFT replica may still wait for a timer.
	time.Sleep(time.Minute)
}

func (c *cluster) describe() string {
	var out strings.Builder
	for _, p := range c.all {
		if p.up() {
			fmt.Fprintf(&out, "%s: %+v\n", p.name, p.status())
		} else {
			fmt.Fprintf(&out, "%s: down\n", p.name)
		}
	}
	return out.String()
}

func (c *cluster) logf(format string, args ...any) {
	c.trace.add(rigSource, fmt.Sprintf(format, args...))
}

// violatedLocked records a checker's finding, from any goroutine. The test ends at its next wait.
func (c *cluster) violatedLocked(checker, format string, args ...any) {
	const most = 5
	if len(c.failures) < most {
		failure := fmt.Sprintf("[%s] %s", checker, fmt.Sprintf(format, args...))
		c.failures = append(c.failures, failure)
		c.logf("FAILURE %s", failure)
	}
}

// fail records a finding and ends the test.
func (c *cluster) fail(checker, format string, args ...any) {
	c.mu.Lock()
	c.violatedLocked(checker, format, args...)
	c.mu.Unlock()
	c.t.FailNow()
}

// require ends the test unless a scenario's own claim holds.
func (c *cluster) require(holds bool, format string, args ...any) {
	if !holds {
		c.fail("scenario", format, args...)
	}
}

// run lets simulated time pass.
func (c *cluster) run(duration time.Duration) {
	const step = 500 * time.Millisecond
	for ; duration > 0; duration -= step {
		time.Sleep(min(duration, step))
		c.checkBounds()
		c.checkHealth()
		c.mu.Lock()
		failed := len(c.failures) > 0
		c.mu.Unlock()
		if failed {
			c.t.FailNow()
		}
	}
}

// await lets time pass until a condition holds.
func (c *cluster) await(what string, holds func() bool) {
	deadline := time.Now().Add(patience)
	for step := 5 * time.Millisecond; !holds(); step = min(2*step, 100*time.Millisecond) {
		if time.Now().After(deadline) {
			c.fail("progress", "waited %v until %s", patience, what)
		}
		c.run(step)
	}
}

// awaitAll waits until a condition holds of each process at once.
func (c *cluster) awaitAll(ps processes, what string, holds func(*process) bool) {
	c.await(fmt.Sprintf("%s on %v", what, ps), func() bool { return len(ps.where(holds)) == len(ps) })
}

func (c *cluster) awaitReady(ps processes) {
	c.awaitAll(ps, "ordering is possible", func(p *process) bool {
		status := p.status()
		return status.Readiness.Admits && p.life.chain.WaitReady() == nil
	})
}

// awaitTrouble waits until the processes all say that they cannot order.
func (c *cluster) awaitTrouble(ps processes) {
	c.awaitAll(ps, "trouble is reported", func(p *process) bool { return p.life.chain.WaitReady() != nil })
}

// endFaults heals the network and the disks and starts what is down. Byzantine processes stay so.
func (c *cluster) endFaults() {
	c.logf("faults end")
	c.mu.Lock()
	c.filters = slices.DeleteFunc(c.filters, func(f *filter) bool { return !f.byzantine })
	c.history.minorities = nil
	c.mu.Unlock()
	for _, p := range c.all {
		p.mendDisk()
	}
	c.all.start()
}

func (c *cluster) group(id topology.GroupID) processes {
	return c.all.where(func(p *process) bool { return p.Superleaf.Group.ID == id })
}

// superleaf takes an ID; IDs count from 1 across the groups.
func (c *cluster) superleaf(id topology.SuperleafID) processes {
	return c.all.where(func(p *process) bool { return p.Superleaf.ID == id })
}

func (c *cluster) node(id topology.NodeID) *process {
	return c.all.where(func(p *process) bool { return p.ID == id })[0]
}

// honest leaves out those that are no members.
func (c *cluster) honest() processes {
	return c.consenters().where(func(p *process) bool { return !p.byzantine.Load() })
}

// monitor waits until one of the processes is a monitor, and returns the first.
func (c *cluster) monitor(ps processes) *process {
	var monitors processes
	c.await(fmt.Sprintf("one of %v is a monitor", ps), func() bool {
		monitors = ps.where(func(p *process) bool { return p.up() && p.status().Monitor })
		return len(monitors) > 0
	})
	return monitors[0]
}

// leader returns the superleaf that leads the group of the processes, as their first monitor sees it.
func (c *cluster) leader(ps processes) (leader topology.SuperleafID) {
	c.await("the group has a leader", func() bool {
		leader = c.monitor(ps).status().Group.Leader
		return leader != 0
	})
	return leader
}
