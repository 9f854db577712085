package integration

import (
	"context"
	"encoding/json"
	"errors"
	"io/fs"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/rcanopus/rcanopus/internal/devnet"
	"github.com/rcanopus/rcanopus/internal/devnet/traffic"
)

func TestDemoCommand(t *testing.T) {
	command := exec.CommandContext(patientContext(t), program(t, "rcanopus"), "demo")
	scratch := keptDir(t)
	command.Env = append(os.Environ(), "TMPDIR="+scratch)
	text := mustOutput(t, command)

	// A row has a block, its cycle, its transactions, and those from each of three regions.
	var fromRegions [3]int
	for _, row := range regexp.MustCompile(`(?m)^ +\d+ +\d+ +\d+ +(\d+) +(\d+) +(\d+)  [0-9a-f]{12}$`).FindAllStringSubmatch(text, -1) {
		for region := range fromRegions {
			count, err := strconv.Atoi(row[1+region])
			must(t, err)
			fromRegions[region] += count
		}
	}
	if fromRegions != [3]int{200, 200, 200} || !strings.Contains(text, "All ledgers agree: 12 nodes") {
		t.Fatalf("the demo shows %v transactions from its regions:\n%s", fromRegions, text)
	}
	if left, err := os.ReadDir(scratch); err != nil || len(left) > 0 {
		t.Fatalf("the demo left %v behind (%v)", left, err)
	}
}

func TestDevnetCommand(t *testing.T) {
	// The network is made here, so that the test has its client, and then handed to the command.
	n := openNetwork(t, devnet.Options{Topology: "1x4x1"})
	dir := filepath.Join(keptDir(t), "moved network")
	must(t, os.CopyFS(dir, os.DirFS(n.Path("."))))
	commit := func(conn *traffic.Conn) {
		t.Helper()
		must(t, n.load(&traffic.Stream{Conns: []*traffic.Conn{conn}, Count: 10}).Wait())
		must(t, n.audit.Follow(n.ctx, conn, func() bool { return n.audit.Missing() == 0 }, nil))
	}

	process, manifest, log := runDevnet(n.ctx, t, dir)
	commit(n.client.Conns[0])
	if _, err := output(exec.CommandContext(n.ctx, program(t, "rcanopus"), "devnet", "--dir", dir)); err == nil || !strings.Contains(err.Error(), "holds the lock") {
		t.Fatalf("a second devnet on the folder should name the lock, got %v", err)
	}

	victim := manifest.Orderers[3]
	must(t, syscall.Kill(victim.ProcessID, syscall.SIGKILL))
	awaitLog(n.ctx, t, log, "Node "+victim.Name+" ended: signal: killed")
	commit(n.client.Conns[1])
	if conn, err := net.Dial("tcp", victim.Address); err == nil {
		_ = conn.Close()
		t.Fatalf("node %s was restarted", victim.Name)
	}

	must(t, process.Stop())
	for _, node := range manifest.Orderers {
		if err := syscall.Kill(node.ProcessID, 0); !errors.Is(err, syscall.ESRCH) {
			t.Errorf("node %s outlived the command: %v", node.Name, err)
		}
	}
	if _, err := os.Stat(filepath.Join(dir, "network.json")); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("network.json outlived the network: %v", err)
	}

	process, _, _ = runDevnet(n.ctx, t, dir)
	commit(n.client.Conns[3])
	must(t, n.audit.Compare(n.ctx, n.client.Conns...))
	must(t, process.Stop())
}

func TestDevnetCommandMakesANetwork(t *testing.T) {
	ports, err := devnet.ReservePortsFor("1x1x3")
	must(t, err)
	defer ports.Release()
	dir := filepath.Join(keptDir(t), "new")
	process, manifest, _ := runDevnet(patientContext(t), t, dir, "--topology", "1x1x3", "--peer-protocol", "BFT", "--base-port", strconv.Itoa(ports.Base))
	if last := manifest.Orderers[len(manifest.Orderers)-1]; last.Name != "bg1-sl1-n3" || last.Operations != ports.Address(8) || last.ProcessID == 0 {
		t.Errorf("the last node is %+v", last)
	}
	must(t, process.Stop())

	network, err := devnet.Open(devnet.Options{Dir: dir, Topology: "1x1x3", PeerProtocol: "BFT", Orderer: program(t, "orderer")})
	must(t, err)
	if !network.Resumed {
		t.Error("the command left no network to resume")
	}
	must(t, network.Close())
}

// runDevnet starts the command and waits for network.json.
func runDevnet(ctx context.Context, t *testing.T, dir string, flags ...string) (process *devnet.Process, manifest devnet.Manifest, log string) {
	t.Helper()
	return runDevnetOf(ctx, t, program(t, "rcanopus"), dir, flags...)
}

func runDevnetOf(ctx context.Context, t *testing.T, tool, dir string, flags ...string) (process *devnet.Process, manifest devnet.Manifest, log string) {
	t.Helper()
	command := exec.Command(tool, append([]string{"devnet", "--dir", dir}, flags...)...)
	// A shell that was set up for Fabric must not confuse the nodes.
	command.Env = append(os.Environ(), "ORDERER_GENERAL_LOCALMSPID=Other", "FABRIC_CFG_PATH="+t.TempDir())
	log = filepath.Join(keptDir(t), "devnet.log")
	process, err := devnet.StartProcess(command, log)
	must(t, err)
	t.Cleanup(func() { _ = process.Stop() })
	await(ctx, t, func() error {
		select {
		case <-process.Exited():
			t.Fatalf("rcanopus devnet ended: %v", process.Reason())
		default:
		}
		text, err := os.ReadFile(filepath.Join(dir, "network.json"))
		if err == nil {
			must(t, json.Unmarshal(text, &manifest))
		}
		return err
	})
	return process, manifest, log
}
