// Simulate runs seeds of the simulation so that each can be repeated exactly.
// "make replay" and "make soak" call it, from the root of the repository.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"runtime"
	"syscall"
)

func main() {
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "simulate:", err)
		os.Exit(1)
	}
}

func run() error {
	var (
		seed  = flag.Uint64("seed", 0, "replay this seed")
		test  = flag.String("test", "", "replay this test of the simulation")
		debug = flag.Bool("debug", false, "add the nodes' debug logs and every message to a replay")
		plan  soak
	)
	flag.Uint64Var(&plan.count, "seeds", 0, "soak this many seeds")
	flag.Uint64Var(&plan.first, "first", 1, "the first of them")
	flag.IntVar(&plan.jobs, "jobs", 0, "how many run at once (default: one for each core)")
	flag.StringVar(&plan.keep, "keep", "bin/soak", "the folder for the traces of failures")
	flag.Parse()
	if *seed == 0 && *test == "" && (plan.count == 0 || plan.first == 0) {
		return errors.New("nothing to run; seeds count from 1: make replay SEED=n, make replay TEST=name, or make soak SEEDS=n FIRST=m")
	}
	if plan.jobs <= 0 {
		plan.jobs = runtime.GOMAXPROCS(0)
	}

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	dir, err := os.MkdirTemp("", "simulate")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	s, err := build(ctx, ".", dir)
	if err != nil {
		return err
	}
	s.extra = flag.Args()
	selection := seedFlags(*seed, 1)
	switch {
	case *test != "":
		selection = []string{"-test.run", "^" + *test + "$"}
	case *seed == 0:
		return plan.run(ctx, s, os.Stdout)
	}
	trace, output, err := s.replay(ctx, append(selection, fmt.Sprint("-debug=", *debug)))
	if _, err := os.Stdout.Write(trace); err != nil {
		return err
	}
	if err != nil {
		return fmt.Errorf("the run failed: %w\n%s", err, output)
	}
	return nil
}
