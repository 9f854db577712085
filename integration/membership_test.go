package integration

import (
	"context"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rcanopus/rcanopus/internal/devnet"
	"github.com/rcanopus/rcanopus/internal/devnet/traffic"
	"github.com/rcanopus/rcanopus/internal/fabrictest"
)

const (
	configBlock = "config.block"
	updateFile  = "update.tx"
	inForce     = "in force"
)

func TestNetworkGrowsAndShrinksUnderLoad(t *testing.T) {
	// Only the nodes that the test starts will run.
	o := &operator{network: openNetwork(t, devnet.Options{Topology: "3x4x4"})}
	o.found(o.Nodes[0])
	o.checkShape("bg1:1")

	// 1x1x1 to 1x4x1. The joiners' organisations come first, and their nodes vote only once they follow.
	joiners := o.firstNodes("bg1")[1:]
	plan := o.writePlan(joiners)
	o.change("--topology", plan, "--organizations-only")
	says(t, o.prepare("--topology", plan), "add superleaf bg1/sl4 of Orderer4MSP", "bg1 4 1 1 1")
	o.refused(`group "bg1" would have 1 working superleaves of 4, and needs 3`, `"bg1-sl2-n1"`, "join it to the channel")
	o.join(joiners...)
	says(t, o.submit(), inForce)
	o.loadAt(joiners[0])
	o.checkShape("bg1:1111")

	// 3x4x1, tuned so that twelve nodes leave a small machine time for the commands.
	joiners = slices.Concat(o.firstNodes("bg2"), o.firstNodes("bg3"))
	plan = o.writePlan(joiners)
	o.change("--topology", plan, "--organizations-only")
	o.join(joiners...)
	says(t, o.change("--topology", plan, "--set", "exclude-after=2,batch-interval=200ms"), "Any 1 of the 3 groups may be lost")
	o.loadAt(o.node("bg2-sl1-n1"))
	o.checkShape("bg1:1111 bg2:1111 bg3:1111")
	o.commit(o.firstNodes("bg3"), 8)

	// One superleaf goes to three nodes, and one of those dies and is replaced.
	second, third, spare := o.node("bg1-sl1-n2"), o.node("bg1-sl1-n3"), o.node("bg1-sl1-n4")
	o.join(second, third)
	o.change("--topology", o.writePlan([]*devnet.Node{second, third}))
	o.commit([]*devnet.Node{second, third}, 2)
	o.checkShape("bg1:3111 bg2:1111 bg3:1111")
	devnet.Kill(second)
	o.join(spare)
	o.change("--topology", o.writePlan([]*devnet.Node{spare}), "--remove-node", second.Name)
	o.commit([]*devnet.Node{spare}, 1)
	o.checkShape("bg1:3111 bg2:1111 bg3:1111")

	// A group dies. A healthy one may not leave then, but the dead one may.
	devnet.Kill(o.firstNodes("bg3")...)
	o.prepare("--remove-group", "bg2")
	o.refused(`group "bg3" would have 0 working superleaves of 4, and needs 3`, `"bg3-sl1-n1"`)
	o.change("--remove-group", "bg3", "--remove-organization", "Orderer9MSP,Orderer10MSP,Orderer11MSP,Orderer12MSP")
	o.checkShape("bg1:3111 bg2:1111")
	o.finish()
}

func TestOnlyNodeOfASuperleafDiesAndIsReplaced(t *testing.T) {
	o := &operator{network: openNetwork(t, devnet.Options{Topology: "1x4x2"})}
	o.found(o.firstNodes("bg1")...)
	o.checkShape("bg1:1111")
	dead, spare := o.node("bg1-sl4-n1"), o.node("bg1-sl4-n2")
	o.commit([]*devnet.Node{dead}, 2)
	devnet.Kill(dead)
	o.join(spare)
	o.change("--topology", o.writePlan([]*devnet.Node{spare}), "--remove-node", dead.Name)
	o.awaitPart(spare, "consenter", "active")
	must(t, spare.WaitHealthy(o.ctx))
	o.commit([]*devnet.Node{spare}, 2)

	// The group now needs the new node's vote.
	devnet.Kill(o.node("bg1-sl3-n1"))
	o.commit([]*devnet.Node{spare}, 2)
	o.checkShape("bg1:1111")
	o.finish()
}

func TestLeaverKeepsItsChannelUntilItHasFinished(t *testing.T) {
	o := &operator{network: startNetwork(t, devnet.Options{Topology: "1x1x3"})}
	leaver := o.Nodes[2]
	o.change("--remove-node", leaver.Name)
	awaitLog(o.ctx, t, leaver.LogPath(), "This node has finished leaving")

	// After a restart it must ask again, and now nobody is there to answer.
	must(t, o.Stop())
	must(t, leaver.Start())
	must(t, leaver.Join(o.ctx, o.Path(o.Manifest.Genesis)))
	o.administer(leaver, "remove", "").Want(t, http.StatusConflict, "its superleaf may still need its vote", "force=true")
	o.awaitPart(leaver, "follower", "active")
	o.askAdmin(leaver, fabrictest.Request{Method: http.MethodDelete, Path: fabrictest.ChannelsPath + "/" + o.Manifest.Channel + "?force=true"}).Want(t, http.StatusNoContent)
	o.administer(leaver, "list", "").Want(t, http.StatusNotFound)
}

func TestConfigCommandUnderMutualTLS(t *testing.T) {
	o := &operator{network: openNetwork(t, devnet.Options{Topology: "1x1x1"})}
	settings := filepath.Join(o.Nodes[0].Dir(), "orderer.yaml")
	text, err := os.ReadFile(settings)
	must(t, err)
	must(t, os.WriteFile(settings, []byte(strings.Replace(string(text), "  TLS:\n", "  TLS:\n    ClientAuthRequired: true\n", 1)), 0o644))
	o.start()

	o.prepare("--set", "pipeline-depth=2")
	says(t, o.run(o.online("submit", updateFile, "--dry-run")...), "set pipeline-depth to 2, from 4", "Nothing was sent.")
	says(t, o.submit(), inForce)
	says(t, o.submit(), "already in force, since block 1")
	says(t, o.fetch(), "config sequence 1", "pipeline-depth 2")
	for wanted, flags := range map[string][]string{
		"check the channel's name": {"--channel", "other"},
		"you may not read":         {"--msp-id", "Org1MSP"},
		"unknown authority":        {"--tls-ca", o.Manifest.Client.TLS + "/ca.crt"},
		"the --tls flags":          {"--tls-cert=", "--tls-key="},
	} {
		_, err := o.try(append(o.online("fetch", "--channel", o.Manifest.Channel), flags...)...)
		says(t, fmt.Sprint(err), wanted)
	}
}

// operator changes a network with the rcanopus command and the participation API alone.
type operator struct {
	*network
	loads []*traffic.Load
	// peer is nil without FABRIC_BIN.
	peer *stockPeer
}

func says(tb testing.TB, text string, parts ...string) {
	tb.Helper()
	for _, part := range parts {
		if !strings.Contains(strings.Join(strings.Fields(text), " "), part) {
			tb.Fatalf("want %q in:\n%s", part, text)
		}
	}
}

func (o *operator) try(args ...string) (string, error) {
	command := exec.CommandContext(o.ctx, program(o.tb, "rcanopus"), args...)
	command.Dir = o.Path(".")
	return output(command)
}

func (o *operator) run(args ...string) string {
	o.tb.Helper()
	text, err := o.try(args...)
	if err != nil {
		o.tb.Fatal(err, context.Cause(o.ctx))
	}
	return text
}

// online is a config command that the first organisation's admin sends to the first node.
func (o *operator) online(args ...string) []string {
	admin := o.Manifest.OrdererAdmins[0]
	return slices.Concat([]string{"config"}, args, []string{
		"--orderer", o.Nodes[0].Address, "--timeout", patience.String(), "--msp-id", admin.MSPID, "--msp", admin.MSP,
		"--tls-ca", o.Manifest.TLSCA, "--tls-cert", admin.TLS + "/client.crt", "--tls-key", admin.TLS + "/client.key",
	})
}

func (o *operator) node(name string) *devnet.Node {
	return o.nodesWhere(func(node *devnet.Node) bool { return node.Name == name })[0]
}

func (o *operator) firstNodes(group string) []*devnet.Node {
	return o.nodesWhere(func(node *devnet.Node) bool { return node.Group == group && strings.HasSuffix(node.Name, "-n1") })
}

// organisation is the number of the one that runs a node.
func (o *operator) organisation(node *devnet.Node) int {
	return slices.Index(o.Nodes, node)*len(o.Manifest.OrdererAdmins)/len(o.Nodes) + 1
}

// writePlan writes a topology file for nodes, which are in the devnet's order.
func (o *operator) writePlan(nodes []*devnet.Node) string {
	o.tb.Helper()
	orgs, groups, last := "Organizations:\n", "Groups:\n", &devnet.Node{}
	for _, node := range nodes {
		number := o.organisation(node)
		dir := fmt.Sprintf("crypto/ordererOrganizations/orderer%d", number)
		if node.Group != last.Group {
			groups += fmt.Sprintf("- Name: %s\n  Superleaves:\n", node.Group)
		}
		if node.Group != last.Group || node.Superleaf != last.Superleaf {
			orgs += fmt.Sprintf("- {ID: Orderer%dMSP, MSPDir: %s/msp}\n", number, dir)
			groups += fmt.Sprintf("  - Name: %s\n    MSPID: Orderer%dMSP\n    Nodes:\n", node.Superleaf, number)
		}
		host := fmt.Sprintf("%s.orderer%d", node.Name, number)
		groups += fmt.Sprintf("    - {Name: %s, Address: %q, Identity: %s/orderers/%s/msp/signcerts/%[4]s-cert.pem}\n", node.Name, node.Address, dir, host)
		last = node
	}
	must(o.tb, os.WriteFile(o.Path("topology.yaml"), []byte(orgs+groups), 0o644))
	return "topology.yaml"
}

// found puts a channel of some nodes in place of the devnet's, and starts the load and the peer.
func (o *operator) found(founders ...*devnet.Node) {
	o.tb.Helper()
	profile, err := os.ReadFile("testdata/founder.yaml")
	must(o.tb, err)
	must(o.tb, os.WriteFile(o.Path("configtx.yaml"), profile, 0o644))
	o.run("genesis", "--configtx", "configtx.yaml", "--topology", o.writePlan(founders), "--channel", o.Manifest.Channel, "--output", o.Manifest.Genesis, "--force")
	genesis, err := o.Genesis()
	must(o.tb, err)
	o.audit, err = traffic.NewAudit(genesis)
	must(o.tb, err)
	for _, founder := range founders {
		must(o.tb, founder.Start())
		must(o.tb, founder.Join(o.ctx, o.Path(o.Manifest.Genesis)))
	}
	for _, founder := range founders {
		must(o.tb, founder.WaitHealthy(o.ctx))
	}
	if os.Getenv("FABRIC_BIN") != "" {
		o.peer = o.joinPeer(nil)
	} else {
		o.tb.Log("set FABRIC_BIN to have a stock peer follow")
	}
	o.loadAt(founders[0])
}

func (o *operator) loadAt(node *devnet.Node) {
	o.loads = append(o.loads, o.load(&traffic.Stream{Conns: []*traffic.Conn{o.conn(node)}, Interval: 200 * time.Millisecond}))
}

func (o *operator) fetch() string {
	o.tb.Helper()
	return o.run(o.online("fetch", "--channel", o.Manifest.Channel, "--output", configBlock)...)
}

// join starts nodes as followers, and waits until they have the blocks so far.
func (o *operator) join(nodes ...*devnet.Node) {
	o.tb.Helper()
	o.fetch()
	for _, node := range nodes {
		must(o.tb, node.Start())
	}
	for _, node := range nodes {
		must(o.tb, node.Join(o.ctx, o.Path(configBlock)))
	}
	for _, node := range nodes {
		must(o.tb, node.WaitHealthy(o.ctx))
		o.awaitHeight(node, o.height(o.Nodes[0]))
	}
}

// prepare makes an update, and has admins sign it until it has enough. Stock Fabric signs for the first.
func (o *operator) prepare(flags ...string) string {
	o.tb.Helper()
	o.fetch()
	review := o.run(append([]string{"config", "prepare", "--block", configBlock, "--output", updateFile, "--force"}, flags...)...)
	for i, admin := range o.Manifest.OrdererAdmins {
		if i == 0 && o.peer != nil {
			mustOutput(o.tb, o.peer.command(admin, "channel", "signconfigtx", "--file", o.Path(updateFile)))
			review = o.run("config", "show", "--block", configBlock, updateFile)
		} else {
			review = o.run("config", "sign", updateFile, "--block", configBlock, "--msp-id", admin.MSPID, "--msp", admin.MSP)
		}
		if strings.Contains(review, "The signatures are enough.") {
			break
		}
	}
	return review
}

func (o *operator) submit() string {
	o.tb.Helper()
	return o.run(o.online("submit", updateFile)...)
}

func (o *operator) refused(reasons ...string) {
	o.tb.Helper()
	_, err := o.try(o.online("submit", updateFile)...)
	says(o.tb, fmt.Sprint(err), reasons...)
}

func (o *operator) change(flags ...string) string {
	o.tb.Helper()
	o.prepare(flags...)
	text := o.submit()
	says(o.tb, text, inForce)
	return text
}

// checkShape proves that the ledger's topology has so many nodes in each
// superleaf, and that every stream, and the peer, get on under it.
func (o *operator) checkShape(wanted string) {
	o.tb.Helper()
	height := o.height(o.Nodes[0])
	o.follow(func() bool { return o.audit.Height() >= height })
	var groups []string
	for _, group := range o.topology().Groups {
		text := group.Name + ":"
		for _, superleaf := range group.Superleaves {
			text += fmt.Sprint(len(superleaf.Nodes))
		}
		groups = append(groups, text)
	}
	if shape := strings.Join(groups, " "); shape != wanted {
		o.tb.Fatalf("the topology is %s, want %s", shape, wanted)
	}
	for _, load := range o.loads {
		stream := load.Streams[0]
		before := o.audit.Committed(stream)
		o.follow(func() bool { return o.audit.Committed(stream) > before })
	}
	if o.peer != nil {
		await(o.ctx, o.tb, func() error {
			if height := o.peer.chainInfo().Height; height < o.audit.Height() {
				return fmt.Errorf("the peer has %d of %d blocks", height, o.audit.Height())
			}
			return nil
		})
	}
	o.tb.Logf("%s orders, at height %d", wanted, o.audit.Height())
}

// finish proves that all that was acknowledged is in one chain, which the peer and every running node have.
func (o *operator) finish() {
	o.tb.Helper()
	for _, load := range o.loads {
		must(o.tb, load.Finish())
	}
	o.follow(func() bool { return o.audit.Missing() == 0 })
	var conns []*traffic.Conn
	for _, node := range o.running() {
		conns = append(conns, o.conn(node))
	}
	must(o.tb, o.audit.Compare(o.ctx, conns...))
	if o.peer != nil {
		o.peer.checkFollows()
	}
}
