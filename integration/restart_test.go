package integration

import (
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/rcanopus/rcanopus/internal/devnet"
)

// The streams stay at their nodes through the outage, so their order must survive it too.
func TestResumesFromDisk(t *testing.T) {
	for _, topology := range []string{"1x1x1", "1x1x3", "3x4x1"} {
		t.Run(topology, func(t *testing.T) {
			n := startNetwork(t, devnet.Options{Topology: topology})
			streams := n.steadyStreams()
			for _, stream := range streams {
				stream.Conns = stream.Conns[:1]
			}
			load := n.load(streams...)
			for _, end := range []func(){
				func() { must(t, n.Stop()) },
				func() { devnet.Kill(n.Nodes...) },
			} {
				n.followProgress(load)
				end()
				if left := n.running(); len(left) > 0 {
					t.Fatalf("node %s still runs", left[0].Name)
				}
				n.start()
			}
			n.followProgress(load)
			must(t, load.Finish())
			n.checkLedgers()
			n.checkIdle()
		})
	}
}

func TestNodeAloneServesItsLedgerFromDisk(t *testing.T) {
	n := startNetwork(t, devnet.Options{Topology: "1x4x1"})
	n.commit(n.Nodes, 100)
	n.checkLedgers()
	devnet.Kill(n.Nodes...)

	must(t, n.Nodes[0].Start())
	if height := n.height(n.Nodes[0]); height != n.audit.Height() {
		t.Fatalf("the node came back with %d blocks, want %d", height, n.audit.Height())
	}
}

func TestWipedNodeReturns(t *testing.T) {
	// What is lost is one node of a superleaf, and then a whole superleaf.
	for _, topology := range []string{"1x1x3", "1x4x1"} {
		t.Run(topology, func(t *testing.T) {
			n := startNetwork(t, devnet.Options{Topology: topology})
			n.commit(n.Nodes, 300)
			wiped := n.Nodes[len(n.Nodes)-1]
			devnet.Kill(wiped)
			must(t, os.Rename(filepath.Join(wiped.Dir(), "data"), filepath.Join(wiped.Dir(), "lost")))
			n.commit(n.running(), 300)
			n.start()
			n.commit([]*devnet.Node{wiped}, 300)
			n.checkLedgers()
			n.checkIdle()
		})
	}
}

func TestSecondProcessOnOneFolderNamesTheLock(t *testing.T) {
	n := startNetwork(t, devnet.Options{Topology: "1x1x1"})
	node := n.Nodes[0]
	ports, err := devnet.ReservePorts(devnet.PortsPerNode)
	must(t, err)
	defer ports.Release()

	for name, settings := range map[string][]string{
		"same ports": nil,
		"other ports": {
			"ORDERER_GENERAL_LISTENPORT=" + strconv.Itoa(ports.Base),
			"ORDERER_ADMIN_LISTENADDRESS=" + ports.Address(1),
			"ORDERER_OPERATIONS_LISTENADDRESS=" + ports.Address(2),
		},
	} {
		t.Run(name, func(t *testing.T) {
			command, logPath := node.Command(), filepath.Join(t.TempDir(), "second.log")
			command.Env = append(command.Env, settings...)
			second, err := devnet.StartProcess(command, logPath)
			must(t, err)
			defer second.Kill()
			select {
			case <-second.Exited():
			case <-n.ctx.Done():
				t.Fatal("the second process keeps running")
			}
			log, err := os.ReadFile(logPath)
			must(t, err)
			text := string(log)
			namesLock := strings.Contains(text, "holds the lock") && strings.Contains(text, filepath.Join(node.Name, "data"))
			if command.ProcessState.ExitCode() < 1 || !namesLock || strings.Contains(text, "goroutine ") {
				t.Fatalf("want a failure that names the lock and has no stack trace, got %v:\n%s", command.ProcessState, text)
			}
		})
	}
	n.checkIdle()
}
