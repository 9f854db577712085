package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"github.com/rcanopus/rcanopus/scripts/internal/overlay"
	"github.com/rcanopus/rcanopus/scripts/internal/seeded"
)

// spinsAfter is longer than the simulation's own watchdog waits. That one cannot interrupt a goroutine that never waits.
const spinsAfter = 5 * time.Minute

// simulator is the compiled simulation.
type simulator struct {
	dir, program string
	// extra are further flags for each run.
	extra []string
}

func build(ctx context.Context, module, dir string) (*simulator, error) {
	module, err := filepath.Abs(module)
	if err != nil {
		return nil, err
	}
	compiler, err := seeded.Build(ctx, module, dir)
	if err != nil {
		return nil, err
	}
	return &simulator{dir: dir, program: overlay.Program(dir, seeded.Simulation)}, compiler.Tests(ctx, dir, seeded.Simulation)
}

func seedFlags(first, count uint64) []string {
	return []string{"-test.run", "^TestSeeds$", "-seeds", fmt.Sprint(count), "-first", fmt.Sprint(first)}
}

// run returns what the test printed, and the processor time that it took.
func (s *simulator) run(ctx context.Context, flags []string) (output []byte, cost time.Duration, err error) {
	ctx, cancel := context.WithTimeout(ctx, spinsAfter)
	defer cancel()
	command := exec.CommandContext(ctx, s.program, slices.Concat(flags, s.extra)...)
	command.Env = seeded.Environ()
	// This signal makes it print where each goroutine is.
	command.Cancel = func() error { return command.Process.Signal(syscall.SIGQUIT) }
	output, err = command.CombinedOutput()
	if state := command.ProcessState; state != nil {
		cost = state.UserTime() + state.SystemTime()
	}
	return output, cost, err
}

// replay also returns the trace, as far as the run came.
func (s *simulator) replay(ctx context.Context, flags []string) (trace, output []byte, err error) {
	file, err := os.CreateTemp(s.dir, "trace")
	if err != nil {
		return nil, nil, err
	}
	defer os.Remove(file.Name())
	if err := file.Close(); err != nil {
		return nil, nil, err
	}
	output, _, failure := s.run(ctx, slices.Concat(flags, []string{"-trace-to", file.Name()}))
	trace, err = os.ReadFile(file.Name())
	if err == nil && failure == nil && len(trace) == 0 {
		err = errors.New("no simulation ran; name a test of " + seeded.Simulation)
	}
	return trace, output, errors.Join(failure, err)
}
