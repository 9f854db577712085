package devnet

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

const (
	// stopPatience is how long a process may take to obey SIGTERM.
	stopPatience = 30 * time.Second
	tailBytes    = 2 << 10
	tailLines    = 5
)

var forkGuard sync.Mutex

// Process is a child whose output goes to a log file. On Linux it cannot
// outlive this program.
type Process struct {
	command *exec.Cmd
	logPath string
	// logStart is the size of the log before this process.
	logStart int64
	asked    atomic.Bool
	exited   chan struct{}
	waitErr  error
}

// StartProcess runs a command, appending its output to the file at logPath.
func StartProcess(command *exec.Cmd, logPath string) (*Process, error) {
	log, err := os.OpenFile(logPath, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
	if err != nil {
		return nil, err
	}
	defer log.Close()
	logStart, err := log.Seek(0, io.SeekEnd)
	if err != nil {
		return nil, err
	}
	command.Stdout, command.Stderr, command.SysProcAttr = log, log, dieWithParent()
	process := &Process{command: command, logPath: logPath, logStart: logStart, exited: make(chan struct{})}
	started := make(chan error)
	go func() {
		// Linux ties a child to the thread that forked it, so that thread must last.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		forkGuard.Lock()
		err := command.Start()
		forkGuard.Unlock()
		if started <- err; err == nil {
			process.waitErr = command.Wait()
			close(process.exited)
		}
	}()
	if err := <-started; err != nil {
		return nil, err
	}
	return process, nil
}

// Exited is closed once the process has ended.
func (p *Process) Exited() <-chan struct{} { return p.exited }

// Reason waits for the process to end, and says how it did, with the end of its log.
func (p *Process) Reason() error {
	<-p.exited
	return fmt.Errorf("%v; its log %q ends:\n%s", p.command.ProcessState, p.logPath, tail(p.logPath))
}

// Stop sends SIGTERM and waits, and kills a process that does not obey. It
// returns nil if the process exits cleanly, had already ended or had not yet begun.
func (p *Process) Stop() error {
	if !p.signal(syscall.SIGTERM) {
		return nil
	}
	select {
	case <-p.exited:
		if p.waitErr != nil && !p.stoppedBeforeItBegan() {
			return p.Reason()
		}
		return nil
	case <-time.After(stopPatience):
		p.Kill()
		return fmt.Errorf("still running %v after SIGTERM, so it was killed; see %q", stopPatience, p.logPath)
	}
}

// stoppedBeforeItBegan reports that SIGTERM came before the program could handle it, or write a word.
func (p *Process) stoppedBeforeItBegan() bool {
	status, known := p.command.ProcessState.Sys().(syscall.WaitStatus)
	log, err := os.Stat(p.logPath)
	return known && status.Signal() == syscall.SIGTERM && err == nil && log.Size() == p.logStart
}

// Kill sends SIGKILL and waits.
func (p *Process) Kill() {
	p.signal(syscall.SIGKILL)
	<-p.exited
}

// signal returns false if the process has already ended.
func (p *Process) signal(signal syscall.Signal) bool {
	p.asked.Store(true)
	return !errors.Is(p.command.Process.Signal(signal), os.ErrProcessDone)
}

func (p *Process) running() bool {
	select {
	case <-p.exited:
		return false
	default:
		return true
	}
}

// tail returns the last lines of a log, indented.
func tail(path string) string {
	file, err := os.Open(path)
	if err != nil {
		return "    " + err.Error()
	}
	defer file.Close()
	_, _ = file.Seek(-tailBytes, io.SeekEnd) // A shorter file is read from its start.
	text, err := io.ReadAll(io.LimitReader(file, tailBytes))
	if err != nil {
		return "    " + err.Error()
	}
	lines := strings.Split(strings.TrimSpace(string(text)), "\n")
	return "    " + strings.Join(lines[max(0, len(lines)-tailLines):], "\n    ")
}
