package main

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/rcanopus/rcanopus/integration/internal/relay"
	"github.com/rcanopus/rcanopus/internal/bench"
)

var regions = &relay.Shape{RoundTrip: 100 * time.Millisecond, BitsPerSecond: 50e6}

// measure is one row of a comparison.
type measure struct {
	name string
	of   func(figures) float64
}

var (
	cpu           = measure{"CPU per tx, µs", func(f figures) float64 { return f.cpu }}
	throughput    = measure{"tx/s", func(f figures) float64 { return f.Throughput() }}
	median        = measure{"median latency, ms", func(f figures) float64 { return f.milliseconds(50) }}
	tail          = measure{"99% latency, ms", func(f figures) float64 { return f.milliseconds(99) }}
	idleMemory    = measure{"idle memory, MiB", func(f figures) float64 { return f.restMemory }}
	peakMemory    = measure{"peak memory, MiB", func(f figures) float64 { return f.peakMemory }}
	betweenGroups = measure{"bytes between groups per tx", func(f figures) float64 { return f.betweenGroups }}
	egress        = measure{"busiest node's egress, copies", func(f figures) float64 { return f.copies }}
)

// comparison is one topology under RCanopus and under a stock rival.
type comparison struct {
	topology string
	rival    system
	shape    *relay.Shape
	rate     float64
	// ours and theirs count transactions, so that both runs take about as long.
	ours, theirs int
	measures     []measure
}

func targets() []experiment {
	costs := []measure{cpu, throughput, idleMemory, peakMemory}
	return []experiment{
		{"targets/cpu/4x4x1", comparison{"4x4x1", stockBFT, nil, 0, 40_000, 3_000, costs}.run},
		{"targets/cpu/1x4x1", comparison{"1x4x1", stockBFT, nil, 0, 60_000, 15_000, costs}.run},
		{"targets/cpu/1x1x3", comparison{"1x1x3", stockRaft, nil, 0, 80_000, 40_000, costs}.run},
		{"targets/regions", comparison{"4x4x1", stockBFT, regions, 0, 40_000, 2_500, []measure{throughput, betweenGroups, egress, peakMemory}}.run},
		{"targets/latency/1x4x1", comparison{"1x4x1", stockBFT, nil, 50, 400, 400, []measure{median, tail}}.run},
		{"targets/latency/regions", comparison{"4x4x1", stockBFT, regions, 50, 400, 400, []measure{median, tail}}.run},
	}
}

// run alternates between the two, so that a change in the machine's speed meets both.
func (c comparison) run(ctx context.Context, l *lab) error {
	results := map[system][]figures{}
	for range l.runs {
		for _, side := range []struct {
			system
			transactions int
		}{{rcanopus, c.ours}, {c.rival, c.theirs}} {
			if l.programOf(side.system) == "" {
				continue
			}
			f, err := l.measureFresh(ctx, setting{side.system, c.topology, c.shape}, bench.Load{Transactions: side.transactions, Rate: c.rate})
			if err != nil {
				return err
			}
			results[side.system] = append(results[side.system], f)
		}
	}
	printHeader(c.topology, string(rcanopus), string(c.rival), "stock ÷ ours")
	for _, m := range c.measures {
		ours, oursText := m.summarise(results[rcanopus])
		if l.stock == "" {
			printRow(m.name, oursText, "not run", "")
			continue
		}
		theirs, theirsText := m.summarise(results[c.rival])
		printRow(m.name, oursText, theirsText, number(theirs/ours))
	}
	return nil
}

// summarise returns the median of the runs, and a text with their range too.
func (m measure) summarise(runs []figures) (float64, string) {
	var values []float64
	for _, f := range runs {
		values = append(values, m.of(f))
	}
	slices.Sort(values)
	last := len(values) - 1
	middle := (values[last/2] + values[len(values)/2]) / 2
	if last == 0 {
		return middle, number(middle)
	}
	return middle, fmt.Sprintf("%s (%s–%s)", number(middle), number(values[0]), number(values[last]))
}
