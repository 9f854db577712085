package sim

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/rcanopus/rcanopus/consensus/topology"
)

var (
	seedCount = flag.Uint64("seeds", 0, "how many seeds TestSeeds runs (default 100, or 15 with -short)")
	firstSeed = flag.Uint64("first", 1, "the first of them")
	oneSeed   = flag.Uint64("seed", 0, "run this seed alone, and print its whole trace")
)

func TestSeeds(t *testing.T) {
	first, count := *firstSeed, *seedCount
	switch {
	case *oneSeed != 0:
		first, count = *oneSeed, 1
	case count == 0 && testing.Short():
		count = 15
	case count == 0:
		count = 100
	}
	for seed := first; seed < first+count; seed++ {
		t.Run(fmt.Sprintf("seed=%d", seed), func(t *testing.T) {
			rng := rand.New(rand.NewPCG(seed, 0))
			nodes, tuning := weighted(rng, shapes), weighted(rng, tunings())
			defer func() {
				if t.Failed() {
					t.Logf("to run the same plan again: make replay SEED=%d", seed)
				}
			}()
			peers := weighted(rng, []choice[string]{{7, topology.PeerProtocolRaft}, {1, topology.PeerProtocolBFT}})
			protocol := weighted(rng, []choice[topology.Protocol]{{1, topology.Protocol1}, {3, topology.Protocol2}})
			var rosters []roster
			if rng.IntN(5) == 0 {
				changing := weighted(rng, changingShapes)
				nodes, rosters = changing.nodes, changing.epochs
			}
			var changes []*topology.Topology
			prepare := func() *fixture {
				f := fixtureWith(nodes, tuning, peers, protocol)
				if rosters != nil {
					for _, next := range rosters[1:] {
						changes = append(changes, f.part(next, pick(rng, []topology.Tuning{tuning, weighted(rng, tunings())})))
					}
					f = f.foundedBy(rosters[0])
				} else if len(nodes) > 3 && rng.IntN(2) == 0 {
					f = f.placed("eu/west", "eu/east", "us", "us")
				}
				if protocol == topology.Protocol1 && rng.IntN(5) < 2 {
					changes = withUpgrade(f.founders, changes)
				}
				return f
			}
			simulateWith(t, prepare, func(c *cluster) {
				c.logf("seed %d: superleaves %v, members %v, tuning %+v, protocol %d, peer protocol %s", seed, nodes, rosters, tuning, protocol, peers)
				newPlan(c, rng, changes).play()
			})
		})
	}
}

// withUpgrade puts an upgrade to protocol 2 before the other changes.
func withUpgrade(founders *topology.Topology, changes []*topology.Topology) (all []*topology.Topology) {
	for _, members := range append([]*topology.Topology{founders}, changes...) {
		all = append(all, upgraded(members))
	}
	return all
}

type changingShape struct {
	nodes  shape
	epochs []roster
}

// Only the last change removes anyone: a leaver has until the next one to hand on what it holds.
var changingShapes = []choice[changingShape]{
	{3, changingShape{grid("1x1x3"), []roster{{1}, {1, 2}, {1, 2, 3}}}},
	{2, changingShape{grid("1x1x3"), []roster{{1}, {1, 2, 3}, {2, 3}}}},
	{2, changingShape{grid("1x1x2"), []roster{{1}, {2}}}},
	{3, changingShape{grid("1x1x4"), []roster{{1, 2, 3}, {2, 3, 4}}}},
	{3, changingShape{grid("1x4x1"), []roster{{1}, upTo(4)}}},
	{2, changingShape{grid("1x4x1"), []roster{upTo(4), {4}}}},
	{6, changingShape{grid("1x5x1"), []roster{upTo(4), {2, 3, 4, 5}}}},
	{3, changingShape{grid("1x5x1"), []roster{upTo(4), upTo(5), {1, 3, 4, 5}}}},
	{3, changingShape{shape{{3, 1, 1, 1}}, []roster{{1, 4, 5, 6}, upTo(6)}}},
	{3, changingShape{shape{{1, 2, 1, 1}}, []roster{{1, 2, 4, 5}, {1, 3, 4, 5}}}},
	{3, changingShape{shape{{1, 4, 1, 1}}, []roster{upTo(7), upTo(7).without(5)}}},
	{1, changingShape{shape{{1, 1, 1, 4}, {1}, {1}}, []roster{upTo(9).without(7), upTo(9).without(4)}}},
	{4, changingShape{grid("4x1x1"), []roster{{1}, upTo(3), upTo(4)}}},
	{4, changingShape{grid("4x1x1"), []roster{upTo(4), {2, 3, 4}}}},
	{2, changingShape{grid("4x1x1"), []roster{upTo(3), {3, 4}}}},
	{2, changingShape{shape{{1, 1, 1, 1}, {1}, {1}}, []roster{upTo(4), upTo(6), upTo(5)}}},
}

type choice[T any] struct {
	weight int
	value  T
}

func weighted[T any](rng *rand.Rand, choices []choice[T]) T {
	total := 0
	for _, c := range choices {
		total += c.weight
	}
	at, left := 0, rng.IntN(total)
	for ; left >= choices[at].weight; at++ {
		left -= choices[at].weight
	}
	return choices[at].value
}

// shapes are mostly small: a run costs about the square of its nodes.
var shapes = []choice[shape]{
	{4, grid("1x1x1")},
	{14, grid("1x1x3")},
	{2, grid("1x1x5")},
	{50, grid("1x4x1")},
	{10, shape{{3, 1, 1, 1}}},
	{2, grid("1x5x1")},
	{2, grid("1x7x1")},
	{6, grid("2x1x1")},
	{12, shape{{1, 1, 1, 1}, {1}}},
	{14, grid("3x1x1")},
	{6, shape{{3}, {1}, {1}}},
	{20, shape{{1, 1, 1, 1}, {1}, {1}}},
	{34, grid("4x1x1")},
	{6, shape{{1}, {3}, {1}, {1}}},
	{6, shape{{1}, {1}, {1, 1, 1, 1}, {1}}},
	{4, grid("5x1x1")},
	{2, grid("2x4x1")},
	{1, grid("1x4x3")},
	{4, grid("3x4x1")},
	{1, grid("4x4x1")},
	{6, shape{{3, 1, 1, 1}, {1}, {3}}},
	{2, shape{{1, 1, 1, 3}, {3}}},
	{1, grid("2x4x3")},
	{1, grid("3x4x3")},
}

func tunings() []choice[topology.Tuning] {
	vary := func(change func(*topology.Tuning)) topology.Tuning {
		tuning := brisk()
		change(&tuning)
		return tuning
	}
	return []choice[topology.Tuning]{
		{1, topology.DefaultTuning()},
		{2, brisk()},
		{2, vary(func(t *topology.Tuning) {
			t.PipelineDepth, t.ExcludeAfter, t.ReportTimeout = 1, 1, 300*time.Millisecond
		})},
		{2, vary(func(t *topology.Tuning) {
			t.PipelineDepth, t.ExcludeAfter, t.BatchInterval, t.Replication = 2, 2, 0, topology.ReplicationAll
			t.ReportTimeout, t.LeaderTimeout = 500*time.Millisecond, 500*time.Millisecond
		})},
		{1, vary(func(t *topology.Tuning) {
			t.PipelineDepth, t.BatchInterval, t.PendingBytes = 8, 100*time.Millisecond, 4<<10
		})},
	}
}
