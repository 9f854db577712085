package integration

import (
	"context"
	"sync"
	"testing"
	"time"

	"github.com/rcanopus/rcanopus/internal/devnet"
)

const (
	// aftermath is how long blocks are watched once the network commits again,
	// so that a second stall is not missed.
	aftermath = 5 * time.Second

	fullLoadTransactions = 30_000
	fullLoadWindow       = 256
)

// worst gathers the worst of each figure over a benchmark's iterations.
type worst map[string]float64

func (w worst) highest(unit string, value float64) { w[unit] = max(w[unit], value) }

func (w worst) lowest(unit string, value float64) {
	if old, seen := w[unit]; !seen || value < old {
		w[unit] = value
	}
}

// measure runs a scenario on fresh networks and reports its figures in place of ns/op.
func measure(b *testing.B, name string, scenario func(*testing.B, worst) *network) {
	b.Run(name, func(b *testing.B) {
		figures := worst{}
		for b.Loop() {
			must(b, scenario(b, figures).Stop())
		}
		b.ReportMetric(0, "ns/op")
		for unit, value := range figures {
			b.ReportMetric(value, unit)
		}
	})
}

// BenchmarkKill reports the longest gap between blocks at a surviving node:
// from the kill on, and then while the killed nodes return.
func BenchmarkKill(b *testing.B) {
	for _, fault := range faults {
		measure(b, fault.topology+"/"+fault.name, func(b *testing.B, figures worst) *network {
			o := prepareOutage(b, fault)
			witness := o.Nodes[0]
			if len(o.survivors) > 0 {
				witness = o.survivors[0]
			}
			figures.highest("gap-s", o.longestGap(witness, o.strike).Seconds())
			figures.highest("return-gap-s", o.longestGap(witness, o.mend).Seconds())
			o.verify()
			return o.network
		})
	}
}

// longestGap watches a node's blocks from just before an event until the aftermath has passed.
func (n *network) longestGap(node *devnet.Node, event func()) time.Duration {
	n.tb.Helper()
	from := n.height(node)
	ctx, cancel := context.WithCancel(n.ctx)
	defer cancel()
	var longest time.Duration
	var watching sync.WaitGroup
	last := time.Now()
	watching.Go(func() {
		// The error that ends the watch closes the last gap.
		for _, err := range n.conn(node).Headers(ctx, from) {
			now := time.Now()
			longest, last = max(longest, now.Sub(last)), now
			if err != nil && ctx.Err() == nil {
				n.fail(err)
			}
		}
	})
	event()
	time.Sleep(aftermath)
	cancel()
	watching.Wait()
	must(n.tb, context.Cause(n.ctx))
	return longest
}

// fullLoad sends as fast as nodes accept, and returns the transactions committed per second.
func (n *network) fullLoad(nodes []*devnet.Node) float64 {
	n.tb.Helper()
	streams := n.streamsAt(nodes, fullLoadTransactions)
	for _, stream := range streams {
		stream.Window = fullLoadWindow
	}
	began := time.Now()
	load := n.load(streams...)
	n.followWhole(load)
	elapsed := time.Since(began)
	must(n.tb, load.Wait())
	return fullLoadTransactions / elapsed.Seconds()
}

// BenchmarkCatchUp compares how fast killed nodes take in what they missed,
// from the start of their processes, with how fast the rest committed it.
func BenchmarkCatchUp(b *testing.B) {
	for _, fault := range []fault{followerOfEverySuperleaf, followingSuperleaf, lastGroup} {
		measure(b, fault.topology+"/"+fault.name, func(b *testing.B, figures worst) *network {
			o := prepareOutage(b, fault)
			o.strike()
			must(b, o.steady.Finish())
			commitRate := o.fullLoad(o.survivors)

			began := time.Now()
			for _, node := range o.victims {
				must(b, node.Start())
			}
			for _, node := range o.victims {
				o.awaitHeight(node, o.audit.Height())
			}
			catchUpRate := fullLoadTransactions / time.Since(began).Seconds()
			figures.lowest("commit-tx/s", commitRate)
			figures.lowest("catch-up-tx/s", catchUpRate)
			figures.lowest("catch-up/commit", catchUpRate/commitRate)

			o.start()
			o.commit(o.victims, len(o.victims))
			o.verify()
			return o.network
		})
	}
}

// BenchmarkFullLoad reports what full load sets off in a network with no fault.
// Elections and leader changes are summed over the nodes that saw them.
func BenchmarkFullLoad(b *testing.B) {
	for _, topology := range []string{"1x1x1", "1x1x3", "1x4x1", "1x4x3", "3x4x1", "2x4x3"} {
		measure(b, topology, func(b *testing.B, figures worst) *network {
			n := startNetwork(b, devnet.Options{Topology: topology})
			n.commit(n.Nodes, len(n.Nodes))
			n.checkLedgers()
			before, witnessBefore := n.totals(), n.metrics(n.Nodes[0])
			for _, name := range []string{"elections_total", "leader_changes_total", "cycles_total/assisted", "active_groups"} {
				if _, present := witnessBefore[name]; !present {
					b.Fatalf("the nodes have no metric %s, which would read as a clean run", name)
				}
			}
			exclusions := n.countExclusions(func() { figures.lowest("tx/s", n.fullLoad(n.Nodes)) })
			after, witnessAfter := n.totals(), n.metrics(n.Nodes[0])

			figures.highest("elections", after["elections_total"]-before["elections_total"])
			figures.highest("leader-changes", after["leader_changes_total"]-before["leader_changes_total"])
			figures.highest("assisted-cycles", witnessAfter["cycles_total/assisted"]-witnessBefore["cycles_total/assisted"])
			figures.highest("exclusions", exclusions)
			n.checkLedgers()
			return n
		})
	}
}

// countExclusions samples the active groups during work. An exclusion too brief
// to be sampled still shows as assisted cycles.
func (n *network) countExclusions(work func()) (exclusions float64) {
	const sampleInterval = 250 * time.Millisecond
	active := float64(len(n.topology().Groups))
	ctx, cancel := context.WithCancel(n.ctx)
	defer cancel()
	var sampling sync.WaitGroup
	sampling.Go(func() {
		for ; ctx.Err() == nil; time.Sleep(sampleInterval) {
			values, err := n.scrape(n.Nodes[0])
			if err != nil {
				n.fail(err)
				return
			}
			exclusions += max(0, active-values["active_groups"])
			active = values["active_groups"]
		}
	})
	work()
	cancel()
	sampling.Wait()
	return exclusions
}
