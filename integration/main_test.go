package integration

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"
)

const (
	// patience only turns a hang into a failure that says what was awaited.
	patience     = 8 * time.Minute
	pollInterval = 50 * time.Millisecond
)

var binDir string

func TestMain(m *testing.M) {
	var err error
	if binDir, err = os.MkdirTemp("", "rcanopus-bin-"); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	defer os.RemoveAll(binDir)
	m.Run()
}

var build = sync.OnceValue(func() error {
	output, err := exec.Command("go", "build", "-buildvcs=false", "-o", binDir, "../cmd/...", "./internal/chaincode", "../client/examples/submit").CombinedOutput()
	if err != nil {
		return fmt.Errorf("building the programs: %w\n%s", err, output)
	}
	return nil
})

// program returns the path of one of this module's programs.
func program(tb testing.TB, name string) string {
	tb.Helper()
	if testing.Short() {
		tb.Skip("runs real processes, so it is skipped with -short")
	}
	must(tb, build())
	return filepath.Join(binDir, name)
}

// stock returns the path of one of Fabric's programs.
func stock(tb testing.TB, name string) string {
	tb.Helper()
	return stockFrom(tb, "FABRIC_BIN", name)
}

// stockFrom looks in the folder that a variable names.
func stockFrom(tb testing.TB, variable, name string) string {
	tb.Helper()
	dir := os.Getenv(variable)
	if dir == "" {
		tb.Skipf("set %s to the folder of stock Fabric's binaries to run this test", variable)
	}
	path, err := exec.LookPath(filepath.Join(dir, name))
	if err != nil || !filepath.IsAbs(path) {
		tb.Fatalf("%s must be the absolute path of a folder that holds %s: %q (%v)", variable, name, dir, err)
	}
	return path
}

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

func patientContext(tb testing.TB) context.Context {
	ctx, cancel := context.WithTimeoutCause(tb.Context(), patience, errors.New("the test ran out of patience"))
	tb.Cleanup(cancel)
	return ctx
}

// keptDir is a temporary folder that outlives a failed test.
func keptDir(tb testing.TB) string {
	tb.Helper()
	dir, err := os.MkdirTemp("", "rcanopus-test-")
	must(tb, err)
	tb.Cleanup(func() {
		if tb.Failed() {
			tb.Logf("the logs and ledgers are kept in %s", dir)
		} else if err := os.RemoveAll(dir); err != nil {
			tb.Error(err)
		}
	})
	return dir
}

// await polls until check returns nil.
func await(ctx context.Context, tb testing.TB, check func() error) {
	tb.Helper()
	for {
		err := check()
		if err == nil {
			return
		}
		select {
		case <-ctx.Done():
			tb.Fatalf("%v: %v", context.Cause(ctx), err)
		case <-time.After(pollInterval):
		}
	}
}

// awaitLog waits until a log holds text.
func awaitLog(ctx context.Context, tb testing.TB, path, text string) {
	tb.Helper()
	await(ctx, tb, func() error {
		log, err := os.ReadFile(path)
		if err == nil && !strings.Contains(string(log), text) {
			err = fmt.Errorf("%s does not say %q", path, text)
		}
		return err
	})
}

// output runs a command to its end and returns its standard output.
func output(command *exec.Cmd) (string, error) {
	text, err := command.Output()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		err = fmt.Errorf("%q: %w\n%s%s", command.Args, err, text, exit.Stderr)
	}
	return strings.TrimSpace(string(text)), err
}

func mustOutput(tb testing.TB, command *exec.Cmd) string {
	tb.Helper()
	text, err := output(command)
	must(tb, err)
	return text
}
