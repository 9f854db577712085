package main

import (
	"context"
	"fmt"
	"path/filepath"

	"github.com/rcanopus/rcanopus/internal/bench"
)

var curves = []experiment{{"curves/load", latencyAgainstLoad}, {"curves/nodes", throughputAgainstNodes}}

// latencyAgainstLoad raises the rate until a network no longer keeps up.
func latencyAgainstLoad(ctx context.Context, l *lab) error {
	const seconds, keepsUp = 4, 0.75
	p := plot{
		title: "Median latency against load", x: axis{label: "offered load, tx/s", logarithmic: true}, y: axis{label: "median latency, ms", logarithmic: true},
	}
	printHeader("Network", "offered tx/s", throughput.name, median.name, tail.name)
	for _, s := range []setting{{rcanopus, "1x4x1", nil}, {stockBFT, "1x4x1", nil}, {rcanopus, "4x4x1", regions}, {stockBFT, "4x4x1", regions}} {
		if l.programOf(s.system) == "" {
			continue
		}
		line := series{name: s.String(), stock: s.system != rcanopus, dashed: s.shape != nil}
		err := l.with(ctx, s, func(n *network) error {
			line.points = nil
			for _, rate := range []float64{50, 100, 200, 500, 1000, 2000, 4000, 8000} {
				f, err := n.measure(ctx, bench.Load{Transactions: int(seconds * rate), Rate: rate})
				if err != nil {
					return err
				}
				printRow(s.String(), number(rate), number(f.Throughput()), number(median.of(f)), number(tail.of(f)))
				if line.points = append(line.points, point{rate, median.of(f)}); f.Throughput() < keepsUp*rate {
					break
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
		p.series = append(p.series, line)
	}
	return p.write(filepath.Join(l.plots, "latency-against-load.svg"))
}

// throughputAgainstNodes adds groups of four.
func throughputAgainstNodes(ctx context.Context, l *lab) error {
	const groupNodes = 4
	p := plot{title: "Throughput against nodes, all on one machine", x: axis{label: "nodes"}, y: axis{label: "tx/s", logarithmic: true}}
	p.series = []series{{name: string(rcanopus)}}
	if l.stock != "" {
		p.series = append(p.series, series{name: string(stockBFT), stock: true})
	}
	printHeader("Network", throughput.name, cpu.name)
	for groups := 1; groups <= 4; groups++ {
		for i, line := range p.series {
			s, transactions := setting{system(line.name), fmt.Sprintf("%dx%dx1", groups, groupNodes), nil}, 25_000
			if line.stock {
				transactions = 12_000 / groups
			}
			f, err := l.measureFresh(ctx, s, bench.Load{Transactions: transactions})
			if err != nil {
				return err
			}
			printRow(s.String(), number(f.Throughput()), number(f.cpu))
			p.series[i].points = append(line.points, point{float64(groups * groupNodes), f.Throughput()})
		}
	}
	return p.write(filepath.Join(l.plots, "throughput-against-nodes.svg"))
}
