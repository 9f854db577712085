package main

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestSimulate(t *testing.T) {
	if testing.Short() {
		t.Skip("it compiles the runtime")
	}
	s, err := build(t.Context(), "../..", t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	t.Run("a seed gives the same trace every time", func(t *testing.T) { testReplay(t, s) })
	t.Run("a soak keeps each failure and goes on", func(t *testing.T) { testSoak(t, *s) })
	t.Run("a test that does not exist is an error", func(t *testing.T) {
		if _, _, err := s.replay(t.Context(), []string{"-test.run", "^TestNothing$"}); err == nil {
			t.Error("it passed")
		}
	})
}

func testReplay(t *testing.T, s *simulator) {
	// Whether the seed passes is for the simulation's own tests to say.
	replay := func(seed uint64, flags ...string) []string {
		trace, output, err := s.replay(t.Context(), append(seedFlags(seed), flags...))
		if !bytes.Contains(trace, []byte(" starts\n")) {
			t.Fatalf("seed %d started no node: %v\n%s", seed, err, output)
		}
		return strings.Split(string(trace), "\n")
	}
	for seed := uint64(1); seed <= 8; seed++ {
		first, second := replay(seed, "-debug"), replay(seed, "-debug")
		for i := range max(len(first), len(second)) {
			if i >= min(len(first), len(second)) || first[i] != second[i] {
				t.Fatalf("two runs of seed %d part at line %d:\n%q\n%q", seed, i+1, first[i:min(i+1, len(first))], second[i:min(i+1, len(second))])
			}
		}
		// The debug lines must add to a run and change nothing in it.
		plain := replay(seed)
		for _, line := range first {
			if len(plain) > 0 && line == plain[0] {
				plain = plain[1:]
			}
		}
		if len(plain) > 0 {
			t.Fatalf("the debug trace of seed %d lacks the line %q", seed, plain[0])
		}
	}
}

// testSoak puts a script before the simulation that fails the even seeds after they have run.
func testSoak(t *testing.T, s simulator) {
	script := fmt.Sprintf("#!/bin/sh\n'%s' \"$@\"\n[ $(($6 %% 2)) = 1 ] || { echo \"panic: even $6\"; exit 2; }\n", s.program)
	s.program = filepath.Join(t.TempDir(), "failing")
	if err := os.WriteFile(s.program, []byte(script), 0o700); err != nil {
		t.Fatal(err)
	}
	var out strings.Builder
	plan := soak{first: 2, count: 3, jobs: 2, keep: t.TempDir()}
	if err := plan.run(t.Context(), &s, &out); err == nil || !strings.Contains(err.Error(), "[2 4]") {
		t.Errorf("the soak ended with %v", err)
	}
	for _, want := range []string{"seed 2: panic: even 2\n", "seed 4: panic: even 4\n", "3 of 3 seeds from 2 ran, 2 failed"} {
		if !strings.Contains(out.String(), want) {
			t.Errorf("the soak did not print %q:\n%s", want, &out)
		}
	}
	trace, _, _ := s.replay(t.Context(), seedFlags(4))
	kept, err := os.ReadFile(filepath.Join(plan.keep, "seed-4.txt"))
	if err != nil || len(trace) == 0 || !bytes.HasPrefix(kept, trace) {
		t.Errorf("what was kept of seed 4 does not start with its replay: %v", err)
	}
}
