package integration

import (
	"encoding/hex"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"

	"github.com/rcanopus/rcanopus/internal/devnet"
	"github.com/rcanopus/rcanopus/internal/devnet/traffic"
	"github.com/rcanopus/rcanopus/internal/fabrictest"
	"github.com/rcanopus/rcanopus/internal/status"
)

func TestNodeWithAnOlderChannelOfTheSameNameStopsNobody(t *testing.T) {
	t.Parallel()
	for name, wasDown := range map[string]bool{"it runs throughout": false, "it returns": true} {
		t.Run(name, func(t *testing.T) {
			o := &operator{network: startNetwork(t, devnet.Options{Topology: "1x4x1"})}
			current, stale := o.Nodes[:3], o.Nodes[3]
			for range 20 { // The old chain is to be well ahead of the new one.
				o.commit(o.Nodes[:1], 1)
			}
			if wasDown {
				must(t, stale.Stop())
			}
			oldHash, newHash := o.remakeGenesis()
			o.joinAnew(current...)
			o.commit(current, 6)
			if wasDown {
				must(t, stale.Start())
			}

			o.awaitUnhealthy(stale, "genesis block")
			for _, node := range []*devnet.Node{stale, current[0]} {
				awaitLog(o.ctx, t, node.LogPath(), oldHash)
				awaitLog(o.ctx, t, node.LogPath(), newHash)
			}
			o.awaitStatus(3, hasProblems(stale.Name+": genesis block "+oldHash), "--network", o.ManifestPath())
			o.wantRefusal(stale)
			o.commit(current, 6)

			o.joinAnew(stale)
			o.commitWithout(current[0], stale)
			o.checkLedgers()
		})
	}
}

func TestNodesWithTwoGenesisBlocksAcknowledgeNothing(t *testing.T) {
	t.Parallel()
	o := &operator{network: openNetwork(t, devnet.Options{Topology: "1x4x1"})}
	join := func(nodes []*devnet.Node) {
		for _, node := range nodes {
			must(t, node.Start())
			must(t, node.Join(o.ctx, o.Path(o.Manifest.Genesis)))
		}
	}
	join(o.Nodes[2:])
	wrongHash, rightHash := o.remakeGenesis()
	join(o.Nodes[:2])
	for _, node := range o.Nodes {
		if node.CheckHealth(o.ctx) == nil {
			t.Fatalf("node %s is healthy without a quorum", node.Name)
		}
	}
	for _, node := range o.Nodes {
		o.wantRefusal(node)
		o.awaitUnhealthy(node, "genesis block")
		if height := o.height(node); height != 1 {
			t.Fatalf("node %s has %d blocks", node.Name, height)
		}
	}
	must(t, o.WriteManifest())
	o.awaitStatus(4, hasProblems(wrongHash, rightHash), "--network", o.ManifestPath())

	o.joinAnew(o.Nodes[2:]...)
	o.commit(o.Nodes, 8)
	o.checkLedgers()
}

// remakeGenesis puts another block for the same members in place of the network's, and audits its chain from now on.
func (o *operator) remakeGenesis() (oldHash, newHash string) {
	o.tb.Helper()
	audit := func() string {
		genesis, err := o.Genesis()
		must(o.tb, err)
		o.audit, err = traffic.NewAudit(genesis)
		must(o.tb, err)
		return hex.EncodeToString(o.audit.Head())
	}
	oldHash = audit()
	o.run("genesis", "--block", o.Manifest.Genesis, "--topology", o.writePlan(o.Nodes), "--output", o.Manifest.Genesis, "--force")
	return oldHash, audit()
}

// joinAnew goes node by node: each removes the channel, and joins with the network's genesis block.
func (n *network) joinAnew(nodes ...*devnet.Node) {
	n.tb.Helper()
	for _, node := range nodes {
		n.administer(node, "remove", "").Want(n.tb, http.StatusNoContent)
		must(n.tb, node.Join(n.ctx, n.Path(n.Manifest.Genesis)))
	}
	for _, node := range nodes {
		must(n.tb, node.WaitHealthy(n.ctx))
	}
}

func (n *network) awaitUnhealthy(node *devnet.Node, reason string) {
	n.tb.Helper()
	await(n.ctx, n.tb, func() error {
		if err := node.CheckHealth(n.ctx); err == nil || !strings.Contains(err.Error(), reason) {
			return fmt.Errorf("node %s should be unhealthy for %q: %w", node.Name, reason, err)
		}
		return nil
	})
}

// wantRefusal sends a node one transaction, which must get SERVICE_UNAVAILABLE.
func (n *network) wantRefusal(node *devnet.Node) {
	n.tb.Helper()
	client, err := n.Signer(n.Manifest.Client)
	must(n.tb, err)
	at := &fabrictest.Client{Conn: n.dial(node.Address)}
	at.Submit(n.tb, fabrictest.Transaction(n.tb, client, n.Manifest.Channel, nil), common.Status_SERVICE_UNAVAILABLE)
}

func hasProblems(parts ...string) func(*status.Channel) bool {
	return func(channel *status.Channel) bool {
		all := strings.Join(channel.Problems, "\n")
		return !slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(all, part) })
	}
}
