package devnet

import (
	"fmt"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
)

// Node is one orderer of a Network. Start, Stop and Kill are for one goroutine at a time.
type Node struct {
	Orderer
	// Program is the path of the binary that the next Start runs.
	Program string

	network *Network
	process atomic.Pointer[Process]
}

// Dir is the node's folder.
func (n *Node) Dir() string { return n.network.Path(path.Join(nodesDir, n.Name)) }

// LogPath is the file that gathers the output of all the node's runs.
func (n *Node) LogPath() string { return filepath.Join(n.Dir(), "orderer.log") }

// PID is the ID of the node's process, or 0 while it is down.
func (n *Node) PID() int {
	if process := n.process.Load(); process != nil && process.running() {
		return process.command.Process.Pid
	}
	return 0
}

// Command returns the command that runs the node. It leaves out the caller's
// ORDERER_* variables, which would give every node the same identity or port.
func (n *Node) Command() *exec.Cmd {
	command := exec.Command(n.Program)
	command.Dir = n.Dir()
	inherited := slices.DeleteFunc(os.Environ(), func(entry string) bool { return strings.HasPrefix(entry, "ORDERER_") })
	command.Env = append(inherited, "FABRIC_CFG_PATH="+n.Dir())
	return command
}

// Start runs the node, without waiting for it to listen.
func (n *Node) Start() error {
	if pid := n.PID(); pid != 0 {
		return fmt.Errorf("node %s is already running as process %d; stop it first", n.Name, pid)
	}
	process, err := StartProcess(n.Command(), n.LogPath())
	if err != nil {
		return fmt.Errorf("cannot start node %s: %w; check that %q runs and that %q is writable", n.Name, err, n.Program, n.Dir())
	}
	n.process.Store(process)
	if onExit := n.network.onExit; onExit != nil {
		go func() {
			if <-process.Exited(); !process.asked.Load() {
				onExit(n, process.Reason())
			}
		}()
	}
	return nil
}

// Stop ends the node with SIGTERM, if it is running, and waits.
func (n *Node) Stop() error {
	if process := n.process.Load(); process != nil {
		if err := process.Stop(); err != nil {
			return fmt.Errorf("node %s did not stop cleanly: %w", n.Name, err)
		}
	}
	return nil
}

// Kill ends nodes with SIGKILL, all before it waits for any.
func Kill(nodes ...*Node) {
	var killed []*Process
	for _, node := range nodes {
		if process := node.process.Load(); process != nil {
			process.signal(syscall.SIGKILL)
			killed = append(killed, process)
		}
	}
	for _, process := range killed {
		<-process.Exited()
	}
}
