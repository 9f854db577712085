package integration

import (
	"encoding/json"
	"fmt"
	"os/exec"
	"path"
	"slices"
	"strings"
	"testing"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"

	"github.com/rcanopus/rcanopus/internal/devnet"
)

func TestStockOsnadminJoinsAndLists(t *testing.T) {
	binary := stock(t, "osnadmin")
	n := openNetwork(t, devnet.Options{Topology: "1x4x1"})
	channel := n.Manifest.Channel
	for i, node := range n.Nodes {
		must(t, node.Start())
		must(t, node.WaitHealthy(n.ctx))
		tlsDir := n.Manifest.OrdererAdmins[i].TLS
		osnadmin := func(wanted []string, args ...string) {
			t.Helper()
			text := mustOutput(t, exec.CommandContext(n.ctx, binary, append([]string{"channel"}, append(args,
				"--orderer-address", node.Admin, "--ca-file", n.Path(n.Manifest.TLSCA),
				"--client-cert", n.Path(path.Join(tlsDir, "client.crt")), "--client-key", n.Path(path.Join(tlsDir, "client.key")))...)...))
			for _, part := range wanted {
				if !strings.Contains(text, part) {
					t.Fatalf("osnadmin channel %q at node %s does not say %q:\n%s", args, node.Name, part, text)
				}
			}
		}
		join := []string{"join", "--channelID", channel, "--config-block", n.Path(n.Manifest.Genesis)}
		named := fmt.Sprintf(`"name": %q`, channel)
		osnadmin([]string{"Status: 200", `"channels": null`}, "list")
		osnadmin([]string{"Status: 201", named, `"consensusRelation": "consenter"`, `"height": 1`}, join...)
		osnadmin([]string{"Status: 405"}, join...)
		osnadmin([]string{"Status: 200", named}, "list")
		osnadmin([]string{"Status: 200", named, `"status": "active"`}, "list", "--channelID", channel)
	}
	n.commit(n.Nodes, 20)
	n.checkLedgers()
}

func TestStockToolsUpdateBatchSize(t *testing.T) {
	const newCount = 7
	stock(t, "configtxlator")
	n := startNetwork(t, devnet.Options{Topology: "3x4x1"})
	p := n.joinPeer(nil)
	before, oldTopology := n.audit.Config(), n.topology()

	update := p.editConfig(
		fmt.Sprintf(`"max_message_count": %d`, before.BatchSize().MaxMessageCount),
		fmt.Sprintf(`"max_message_count": %d`, newCount))
	// The sender signs too, and a majority of the orderer organisations must.
	admins := n.Manifest.OrdererAdmins
	send := p.via(n.group("bg2")[0], "channel", "update", "--file", update)
	if _, err := output(p.command(admins[0], send...)); err == nil || !strings.Contains(err.Error(), common.Status_BAD_REQUEST.String()) {
		t.Fatalf("an update that one admin of %d signed should be a bad request, got %v", len(admins), err)
	}
	for _, admin := range admins[1 : len(admins)/2+1] {
		mustOutput(t, p.command(admin, "channel", "signconfigtx", "--file", update))
	}
	mustOutput(t, p.command(admins[0], send...))

	n.follow(func() bool { return n.audit.Config().Sequence() > before.Sequence() })
	after := n.audit.Config()
	if !n.topology().Equal(oldTopology) || !slices.Equal(after.KafkaBrokers(), before.KafkaBrokers()) || after.ConsensusType() != before.ConsensusType() {
		t.Fatalf("the update changed the consenter's settings from\n%q\nto\n%q", before.KafkaBrokers(), after.KafkaBrokers())
	}
	if sizes := n.commit(n.Nodes, 600); slices.Max(sizes) != newCount {
		t.Fatalf("the largest block should hold %d transactions, but the blocks hold %v", newCount, sizes)
	}
	n.checkLedgers()
	p.checkFollows()
}

// editConfig follows Fabric's recipe for a config update: fetch the config,
// edit it as JSON, and encode the difference. It returns the update's file.
func (p *stockPeer) editConfig(old, replacement string) string {
	p.tb.Helper()
	configtxlator := func(args ...string) string {
		p.tb.Helper()
		return mustOutput(p.tb, exec.CommandContext(p.ctx, stock(p.tb, "configtxlator"), args...))
	}
	encode := func(kind, name, text string) string {
		p.tb.Helper()
		configtxlator("proto_encode", "--type", kind, "--input", p.write(name+".json", []byte(text)), "--output", p.file(name+".pb"))
		return p.file(name + ".pb")
	}

	p.run(p.via(p.Nodes[0], "channel", "fetch", "config", p.file("config.block"))...)
	var block struct {
		Data struct {
			Data [1]struct {
				Payload struct {
					Data struct{ Config json.RawMessage }
				}
			}
		}
	}
	must(p.tb, json.Unmarshal([]byte(configtxlator("proto_decode", "--type", "common.Block", "--input", p.file("config.block"))), &block))
	config := string(block.Data.Data[0].Payload.Data.Config)
	if count := strings.Count(config, old); count != 1 {
		p.tb.Fatalf("the config says %q %d times, want once", old, count)
	}

	channel := p.Manifest.Channel
	configtxlator("compute_update", "--channel_id", channel, "--output", p.file("delta.pb"),
		"--original", encode("common.Config", "original", config),
		"--updated", encode("common.Config", "updated", strings.Replace(config, old, replacement, 1)))
	delta := configtxlator("proto_decode", "--type", "common.ConfigUpdate", "--input", p.file("delta.pb"))
	return encode("common.Envelope", "update", fmt.Sprintf(
		`{"payload": {"header": {"channel_header": {"channel_id": %q, "type": %d}}, "data": {"config_update": %s}}}`,
		channel, common.HeaderType_CONFIG_UPDATE, delta))
}
