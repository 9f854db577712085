package integration

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/devnet"
	"github.com/rcanopus/rcanopus/internal/devnet/traffic"
)

const (
	// steadyRate is the transactions per second under which nodes are killed.
	steadyRate = 400
	// progressStep is how many more transactions of a stream show that it moves.
	progressStep = 10
)

// fault is a set of nodes to end with SIGKILL, all at once.
type fault struct {
	name, topology string
	victims        func(*network) []*devnet.Node
}

var (
	monitorOfEverySuperleaf  = fault{"monitor of every superleaf", "1x4x3", func(n *network) []*devnet.Node { return n.onePerSuperleaf(true) }}
	followerOfEverySuperleaf = fault{"follower of every superleaf", "1x4x3", func(n *network) []*devnet.Node { return n.onePerSuperleaf(false) }}
	leadingSuperleaf         = fault{"leading superleaf", "1x4x1", func(n *network) []*devnet.Node { return n.superleafOfFirstGroup(true) }}
	followingSuperleaf       = fault{"following superleaf", "1x4x1", func(n *network) []*devnet.Node { return n.superleafOfFirstGroup(false) }}
	firstGroup               = fault{"first group", "3x4x1", func(n *network) []*devnet.Node { return n.group("bg1") }}
	lastGroup                = fault{"last group", "3x4x1", func(n *network) []*devnet.Node { return n.group("bg3") }}
	everyProcess             = fault{"every process", "3x4x1", func(n *network) []*devnet.Node { return n.Nodes }}

	faults = []fault{monitorOfEverySuperleaf, followerOfEverySuperleaf, leadingSuperleaf, followingSuperleaf, firstGroup, lastGroup, everyProcess}
)

// BenchmarkKill makes the same checks, also after the faults that are left out here for time.
func TestKillLosesNothingAcknowledged(t *testing.T) {
	for _, fault := range []fault{monitorOfEverySuperleaf, leadingSuperleaf, followingSuperleaf, firstGroup, everyProcess} {
		t.Run(fault.name, func(t *testing.T) {
			o := prepareOutage(t, fault)
			o.strike()
			o.mend()
			o.verify()
		})
	}
}

// outage is a network under steady load, going through a fault.
type outage struct {
	*network
	steady             *traffic.Load
	victims, survivors []*devnet.Node
}

func prepareOutage(tb testing.TB, fault fault) *outage {
	tb.Helper()
	o := &outage{network: startNetwork(tb, devnet.Options{Topology: fault.topology})}
	o.steady = o.load(o.steadyStreams()...)
	o.followProgress(o.steady)
	o.victims = fault.victims(o.network)
	o.survivors = o.nodesWhere(func(node *devnet.Node) bool { return !slices.Contains(o.victims, node) })
	return o
}

// strike kills the victims, and returns once transactions sent after that are
// committed. If there is no survivor, it first restarts the network.
func (o *outage) strike() {
	o.tb.Helper()
	devnet.Kill(o.victims...)
	if running := o.running(); len(o.victims) == 0 || !slices.Equal(running, o.survivors) {
		o.tb.Fatalf("%d nodes run after %d of %d were killed", len(running), len(o.victims), len(o.Nodes))
	}
	if len(o.survivors) == 0 {
		o.start()
	}
	o.commit(o.running(), len(o.Nodes))
	o.awaitUnassistedCycles()
}

// mend restarts the victims, and returns once they have caught up and order again.
func (o *outage) mend() {
	o.tb.Helper()
	o.start()
	o.commit(o.victims, len(o.victims))
	o.awaitUnassistedCycles()
}

func (o *outage) verify() {
	o.tb.Helper()
	must(o.tb, o.steady.Finish())
	o.checkLedgers()
}

// awaitUnassistedCycles waits until just the groups that run are active, and need no help.
func (n *network) awaitUnassistedCycles() {
	n.tb.Helper()
	groups := map[string]bool{}
	for _, node := range n.running() {
		groups[node.Group] = true
	}
	witness := n.running()[0]
	n.awaitMetric(witness, "active_groups", func(active float64) bool { return int(active) == len(groups) })
	before := n.metrics(witness)["cycles_total/unassisted"]
	n.awaitMetric(witness, "cycles_total/unassisted", func(cycles float64) bool { return cycles > before })
}

// steadyStreams has an endless stream for each node, which moves on when its node fails.
func (n *network) steadyStreams() []*traffic.Stream {
	var streams []*traffic.Stream
	conns := n.client.Conns
	for i := range conns {
		streams = append(streams, &traffic.Stream{
			Conns:    slices.Concat(conns[i:], conns[:i]),
			Interval: time.Duration(len(conns)) * time.Second / steadyRate,
		})
	}
	return streams
}

// followProgress audits blocks until each stream has committed more than was acknowledged at the call.
func (n *network) followProgress(load *traffic.Load) {
	n.tb.Helper()
	goals := map[*traffic.Stream]int{}
	for _, stream := range load.Streams {
		goals[stream] = stream.Acknowledged() + progressStep
	}
	n.follow(func() bool {
		return !slices.ContainsFunc(load.Streams, func(stream *traffic.Stream) bool { return n.audit.Committed(stream) < goals[stream] })
	})
}

func (n *network) topology() *topology.Topology {
	n.tb.Helper()
	current, err := topology.FromConfig(n.audit.Config())
	must(n.tb, err)
	return current
}

func (n *network) nodesOf(superleaf *topology.Superleaf) []*devnet.Node {
	return n.nodesWhere(func(node *devnet.Node) bool {
		return node.Group == superleaf.Group.Name && node.Superleaf == superleaf.Name
	})
}

func (n *network) group(name string) []*devnet.Node {
	return n.nodesWhere(func(node *devnet.Node) bool { return node.Group == name })
}

// onePerSuperleaf picks the monitor of each superleaf, or else one of its other nodes.
func (n *network) onePerSuperleaf(monitor bool) (picked []*devnet.Node) {
	n.tb.Helper()
	for _, superleaf := range n.topology().Superleaves() {
		await(n.ctx, n.tb, func() error {
			byRole := map[bool][]*devnet.Node{}
			for _, node := range n.nodesOf(superleaf) {
				isMonitor := n.metrics(node)["is_monitor"] == 1
				byRole[isMonitor] = append(byRole[isMonitor], node)
			}
			if len(byRole[true]) != 1 {
				return fmt.Errorf("superleaf %s has %d monitors", superleaf.Name, len(byRole[true]))
			}
			picked = append(picked, byRole[monitor][0])
			return nil
		})
	}
	return picked
}

// superleafOfFirstGroup picks the nodes of the group's leader, or else of another superleaf.
func (n *network) superleafOfFirstGroup(leader bool) []*devnet.Node {
	n.tb.Helper()
	superleaves := n.topology().Groups[0].Superleaves
	index := -1
	n.awaitMetric(n.onePerSuperleaf(true)[0], "group_leader", func(id float64) bool {
		index = slices.IndexFunc(superleaves, func(superleaf *topology.Superleaf) bool { return float64(superleaf.ID) == id })
		return index >= 0
	})
	if !leader {
		index = (index + 1) % len(superleaves)
	}
	return n.nodesOf(superleaves[index])
}
