package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/rcanopus/rcanopus/internal/devnet"
)

func TestNodeWithAnOldLogSaysSoAndLosesNothing(t *testing.T) {
	t.Parallel()
	cutLog := func(n *network, node *devnet.Node, _ string) {
		path := n.inData(node, "consensus/*/superleaf*/log")
		info, err := os.Stat(path)
		must(n.tb, err)
		must(n.tb, os.Truncate(path, info.Size()/2))
	}
	for name, test := range map[string]struct {
		topology string
		damage   func(n *network, node *devnet.Node, backup string)
		logged   string
	}{
		"a cut log":                 {"1x4x1", cutLog, "old copy"},
		"a volume rolled back":      {"1x4x1", (*network).restore, "old copy"},
		"the only node's cut log":   {"1x1x1", cutLog, "old copy"},
		"a Raft follower's cut log": {"1x1x3", cutLog, "old copy"},
	} {
		t.Run(name, func(t *testing.T) {
			n := startNetwork(t, devnet.Options{Topology: test.topology})
			victim := n.Nodes[len(n.Nodes)-1:]
			if test.topology == "1x1x3" {
				victim = n.onePerSuperleaf(false)
			}
			n.commitOneByOne(victim, 4)
			backup := n.backUp(victim[0])
			n.start()
			n.commitOneByOne(victim, 12)
			n.checkLedgers()

			devnet.Kill(victim...)
			test.damage(n, victim[0], backup)
			must(t, victim[0].Start())
			n.commitOneByOne(victim, 16) // The first is sent before the node is healthy.
			awaitLog(n.ctx, t, victim[0].LogPath(), test.logged)
			must(t, victim[0].WaitHealthy(n.ctx))
			n.checkLedgers()
		})
	}
}

func TestGroupWithTwoLostLogsAcknowledgesNothingUntilItIsResumed(t *testing.T) {
	t.Parallel()
	o := &operator{network: startNetwork(t, devnet.Options{Topology: "1x4x1"})}
	o.commit(o.Nodes, 8)
	o.checkLedgers()
	_, err := o.resume(o.Nodes...)
	says(t, fmt.Sprint(err), "none of these nodes waited")

	lost := o.Nodes[2:]
	devnet.Kill(lost...)
	for _, node := range lost {
		must(t, os.RemoveAll(o.inData(node, "consensus")))
		must(t, node.Start())
	}
	load := o.load(o.streamsAt(lost, 4)...)
	for _, node := range o.Nodes {
		o.awaitUnhealthy(node, "rcanopus resume")
		o.wantRefusal(node)
	}
	o.awaitStatus(4, hasProblems("lost its log"), "--network", o.ManifestPath())
	for _, stream := range load.Streams {
		if count := stream.Acknowledged(); count > 0 {
			t.Fatalf("%d transactions were acknowledged while the group could not commit", count)
		}
	}

	o.resumeUntilHealthy(lost, "lost its log")
	must(t, load.Wait())
	o.commit(o.Nodes, 8)
	o.checkLedgers()
}

func TestRestoredNodesTakeTheLongestLedger(t *testing.T) {
	t.Parallel()
	o := &operator{network: startNetwork(t, devnet.Options{Topology: "1x4x1"})}
	short, longest := o.Nodes[:3], o.Nodes[3]
	o.commit(o.Nodes, 8)
	o.checkLedgers()
	shortHeight, backups := o.audit.Height(), map[*devnet.Node]string{}
	for _, node := range short {
		backups[node] = o.backUp(node)
	}
	o.start()
	o.commitOneByOne(o.Nodes, 6)
	o.checkLedgers()
	backups[longest] = o.backUp(longest)
	must(t, o.Stop())
	for node, backup := range backups {
		o.restore(node, backup)
		must(t, os.RemoveAll(o.inData(node, "consensus")))
	}

	for _, node := range short {
		must(t, node.Start())
	}
	for _, node := range short {
		o.awaitUnhealthy(node, longest.Name)
		o.wantRefusal(node)
		if height := o.height(node); height != shortHeight {
			t.Fatalf("node %s has gone from %d to %d blocks without the longest ledger", node.Name, shortHeight, height)
		}
	}
	load := o.load(o.streamsAt(short, 6)...) // Clients keep trying as the last node starts.
	must(t, longest.Start())
	must(t, load.Wait())
	o.checkLedgers()
}

func TestRestoredNodesGoOnWithoutASilentMemberWhenTold(t *testing.T) {
	t.Parallel()
	o := &operator{network: startNetwork(t, devnet.Options{Topology: "1x4x1"})}
	restored, silent := o.Nodes[:3], o.Nodes[3]
	o.commit(o.Nodes, 8)
	o.checkLedgers()
	must(t, o.Stop())
	for _, node := range restored {
		must(t, os.RemoveAll(o.inData(node, "consensus")))
		must(t, node.Start())
	}
	for _, node := range restored {
		o.awaitUnhealthy(node, silent.Name)
	}
	o.resumeUntilHealthy(restored, silent.Name)
	o.commit(restored, 6)
	o.finish()
}

// commitOneByOne makes a transaction block, and a block, of each transaction.
func (n *network) commitOneByOne(nodes []*devnet.Node, transactions int) {
	n.tb.Helper()
	for range transactions {
		n.commit(nodes, 1)
	}
}

// inData returns the one path in a node's data folder that matches a pattern.
func (n *network) inData(node *devnet.Node, pattern string) string {
	n.tb.Helper()
	paths, err := filepath.Glob(filepath.Join(node.Dir(), "data", "rcanopus", pattern))
	if err != nil || len(paths) != 1 {
		n.tb.Fatalf("%q matches %q in the data of node %s (%v)", pattern, paths, node.Name, err)
	}
	return paths[0]
}

// backUp stops a node, and returns a copy of its data folder.
func (n *network) backUp(node *devnet.Node) string {
	n.tb.Helper()
	backup := filepath.Join(node.Dir(), "backup")
	must(n.tb, node.Stop())
	must(n.tb, os.CopyFS(backup, os.DirFS(filepath.Join(node.Dir(), "data"))))
	return backup
}

func (n *network) restore(node *devnet.Node, backup string) {
	n.tb.Helper()
	data := filepath.Join(node.Dir(), "data")
	must(n.tb, os.RemoveAll(data))
	must(n.tb, os.Rename(backup, data))
}

func (o *operator) resume(nodes ...*devnet.Node) (string, error) {
	keys := o.Manifest.OrdererAdmins[0].TLS
	args := []string{"resume", "--channel", o.Manifest.Channel, "--tls-ca", o.Manifest.TLSCA, "--tls-cert", keys + "/client.crt", "--tls-key", keys + "/client.key"}
	for _, node := range nodes {
		args = append(args, node.Admin)
	}
	return o.try(args...)
}

// resumeUntilHealthy gives the word once. The first of the nodes must be waiting for it.
func (o *operator) resumeUntilHealthy(nodes []*devnet.Node, awaited string) {
	o.tb.Helper()
	text, err := o.resume(nodes...)
	must(o.tb, err)
	says(o.tb, text, nodes[0].Admin+" goes on", awaited)
	for _, node := range o.running() {
		must(o.tb, node.WaitHealthy(o.ctx))
	}
}
