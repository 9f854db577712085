package main

import (
	"os"
	"runtime"
	"time"

	"golang.org/x/sys/unix"
)

const kernelSlack, ownSlack = 50 * time.Microsecond, time.Millisecond

// slackenTimers lets the kernel wake the process's timers up to a millisecond late,
// unless the operator has chosen a slack.
//
// After each blocking system call, such as a sync, Go's monitor thread wakes every 20 µs
// for a while, which made most of a busy orderer's context switches. A thread gets its
// slack from the one that starts it, and that thread runs before main; so the program starts again.
func slackenTimers() {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	program, err := os.Executable()
	if err != nil || timerSlack() != kernelSlack {
		return
	}
	if unix.Prctl(unix.PR_SET_TIMERSLACK, uintptr(ownSlack), 0, 0, 0) == nil && timerSlack() == ownSlack {
		_ = unix.Exec(program, os.Args, os.Environ()) // If it fails, the process only costs more.
	}
}

func timerSlack() time.Duration {
	slack, _ := unix.PrctlRetInt(unix.PR_GET_TIMERSLACK, 0, 0, 0, 0)
	return time.Duration(slack)
}
