// Mutants plants the bugs that the text files beside it list, one at a time, and demands that a test catches each.
// "make mutants" calls it, from the root of the repository. docs/contributing.md has the format of the lists.
package main

import (
	"context"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"regexp"
	"runtime"
	"slices"
	"syscall"
)

func main() {
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "mutants:", err)
		os.Exit(1)
	}
}

func run() error {
	only := flag.String("only", "", "plant the bugs whose topic/name matches this regular expression")
	share := flag.String("share", "1/1", "k/n plants every nth bug, from the kth")
	jobs := flag.Int("jobs", 0, "how many tests run at once (default: one for each core)")
	flag.Parse()
	if *jobs <= 0 {
		*jobs = runtime.GOMAXPROCS(0)
	}
	bugs, err := readLists("scripts/mutants")
	if err != nil {
		return err
	}
	if bugs, err = choose(bugs, *only, *share); err != nil {
		return err
	}
	module, err := os.Getwd()
	if err != nil {
		return err
	}
	dir, err := os.MkdirTemp("", "mutants")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	return (&trial{module: module, dir: dir, jobs: *jobs, out: os.Stdout}).run(ctx, bugs)
}

func choose(bugs []*bug, only, share string) ([]*bug, error) {
	pattern, err := regexp.Compile(only)
	if err != nil {
		return nil, fmt.Errorf("ONLY must be a regular expression: %w", err)
	}
	var k, n int
	if _, err := fmt.Sscanf(share, "%d/%d", &k, &n); err != nil || k < 1 || k > n {
		return nil, fmt.Errorf("SHARE is %q; write k/n with k from 1 to n, such as 2/3", share)
	}
	var chosen []*bug
	for i, b := range slices.DeleteFunc(bugs, func(b *bug) bool { return !pattern.MatchString(b.name) }) {
		if i%n == k-1 {
			chosen = append(chosen, b)
		}
	}
	if len(chosen) == 0 {
		return nil, fmt.Errorf("no planted bug matches ONLY=%q in SHARE=%s", only, share)
	}
	return chosen, nil
}
