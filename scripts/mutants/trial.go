package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/rcanopus/rcanopus/scripts/internal/overlay"
	"github.com/rcanopus/rcanopus/scripts/internal/seeded"
)

const testTimeout = 3 * time.Minute

// The verdicts. A bug is broken if its entry does not apply or compile, or its test fails without it.
const (
	caught   = "caught"
	survived = "SURVIVED"
	broken   = "BROKEN"
)

// trial plants bugs in a module.
type trial struct {
	module, dir string
	jobs        int
	out         io.Writer

	mu       sync.Mutex
	verdicts map[*bug]string
	// soundRuns tells whether a test passes without a bug. Each is run once.
	soundRuns map[[2]string]func() error
}

func (t *trial) run(ctx context.Context, bugs []*bug) error {
	t.verdicts, t.soundRuns = map[*bug]string{}, map[[2]string]func() error{}
	changes, byFolder := map[*bug][]change{}, map[string][]*bug{}
	for _, b := range bugs {
		var err error
		if changes[b], err = b.changes(t.module); err != nil {
			t.report(b, broken, err.Error())
			continue
		}
		byFolder[b.folder] = append(byFolder[b.folder], b)
	}
	var tests errgroup.Group
	tests.SetLimit(t.jobs)
	for _, folder := range slices.Sorted(maps.Keys(byFolder)) {
		shared := t.buildShared(ctx, folder, byFolder[folder], changes)
		for _, b := range t.undecided(byFolder[folder]) {
			tests.Go(func() error {
				if verdict, detail := t.try(ctx, b, changes[b], shared); ctx.Err() == nil {
					t.report(b, verdict, detail)
				}
				return ctx.Err()
			})
		}
	}
	if err := errors.Join(tests.Wait(), ctx.Err()); err != nil {
		return err
	}
	count := map[string]int{}
	for _, verdict := range t.verdicts {
		count[verdict]++
	}
	if count[caught] < len(bugs) {
		return fmt.Errorf("of %d planted bugs, %d survived and %d are broken", len(bugs), count[survived], count[broken])
	}
	fmt.Fprintf(t.out, "all %d planted bugs were caught\n", len(bugs))
	return nil
}

func (t *trial) report(b *bug, verdict, detail string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.verdicts[b] = verdict
	fmt.Fprintf(t.out, "%-9s %s: %s\n", verdict, b.name, strings.ReplaceAll(strings.TrimSpace(detail), "\n", "\n          "))
}

func (t *trial) undecided(bugs []*bug) []*bug {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(bugs), func(b *bug) bool { return t.verdicts[b] != "" })
}

func switchable(changes []change) bool {
	return !slices.ContainsFunc(changes, func(c change) bool { _, can := c.switched(); return !can })
}

// buildShared compiles a folder's tests with every bug that fits behind the switch, and reports those that do not compile.
func (t *trial) buildShared(ctx context.Context, folder string, bugs []*bug, changes map[*bug][]change) program {
	for len(bugs) > 0 {
		var all []change
		for _, b := range bugs {
			if switchable(changes[b]) {
				all = append(all, changes[b]...)
			}
		}
		shared, err := t.build(ctx, folder, together(all))
		if err == nil || ctx.Err() != nil {
			return shared
		}
		blamed := slices.ContainsFunc(bugs, func(b *bug) bool { return strings.Contains(err.Error(), b.label()) })
		for _, b := range bugs {
			if own := regexp.MustCompile(b.label() + `:\S* (.*)`).FindStringSubmatch(err.Error()); own != nil {
				t.report(b, broken, "it does not compile: "+own[1])
			} else if !blamed {
				t.report(b, broken, err.Error())
			}
		}
		bugs = t.undecided(bugs)
	}
	return program{}
}

// program is the compiled tests of one folder.
type program struct {
	path, folder string
	env          []string
}

// build puts the simulation on the runtime that replays, so that it gives the same verdict every time.
func (t *trial) build(ctx context.Context, folder string, files overlay.Files) (program, error) {
	dir, err := os.MkdirTemp(t.dir, "")
	if err != nil {
		return program{}, err
	}
	compiler := overlay.Build{Module: t.module, Files: overlay.Files{}}
	// A test that builds programs must plant the bug in them too.
	env := append(os.Environ(), "GOFLAGS="+os.Getenv("GOFLAGS")+" -overlay="+overlay.Index(dir))
	if folder == seeded.Simulation {
		if compiler, err = seeded.Build(ctx, t.module, dir); err != nil {
			return program{}, err
		}
		env = seeded.Environ()
	}
	maps.Copy(compiler.Files, files)
	return program{overlay.Program(dir, folder), filepath.Join(t.module, folder), env}, compiler.Tests(ctx, dir, folder)
}

func (p program) run(ctx context.Context, test, label string) (output string, err error) {
	ctx, cancel := context.WithTimeout(ctx, testTimeout+time.Minute)
	defer cancel()
	var pattern []string
	for name := range strings.FieldsFuncSeq(test, func(r rune) bool { return r == '/' }) {
		pattern = append(pattern, "^"+regexp.QuoteMeta(name)+"$")
	}
	command := exec.CommandContext(ctx, p.path, "-test.run", strings.Join(pattern, "/"), "-test.v", "-test.failfast", "-test.timeout", testTimeout.String())
	// A property test must draw the same cases every time, and leave no record of its failure in the tree.
	command.Env = slices.Concat(p.env, []string{switchVariable + "=" + label, "RAPID_SEED=1", "RAPID_NOFAILFILE=true", "RAPID_SHRINKTIME=1ms"})
	command.Dir = p.folder
	printed, err := command.CombinedOutput()
	return string(printed), err
}

func (t *trial) try(ctx context.Context, b *bug, changes []change, shared program) (verdict, detail string) {
	if err := t.passesWithout(ctx, b, shared); err != nil {
		return broken, err.Error()
	}
	faulty := shared
	if !switchable(changes) {
		var err error
		if faulty, err = t.build(ctx, b.folder, alone(changes)); err != nil {
			return broken, err.Error()
		}
		defer os.Remove(faulty.path)
	}
	output, err := faulty.run(ctx, b.test, b.label())
	return judge(b, output, err != nil)
}

func (t *trial) passesWithout(ctx context.Context, b *bug, shared program) error {
	key := [2]string{b.folder, b.test}
	t.mu.Lock()
	if t.soundRuns[key] == nil {
		t.soundRuns[key] = sync.OnceValue(func() error {
			output, err := shared.run(ctx, b.test, "")
			passed := regexp.MustCompile(`--- PASS: ` + regexp.QuoteMeta(b.test))
			if err != nil || !passed.MatchString(output) {
				return fmt.Errorf("%s %s is missing, is skipped or fails without the bug:\n%s", b.folder, b.test, output[max(len(output)-1000, 0):])
			}
			return nil
		})
	}
	soundRun := t.soundRuns[key]
	t.mu.Unlock()
	return soundRun()
}

var (
	crashLine   = regexp.MustCompile(`(?m)^(panic|fatal error): .*`)
	failureLine = regexp.MustCompile(`--- FAIL: (\S+)`)
)

// judge reads the output of a test that ran with the bug.
func judge(b *bug, output string, failed bool) (verdict, detail string) {
	crash, tests := crashLine.FindString(output), failureLine.FindAllStringSubmatch(output, -1)
	how := crash
	if crash == "" && len(tests) > 0 {
		how = tests[len(tests)-1][1]
	}
	switch {
	case !failed:
		return survived, strings.TrimSpace(b.folder+" "+b.test) + " passes"
	case !strings.Contains(output, b.says):
		return survived, fmt.Sprintf("the test fails without saying %q: %s", b.says, how)
	case b.says == "" && (crash != "" || len(tests) == 0):
		return survived, `a crash or timeout counts only if "says:" names it: ` + crash
	}
	return caught, strings.TrimSpace(how + " " + b.says)
}
