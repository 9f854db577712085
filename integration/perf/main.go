// Perf measures RCanopus and, with FABRIC_BIN, Fabric's own orderers, as real
// processes on loopback. It prints the tables of docs/performance.md and draws
// its plots. It reads /proc, so it needs Linux. Run it with "make bench".
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"syscall"
)

// lab is what all experiments share.
type lab struct {
	// ours and stock are the paths of the orderers. Stock is empty if there is none.
	ours, stock string
	runs        int
	length      float64
	plots       string

	profiles       string
	profileSeconds int
}

// experiment prints its own rows.
type experiment struct {
	name string
	run  func(context.Context, *lab) error
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context) error {
	var l lab
	pattern := flag.String("run", "^targets", "the experiments to run, as a regular `expression`")
	flag.StringVar(&l.ours, "orderer", "bin/orderer", "the RCanopus `program`")
	flag.IntVar(&l.runs, "runs", 3, "how often each target is measured")
	flag.Float64Var(&l.length, "length", 1, "a `factor` on the number of transactions")
	flag.StringVar(&l.plots, "plots", "bin", "the `folder` for the plots")
	flag.StringVar(&l.profiles, "profiles", "", "a `folder` for each RCanopus node's CPU and heap profile")
	flag.IntVar(&l.profileSeconds, "profile-seconds", 5, "how much of each load to profile")
	flag.Parse()
	if dir := os.Getenv("FABRIC_BIN"); dir != "" {
		l.stock = filepath.Join(dir, "orderer")
	} else {
		fmt.Fprintln(os.Stderr, "Set FABRIC_BIN to the folder of stock Fabric's binaries to measure them too.")
	}
	chosen, err := choose(*pattern)
	if err := errors.Join(err, l.prepare()); err != nil {
		return err
	}
	fmt.Printf("%d cores, %s\n", runtime.NumCPU(), runtime.Version())
	for _, e := range chosen {
		fmt.Printf("\n%s\n\n", e.name)
		// One failure should not cost the figures of the others.
		if failure := e.run(ctx, &l); failure != nil {
			fmt.Println("Failed.")
			err = errors.Join(err, fmt.Errorf("%s: %w", e.name, failure))
		}
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
	}
	return err
}

func choose(pattern string) (chosen []experiment, err error) {
	wanted, err := regexp.Compile(pattern)
	if err != nil {
		return nil, err
	}
	var names []string
	for _, e := range slices.Concat(targets(), curves, scaleChecks) {
		if names = append(names, e.name); wanted.MatchString(e.name) {
			chosen = append(chosen, e)
		}
	}
	if len(chosen) == 0 {
		return nil, fmt.Errorf("no experiment matches %q; choose from %s", pattern, strings.Join(names, ", "))
	}
	return chosen, nil
}

func (l *lab) prepare() error {
	switch {
	case runtime.GOOS != "linux":
		return errors.New("CPU time and memory are read from /proc; run this on Linux")
	case l.runs < 1 || !(l.length > 0) || l.profileSeconds < 1:
		return errors.New("-runs, -length and -profile-seconds must be above zero")
	}
	if l.profiles != "" {
		if err := os.MkdirAll(l.profiles, 0o755); err != nil {
			return err
		}
	}
	return errors.Join(os.MkdirAll(l.plots, 0o755), os.Setenv("FABRIC_LOGGING_SPEC", "warn"))
}

// programOf is empty for a system that cannot be run.
func (l *lab) programOf(s system) string {
	if s == rcanopus {
		return l.ours
	}
	return l.stock
}

func printRow(cells ...string) { fmt.Println("| " + strings.Join(cells, " | ") + " |") }

func printHeader(cells ...string) {
	printRow(cells...)
	fmt.Println(strings.Repeat("|---", len(cells)) + "|")
}

// number has three significant digits, or all those before the point.
func number(value float64) string {
	if value >= 100 {
		return fmt.Sprintf("%.0f", value)
	}
	return fmt.Sprintf("%.3g", value)
}
