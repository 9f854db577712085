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
					t.Logf("to run the same plan again: go test ./consensus/internal/sim -run TestSeeds -seed %d", seed)
				}
			}()
			simulateCold(t, nodes, tuning, func(c *cluster) {
				c.logf("seed %d: superleaves %v, tuning %+v", seed, nodes, tuning)
				newPlan(c, rng).play()
			})
		})
	}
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
