package integration

import (
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/devnet"
	"github.com/rcanopus/rcanopus/internal/devnet/traffic"
)

// The pace and the window of each node's stream leave a small machine time for the commands.
const (
	rollingInterval = 100 * time.Millisecond
	rollingWindow   = 4
)

func TestReleasedNetworkIsUpgradedUnderLoad(t *testing.T) {
	for _, test := range []struct {
		shape string
		// voters is the size of the smallest set of nodes that vote together: a group's, or a superleaf's.
		voters   int
		withPeer bool
	}{{"3x4x1", 4, false}, {"1x4x3", 3, true}} {
		t.Run(test.shape, func(t *testing.T) {
			r := startRolling(t, test.shape, test.withPeer)
			proof := r.submitWith(releasedProgram(t, "rcanopus"), "released.proof")
			r.prepare("--upgrade")

			// One node of each set goes first, so that every set runs with every mix of the two programs.
			var order []*devnet.Node
			for first := range test.voters {
				for i := first; i < len(r.Nodes); i += test.voters {
					order = append(order, r.Nodes[i])
				}
			}
			for i, node := range order {
				if left := order[i:]; len(left) <= 2 {
					r.checkUpgradeWaitsFor(left)
				}
				r.replaceProgram(node)
			}
			r.checkProtocol(topology.Protocol1)
			r.submitWith(releasedProgram(t, "rcanopus"), "released client.proof")

			r.submitUpgrade()
			r.checkAllOrder()
			for _, file := range []string{proof, r.submitWith(program(t, "rcanopus"), "upgraded.proof")} {
				r.run("proof", "verify", file, "--block", r.Manifest.Genesis)
			}

			must(t, r.Stop())
			r.start()
			r.checkAllOrder()
			r.finish()
			r.checkIdle()
		})
	}
}

// rolling is a network of the release in which each node has a stream of its own.
// The streams never move, so their order must outlast every restart.
type rolling struct {
	*operator
	steady *traffic.Load
}

func startRolling(t *testing.T, shape string, withPeer bool) *rolling {
	t.Helper()
	r := &rolling{operator: &operator{network: openReleasedNetwork(t, shape)}}
	r.start()
	// The release stores a change of epoch, and its twelve nodes no longer take all of the machine.
	r.change("--set", "batch-interval=50ms")
	if withPeer && os.Getenv("FABRIC_BIN") != "" {
		r.peer = r.joinPeer(nil)
	}
	var streams []*traffic.Stream
	for _, conn := range r.client.Conns {
		streams = append(streams, &traffic.Stream{Conns: []*traffic.Conn{conn}, Interval: rollingInterval, Window: rollingWindow})
	}
	r.steady = r.load(streams...)
	r.loads = append(r.loads, r.steady)
	r.checkAllOrder()
	return r
}

// checkAllOrder waits until each node has had a new transaction acknowledged and committed, and the peer has it.
func (r *rolling) checkAllOrder() {
	r.tb.Helper()
	before := map[*traffic.Stream]int{}
	for _, stream := range r.steady.Streams {
		before[stream] = stream.Acknowledged()
	}
	r.follow(func() bool {
		return !slices.ContainsFunc(r.steady.Streams, func(stream *traffic.Stream) bool {
			return min(stream.Acknowledged(), r.audit.Committed(stream)) <= before[stream]
		})
	})
	if r.peer != nil {
		await(r.ctx, r.tb, func() error {
			if height := r.peer.chainInfo().Height; height < r.audit.Height() {
				return fmt.Errorf("the peer has %d of %d blocks", height, r.audit.Height())
			}
			return nil
		})
	}
}

// replaceProgram takes the steps of docs/upgrading.md for one node.
func (r *rolling) replaceProgram(node *devnet.Node) {
	r.tb.Helper()
	must(r.tb, node.Stop())
	node.Program = program(r.tb, "orderer")
	must(r.tb, node.Start())
	must(r.tb, node.WaitHealthy(r.ctx))
	r.checkAllOrder()
	r.tb.Logf("node %s runs this program, at height %d", node.Name, r.audit.Height())
}

// checkUpgradeWaitsFor proves that nodes of either program refuse the upgrade, and that a new one names just the old ones.
func (r *rolling) checkUpgradeWaitsFor(old []*devnet.Node) {
	r.tb.Helper()
	_, err := r.try(append(r.online("submit", updateFile), "--orderer", old[0].Address)...)
	says(r.tb, fmt.Sprint(err), "BAD_REQUEST", "RCANOPUS_V2")

	// A new node that a busy machine keeps from answering in time is named too, so ask until none is.
	await(r.ctx, r.tb, func() error {
		_, err := r.try(r.online("submit", updateFile)...)
		_, refusal, _ := strings.Cut(fmt.Sprint(err), leftBehind)
		named := r.nodesWhere(func(node *devnet.Node) bool { return strings.Contains(refusal, node.Name) })
		for _, node := range old {
			if !slices.Contains(named, node) {
				r.tb.Fatalf("want a refusal that names the old node %s, got %v", node.Name, err)
			}
		}
		if len(named) > len(old) {
			return err
		}
		return nil
	})
	r.checkProtocol(topology.Protocol1)
}

// submitWith has a tool order a transaction and verify its proof, and returns the proof's file.
func (n *network) submitWith(tool, name string) string {
	n.tb.Helper()
	user := n.Manifest.Client
	mustOutput(n.tb, exec.CommandContext(n.ctx, tool, "submit", "--data", name, "--output", n.Path(name), "--timeout", patience.String(),
		"--block", n.Path(n.Manifest.Genesis), "--msp-id", user.MSPID, "--msp", n.Path(user.MSP)))
	return n.Path(name)
}
