package devnet

import (
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

// startWithoutHandler returns once the shell has run script, and then dies of SIGTERM.
func startWithoutHandler(t *testing.T, script, logPath string) *Process {
	t.Helper()
	done, held, err := os.Pipe()
	must(t, err)
	defer done.Close()
	command := exec.CommandContext(t.Context(), "sh")
	command.ExtraFiles = []*os.File{held}
	input, err := command.StdinPipe()
	must(t, err)
	process, err := StartProcess(command, logPath)
	must(t, err)
	must(t, held.Close())
	_, err = io.WriteString(input, script+"\nexec 3>&-\n")
	must(t, err)
	_, err = io.ReadAll(done)
	must(t, err)
	return process
}

func TestDyingOfSIGTERMIsCleanOnlyBeforeTheFirstWord(t *testing.T) {
	logPath := filepath.Join(t.TempDir(), "log")
	wantError(t, startWithoutHandler(t, "echo at work", logPath).Stop(), "signal: terminated", "at work")
	must(t, startWithoutHandler(t, "", logPath).Stop())
}
