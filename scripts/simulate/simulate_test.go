package main

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func TestReplay(t *testing.T) {
	if testing.Short() {
		t.Skip("it compiles the runtime")
	}
	s, err := build(t.Context(), "../..", t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	t.Run("a seed gives the same trace alone and after others", func(t *testing.T) { testReplay(t, s) })
	t.Run("a test that does not exist is an error", func(t *testing.T) {
		if _, _, err := s.replay(t.Context(), []string{"-test.run", "^TestNothing$"}); err == nil {
			t.Error("it passed")
		}
	})
}

func testReplay(t *testing.T, s *simulator) {
	// Whether a seed passes is for the simulation's own tests to say.
	replay := func(first, count uint64, flags ...string) []string {
		trace, output, err := s.replay(t.Context(), append(seedFlags(first, count), flags...))
		if !bytes.Contains(trace, []byte(" starts\n")) {
			t.Fatalf("seed %d started no node: %v\n%s", first, err, output)
		}
		return slices.Collect(strings.Lines(string(trace)))
	}
	const seeds = 10
	var alone []string
	for seed := uint64(1); seed <= seeds; seed++ {
		alone = append(alone, replay(seed, 1, "-debug")...)
	}
	together := replay(1, seeds, "-debug")
	for i := range max(len(alone), len(together)) {
		if i >= min(len(alone), len(together)) || alone[i] != together[i] {
			t.Fatalf("two runs part at line %d:\n%q\n%q", i+1, alone[i:min(i+1, len(alone))], together[i:min(i+1, len(together))])
		}
	}
	// The debug lines must add to a run and change nothing in it.
	plain := replay(1, seeds)
	for _, line := range together {
		if len(plain) > 0 && line == plain[0] {
			plain = plain[1:]
		}
	}
	if len(plain) > 0 {
		t.Fatalf("the debug trace lacks the line %q", plain[0])
	}
}

// failingSimulation stands in for the test program. Seed 2 fails, 5 panics, 9 fails only
// after another seed, and 11 panics only after another seed.
const failingSimulation = `#!/bin/sh
verdicts= status=0
for seed in $(seq $6 $(($6 + $4 - 1))); do
	[ "$7" != -trace-to ] || echo "trace of $seed" >>"$8"
	verdict=PASS
	case $seed/$6 in
	2/*) echo "    cluster_test.go:1: [one chain] fork"; verdict=FAIL status=1 ;;
	5/* | 11/10) echo "panic: seed $seed"; exit 2 ;;
	9/9) ;;
	9/*) verdict=FAIL status=1 ;;
	esac
	verdicts="$verdicts --- $verdict: TestSeeds/seed=$seed (0.1s)"
done
echo "$verdicts"
exit $status
`

func TestSoakKeepsEachFailureAndGoesOn(t *testing.T) {
	s := &simulator{dir: t.TempDir(), program: filepath.Join(t.TempDir(), "failing")}
	if err := os.WriteFile(s.program, []byte(failingSimulation), 0o700); err != nil {
		t.Fatal(err)
	}
	var out strings.Builder
	plan := soak{first: 1, count: 14, jobs: 4, keep: t.TempDir()}
	if err := plan.run(t.Context(), s, &out); err == nil || !strings.Contains(err.Error(), "[2 5 9 10]") {
		t.Errorf("the soak ended with %v", err)
	}
	for _, want := range []string{
		"seed 2: [one chain] fork\n", "seed 5: panic: seed 5\n", "seed 9: it failed after other seeds and passes alone",
		"seed 10: 3 seeds from here pass alone, but not together: panic: seed 11", "14 of 14 seeds from 1 ran, 4 failed",
	} {
		if !strings.Contains(out.String(), want) {
			t.Errorf("the soak did not print %q:\n%s", want, &out)
		}
	}
	if kept, err := os.ReadFile(filepath.Join(plan.keep, "seed-5.txt")); string(kept) != "trace of 5\npanic: seed 5\n" {
		t.Errorf("of seed 5 it kept %q: %v", kept, err)
	}
}
