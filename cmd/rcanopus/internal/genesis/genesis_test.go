package genesis

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/cmd/rcanopus/internal/configfile"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/netgen"
)

const profile = `Profiles:
  Only:
    Capabilities: {V3_0: true}
    Policies: &any
      Readers: {Type: ImplicitMeta, Rule: ANY Readers}
      Writers: {Type: ImplicitMeta, Rule: ANY Writers}
      Admins: {Type: ImplicitMeta, Rule: ANY Admins}
    Application: {Policies: *any}
    Orderer:
      OrdererType: BFT
      Capabilities: {V2_0: true}
      Policies: *any
`

const plan = `Organizations: [{ID: Orderer1MSP, MSPDir: ordererOrganizations/orderer1/msp}]
Groups: [{Name: eu, Superleaves: [{Name: one, MSPID: Orderer1MSP, Nodes: [{Name: solo, Address: "host:7050", Identity: node.pem}]}]}]`

func TestSources(t *testing.T) {
	t.Chdir(t.TempDir())
	check := func(errs ...error) {
		t.Helper()
		for _, err := range errs {
			if err != nil {
				t.Fatal(err)
			}
		}
	}
	network, err := netgen.Generate(netgen.Spec{Shape: [][]int{{1}}})
	check(err)
	check(network.WriteCrypto("."), configfile.Write("first.block", network.Genesis, false),
		os.WriteFile("node.pem", network.Nodes[0].Certificate, 0o644), os.WriteFile("plan.yaml", []byte(plan), 0o644),
		os.WriteFile("stock.yaml", []byte(profile), 0o644),
		os.WriteFile("second.yaml", []byte(strings.Replace(profile, "V2_0: true", "V2_0: true, RCANOPUS_V2: true", 1)), 0o644),
		os.WriteFile("crash.yaml", []byte(strings.Replace(profile, "{Policies: *any}", "{Policies: *any, Capabilities: {V2_5: true}, ACLs: {peer/Propose: /Channel}}", 1)), 0o644),
		os.WriteFile("ours.yaml", fmt.Appendf(nil, "%s      RCanopus: {%s}", strings.Replace(profile, "BFT", "rcanopus", 1), strings.ReplaceAll(plan, "\n", ", ")), 0o644))
	network.Genesis.Header.Number = 7
	check(configfile.Write("later.block", network.Genesis, false))

	for _, test := range []struct{ line, wanted string }{
		{"--configtx ours.yaml --channel trade", "trade etcdraft solo, protocol 2"},
		{"--configtx ours.yaml --channel other", `"out.block" exists`},
		{"--configtx stock.yaml --channel trade --topology plan.yaml --force", "trade BFT solo"},
		{"--block first.block --topology plan.yaml --force", "demo etcdraft solo, protocol 2"},
		{"--configtx ours.yaml --channel trade --protocol 1 --force", "solo, protocol 1"},
		{"--configtx ours.yaml --channel trade --protocol 2 --force", "solo, protocol 2"},
		{"--configtx ours.yaml --channel trade --protocol 3", "use 1 or 2"},
		{"--configtx second.yaml --channel trade --topology plan.yaml --protocol 1", "has the orderer capability RCANOPUS_V2, so it cannot run protocol 1"},
		{"--configtx crash.yaml --channel trade --topology plan.yaml --force", "crashes a peer at each call"},
		{"--block later.block --topology plan.yaml", "block 7 of a running channel"},
		{"--configtx stock.yaml --channel trade", "has no topology"},
		{"--configtx ours.yaml --channel trade --topology plan.yaml", "leave one of the two out"},
		{"--configtx ours.yaml", "give one with --channel"},
		{"--configtx ours.yaml --channel Trade", "is not a channel name"},
		{"", "either --configtx or --block"},
	} {
		var out strings.Builder
		command := Command()
		command.SetArgs(strings.Fields("--output out.block " + test.line))
		command.SetOut(&out)
		command.SetErr(&out)
		got := fmt.Sprint(command.Execute())
		if strings.Contains(out.String(), "Wrote") {
			block, err := configfile.ReadBlock("out.block")
			check(err)
			config, err := channelconfig.New(block.Channel, block.Config)
			check(err)
			members, err := topology.FromConfig(config)
			check(err)
			got = block.Channel + " " + config.ConsensusType() + " " + members.Node(1).Name + fmt.Sprint(", protocol ", members.Protocol())
			if shown := fmt.Sprintf("run protocol %d.", members.Protocol()); !strings.Contains(out.String(), shown) {
				t.Errorf("genesis %s does not say %q:\n%s", test.line, shown, &out)
			}
		}
		if !strings.Contains(got, test.wanted) {
			t.Errorf("genesis %s: got %q, want %q", test.line, got, test.wanted)
		}
	}
}
