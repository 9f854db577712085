package main

import (
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

const childVariable = "SLACK_TEST_CHILD"

func TestMain(m *testing.M) {
	if os.Getenv(childVariable) == "" {
		os.Exit(m.Run())
	}
	fmt.Print("started ")
	slackenTimers()
	fmt.Print(timerSlack(), os.Args[1:])
}

func TestProgramStartsAgainOnceUnlessASlackWasChosen(t *testing.T) {
	// A child inherits this thread's slack. The thread is not unlocked, so it ends with the test.
	runtime.LockOSThread()
	for inherited, want := range map[time.Duration]string{
		kernelSlack:           "started started 1ms [a b]",
		20 * time.Microsecond: "started 20µs [a b]",
	} {
		if err := unix.Prctl(unix.PR_SET_TIMERSLACK, uintptr(inherited), 0, 0, 0); err != nil || timerSlack() != inherited {
			t.Skipf("this kernel or scheduling class has no timer slack: %v", err)
		}
		child := exec.CommandContext(t.Context(), os.Args[0], "a", "b") //nolint:gosec // the test's own program
		child.Env = append(os.Environ(), childVariable+"=1")
		if got, err := child.Output(); err != nil || strings.TrimSpace(string(got)) != want {
			t.Errorf("with a slack of %v the program printed %q (%v); want %q", inherited, got, err, want)
		}
	}
}
