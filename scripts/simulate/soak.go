package main

import (
	"bytes"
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

const (
	progressEvery = 30 * time.Second
	// batch is how many seeds share a process. A process of its own would double the cost of a seed.
	batch = 20
)

// soak is a range of seeds to run.
type soak struct {
	first, count uint64
	jobs         int
	// keep is the folder for the traces of failures.
	keep string
}

type result struct {
	count    uint64
	cost     time.Duration
	failures []failure
}

type failure struct {
	seed uint64
	what string
}

// run goes on after a failure. If it is interrupted, it counts the seeds that were finished.
func (p soak) run(ctx context.Context, s *simulator, out io.Writer) error {
	var (
		taken   atomic.Uint64
		workers sync.WaitGroup
		results = make(chan result)
	)
	size := min(batch, max(p.count/uint64(p.jobs), 1))
	for range p.jobs {
		workers.Go(func() {
			for n := taken.Add(size) - size; n < p.count; n = taken.Add(size) - size {
				r := p.try(ctx, s, p.first+n, min(size, p.count-n))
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
		done, cost = done+r.count, cost+r.cost
		for _, f := range r.failures {
			failed = append(failed, f.seed)
			fmt.Fprintf(out, "seed %d: %s\n", f.seed, f.what)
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

// try runs seeds in one process, and then replays each that did not pass, alone.
func (p soak) try(ctx context.Context, s *simulator, first, count uint64) result {
	output, cost, err := s.run(ctx, append(seedFlags(first, count), "-test.v"))
	r := result{count: count, cost: cost}
	for seed := first; seed < first+count && ctx.Err() == nil; seed++ {
		name := fmt.Sprintf("TestSeeds/seed=%d", seed)
		if bytes.Contains(output, []byte("--- PASS: "+name+" ")) {
			continue
		}
		// After a panic there is no verdict on the seeds before it either.
		trace, alone, err := s.replay(ctx, seedFlags(seed, 1))
		if err != nil {
			r.failures = append(r.failures, p.record(seed, finding(alone, err), slices.Concat(trace, alone)))
		} else if bytes.Contains(output, []byte("--- FAIL: "+name+" ")) {
			r.failures = append(r.failures, p.record(seed, "it failed after other seeds and passes alone, so something is not seeded", output))
		}
	}
	if err != nil && len(r.failures) == 0 && ctx.Err() == nil {
		r.failures = append(r.failures, p.record(first, fmt.Sprintf("%d seeds from here pass alone, but not together: %s", count, finding(output, err)), output))
	}
	return r
}

func (p soak) record(seed uint64, what string, trace []byte) failure {
	err := os.MkdirAll(p.keep, 0o750)
	if err == nil {
		err = os.WriteFile(filepath.Join(p.keep, fmt.Sprintf("seed-%d.txt", seed)), trace, 0o600)
	}
	if err != nil {
		what += fmt.Sprintf(" (its trace is not kept: %v)", err)
	}
	return failure{seed, what}
}

var findingLine = regexp.MustCompile(`(?m)_test\.go:\d+: (.*)|^((?:panic|fatal error|SIGQUIT): .*)`)

// finding returns the first line of a failed run that says what is wrong.
func finding(output []byte, exit error) string {
	if line := findingLine.FindSubmatch(output); line != nil {
		return string(line[1]) + string(line[2])
	}
	return exit.Error()
}
