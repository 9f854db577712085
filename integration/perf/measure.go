package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/rcanopus/rcanopus/internal/bench"
)

// figures is what one load on one network gave.
type figures struct {
	*bench.Result
	// cpu is the microseconds per transaction, summed over the orderers.
	cpu float64
	// restMemory and peakMemory are the MiB of the largest node, before the load and at most in its life.
	restMemory, peakMemory float64
	// With the relay: the bytes per transaction between groups, and the copies of each that the busiest node sent.
	betweenGroups, copies float64
}

func (f figures) milliseconds(percentile int) float64 { return f.Latency(percentile).Seconds() * 1000 }

func (n *network) sign(ctx context.Context, load bench.Load) (*bench.Workload, error) {
	load.Size, load.Streams = cmp.Or(load.Size, bench.UsualBytes), cmp.Or(load.Streams, usualStreams)
	return bench.Prepare(ctx, n.conns[0].Signer, n.Manifest.Channel, load)
}

// measure counts costs from the first transaction until every orderer has the last block.
func (n *network) measure(ctx context.Context, load bench.Load) (f figures, err error) {
	load.Transactions = max(1, int(float64(load.Transactions)*n.lab.length))
	workload, err := n.sign(ctx, load)
	if err != nil {
		return f, err
	}
	if f.restMemory, err = n.memory(residentNow); err != nil {
		return f, err
	}
	if n.relay != nil {
		n.relay.Take()
	}
	profiling := n.profile(ctx)
	before, beforeErr := n.cpuTime()
	f.Result, err = workload.Run(ctx, n.service)
	after, afterErr := n.cpuTime()
	if err := errors.Join(err, beforeErr, afterErr); err != nil {
		return f, err
	}
	f.cpu = float64((after - before).Microseconds()) / float64(f.Transactions)
	if n.relay != nil {
		traffic := n.relay.Take()
		f.betweenGroups, f.copies = float64(traffic.BetweenGroups)/float64(f.Transactions), float64(slices.Max(traffic.Egress))/float64(f.Bytes)
	}
	f.peakMemory, err = n.memory(residentPeak)
	fmt.Fprintf(os.Stderr, "%v: %d tx in %d blocks, %.0f tx/s, median %.1f ms, %.0f µs/tx, %.0f to %.0f MiB, %d refusals\n",
		n.setting, f.Transactions, f.Blocks, f.Throughput(), f.milliseconds(50), f.cpu, f.restMemory, f.peakMemory, f.Refusals)
	return f, errors.Join(err, profiling.Wait())
}

// measureFresh runs one load on a network of its own.
func (l *lab) measureFresh(ctx context.Context, s setting, load bench.Load) (f figures, err error) {
	err = l.with(ctx, s, func(n *network) (err error) {
		f, err = n.measure(ctx, load)
		return err
	})
	return f, err
}

func (n *network) cpuTime() (sum time.Duration, err error) {
	for _, node := range n.Nodes {
		spent, err := cpuTime(node.PID())
		if err != nil {
			return 0, fmt.Errorf("node %s is not running: %w", node.Name, err)
		}
		sum += spent
	}
	return sum, nil
}

func (n *network) memory(field string) (largest float64, err error) {
	for _, node := range n.Nodes {
		size, err := mebibytes(node.PID(), field)
		if err != nil {
			return 0, fmt.Errorf("node %s is not running: %w", node.Name, err)
		}
		largest = max(largest, size)
	}
	return largest, nil
}

// profile stores each of our nodes' CPU profile from now on, and then its heap, if the lab wants them.
func (n *network) profile(ctx context.Context) *errgroup.Group {
	group := &errgroup.Group{}
	if n.lab.profiles == "" || n.system != rcanopus {
		return group
	}
	for i, node := range n.Nodes {
		group.Go(func() error {
			for _, kind := range []string{fmt.Sprintf("profile?seconds=%d", n.lab.profileSeconds), "heap"} {
				profile, err := fetch(ctx, n.profileAddress(i), "/debug/pprof/"+kind)
				if err != nil {
					return err
				}
				suffix, _, _ := strings.Cut(kind, "?")
				if err := os.WriteFile(filepath.Join(n.lab.profiles, n.topology+"-"+node.Name+"."+suffix), profile, 0o644); err != nil {
					return err
				}
			}
			return nil
		})
	}
	return group
}
