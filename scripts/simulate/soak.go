package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

const progressEvery = 30 * time.Second

// soak is a range of seeds to run.
type soak struct {
	first, count uint64
	jobs         int
	// keep is the folder for the traces of failures.
	keep string
}

type result struct {
	seed uint64
	cost time.Duration
	// failure is empty if the seed passed.
	failure string
}

// run goes on after a failure. If it is interrupted, it counts the seeds that were finished.
func (p soak) run(ctx context.Context, s *simulator, out io.Writer) error {
	var (
		taken   atomic.Uint64
		workers sync.WaitGroup
		results = make(chan result)
	)
	for range p.jobs {
		workers.Go(func() {
			for n := taken.Add(1); n <= p.count; n = taken.Add(1) {
				r := p.try(ctx, s, p.first+n-1)
				if ctx.Err() != nil {
					return
				}
				results <- r
			}
		})
	}
	go func() {
		workers.Wait()
		close(results)
	}()

	var (
		done           uint64
		cost           time.Duration
		failed         []uint64
		began, printed = time.Now(), time.Now()
	)
	progress := func() {
		printed = time.Now()
		fmt.Fprintf(out, "%d of %d seeds from %d ran, %d failed, in %v; %.3f s of processor time each\n",
			done, p.count, p.first, len(failed), time.Since(began).Round(time.Second), cost.Seconds()/float64(max(done, 1)))
	}
	for r := range results {
		done, cost = done+1, cost+r.cost
		if r.failure != "" {
			failed = append(failed, r.seed)
			fmt.Fprintf(out, "seed %d: %s\n", r.seed, r.failure)
		}
		if time.Since(printed) >= progressEvery {
			progress()
		}
	}
	progress()
	if len(failed) > 0 {
		slices.Sort(failed)
		return fmt.Errorf("these seeds failed: %v; their traces are in %s, and make replay SEED=%d runs the first again", failed, p.keep, failed[0])
	}
	return ctx.Err()
}

// try runs a seed. It replays one that fails, since only a replay keeps the trace through a panic.
func (p soak) try(ctx context.Context, s *simulator, seed uint64) result {
	output, cost, err := s.run(ctx, seedFlags(seed))
	if err == nil {
		return result{seed: seed, cost: cost}
	}
	failure := finding(output, err)
	trace, again, err := s.replay(ctx, seedFlags(seed))
	if ctx.Err() != nil {
		return result{}
	}
	if err == nil || finding(again, err) != failure {
		failure += " (the replay ended otherwise, so something is not seeded)"
		again = output
	}
	if err = os.MkdirAll(p.keep, 0o750); err == nil {
		err = os.WriteFile(filepath.Join(p.keep, fmt.Sprintf("seed-%d.txt", seed)), slices.Concat(trace, again), 0o600)
	}
	if err != nil {
		failure += fmt.Sprintf(" (its trace is not kept: %v)", err)
	}
	return result{seed, cost, failure}
}

var findingLine = regexp.MustCompile(`(?m)(?:_test\.go:\d+: |^panic: |^fatal error: |^SIGQUIT).*`)

// finding returns the first line of a failed run that says what is wrong.
func finding(output []byte, exit error) string {
	if line := findingLine.Find(output); line != nil {
		return string(line)
	}
	return exit.Error()
}
