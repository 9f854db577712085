package topology_test

import (
	"encoding/pem"
	"slices"
	"strings"
	"testing"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	mspproto "github.com/hyperledger/fabric-protos-go-apiv2/msp"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

type policy = *common.SignaturePolicyEnvelope

func derOf(tb testing.TB, certificate []byte) []byte {
	tb.Helper()
	block, _ := pem.Decode(certificate)
	if block == nil {
		tb.Fatalf("%q is not PEM", certificate)
	}
	return block.Bytes
}

// rule walks down a policy: to a group, then a superleaf.
func rule(p policy, path ...int) *common.SignaturePolicy_NOutOf {
	at := p.Rule.GetNOutOf()
	for _, index := range path {
		at = at.Rules[index].GetNOutOf()
	}
	return at
}

func TestBlockPolicyWantsMoreThanFSuperleavesOfOneGroup(t *testing.T) {
	c := newChannel(t, "")
	config := c.parsed()
	for signers := range 1 << len(c.Nodes) {
		block, value := chain.NewBlock(1, nil, [][]byte{{1}}), chain.MetadataValue(0, nil)
		var signatures []*common.MetadataSignature
		superleaves := map[topology.GroupID]map[topology.SuperleafID]bool{1: {}, 2: {}}
		for i, node := range c.Topology.Nodes() {
			if signers>>i&1 == 1 {
				header := chain.SignatureHeader(node.Identity)
				signature, err := c.Nodes[i].Signer.Sign(chain.SignedBytes(value, header, block.Header))
				must(t, err)
				signatures = append(signatures, &common.MetadataSignature{SignatureHeader: header, Signature: signature})
				superleaves[node.Superleaf.Group.ID][node.Superleaf.ID] = true
			}
		}
		chain.SetMetadata(block, 0, value, signatures)
		enough := len(superleaves[1]) >= 2 || len(superleaves[2]) >= 1
		if err := config.VerifyBlockSignatures(block); (err == nil) != enough {
			t.Errorf("signed by nodes %06b: %v", signers, err)
		}
	}
}

func TestPolicyMayComeInAnyOrder(t *testing.T) {
	c := newChannel(t, "")
	c.editPolicy(func(p policy) {
		slices.Reverse(rule(p, 0, 0).Rules)
		slices.Reverse(rule(p, 0).Rules)
		slices.Reverse(rule(p).Rules)
		// These two principals belong to one superleaf.
		slices.Reverse(p.Identities[:2])
	})
	c.wantTopology(c.Topology)
}

func TestPolicyThatDiffersFromTheTopologyIsRefused(t *testing.T) {
	base := newChannel(t, "")
	for name, change := range map[string]func(policy){
		"no group needed":          func(p policy) { rule(p).N = 0 },
		"two groups needed":        func(p policy) { rule(p).N = 2 },
		"one superleaf suffices":   func(p policy) { rule(p, 0).N = 1 },
		"three superleaves needed": func(p policy) { rule(p, 0).N = 3 },
		"no node needed":           func(p policy) { rule(p, 0, 1).N = 0 },
		"a group left out":         func(p policy) { rule(p).Rules = rule(p).Rules[:1] },
		"a group twice":            func(p policy) { rule(p).Rules[0] = rule(p).Rules[1] },
		"a rule more":              func(p policy) { rule(p).Rules = append(rule(p).Rules, rule(p, 0).Rules[0]) },
		"a superleaf twice":        func(p policy) { rule(p, 0).Rules[1] = rule(p, 0).Rules[0] },
		"nodes swapped":            func(p policy) { slices.Reverse(p.Identities[1:3]) },
		"a principal more":         func(p policy) { p.Identities = append(p.Identities, p.Identities[0]) },
	} {
		t.Run(name, func(t *testing.T) {
			c := base.copyFor(t)
			c.editPolicy(change)
			_, err := c.read()
			wantError(t, err, "policy does not match the topology", "make it 1 out of the groups")
		})
	}
}

func TestConfigIsRefused(t *testing.T) {
	editOrderers := func(change func(*common.Orderers)) func(*channel) {
		return func(c *channel) { c.editOrderers(change) }
	}
	base := newChannel(t, "")
	for wanted, change := range map[string]func(*channel){
		"Fabric 3 peers would never pull a block":   func(c *channel) { c.setType("rcanopus") },
		"Orderers value lists 5 of the 6 nodes":     editOrderers(func(o *common.Orderers) { o.ConsenterMapping = o.ConsenterMapping[1:] }),
		"value does not match the topology at ID 9": editOrderers(func(o *common.Orderers) { o.ConsenterMapping[0].Id = 9 }),
		"value does not match the topology at ID 1": editOrderers(func(o *common.Orderers) { o.ConsenterMapping[1] = o.ConsenterMapping[0] }),
		"value does not match the topology at ID 2": editOrderers(func(o *common.Orderers) { o.ConsenterMapping[1].Identity = base.Peer.Certificate }),
		"lacks the orderer capability RCANOPUS_V1": func(c *channel) {
			edit(c, &c.orderer().Values["Capabilities"].Value, &common.Capabilities{}, func(value *common.Capabilities) {
				delete(value.Capabilities, channelconfig.RCanopusCapability)
			})
		},
		"would stop Fabric 2.5 peers": func(c *channel) {
			c.Config.ChannelGroup.Values["Capabilities"].Value = c.marshal(&common.Capabilities{Capabilities: map[string]*common.Capability{"V2_0": {}}})
		},
		"missing or not a signature policy": func(c *channel) {
			c.orderer().Policies["BlockValidation"] = c.orderer().Policies["Writers"]
		},
		"principal 2 of the BlockValidation policy is not an IDENTITY": func(c *channel) {
			c.editPolicy(func(p policy) {
				p.Identities[2] = &mspproto.MSPPrincipal{Principal: c.marshal(&mspproto.MSPRole{MspIdentifier: "Orderer2MSP"})}
			})
		},
		`MSP "Orderer5MSP" has no TLS CA`: func(c *channel) {
			config := c.OrdererOrgs[4].MSPConfig()
			config.TlsRootCerts = nil
			c.orderer().Groups["Orderer5MSP"].Values["MSP"].Value = c.marshal(&mspproto.MSPConfig{Config: c.marshal(config)})
		},
	} {
		t.Run(wanted, func(t *testing.T) {
			c := base.copyFor(t)
			change(c)
			_, err := c.read()
			wantError(t, err, wanted)
		})
	}
}

func TestNativeTypeIsAcceptedWithAWarningBeforeFabric3(t *testing.T) {
	c := newChannel(t, "V2_0")
	if warning := topology.Warning(c.parsed()); warning != "" || len(c.parsed().Orderers()) > 0 {
		t.Errorf("a channel for Fabric 2.5 has the warning %q and %d Orderers", warning, len(c.parsed().Orderers()))
	}
	c.setType("rcanopus")
	c.wantTopology(c.Topology)
	if warning := topology.Warning(c.parsed()); !strings.Contains(warning, "pull no blocks") {
		t.Errorf("the warning is %q", warning)
	}
}

func TestWriteReplacesATopology(t *testing.T) {
	c := newChannel(t, "")
	inMaintenance := &orderer.ConsensusType{Type: topology.PeerProtocolBFT, State: orderer.ConsensusType_STATE_MAINTENANCE}
	c.orderer().Values["ConsensusType"].Value = c.marshal(inMaintenance)
	brokers, blockPolicy := c.orderer().Values["KafkaBrokers"], c.orderer().Policies["BlockValidation"]
	brokers.Version, brokers.ModPolicy, blockPolicy.Version, blockPolicy.ModPolicy = 4, "Writers", 5, "Readers"

	c.Topology.Group(2).Path = "eu/west"
	c.Topology.Superleaf(1).Nodes = c.Topology.Superleaf(1).Nodes[1:]
	c.Topology.Node(6).Address = "node_6.example.:7050"
	next, err := topology.New(c.Topology.Groups, c.Topology.Tuning)
	must(t, err)
	must(t, next.Write(c.Config.ChannelGroup, topology.WriteOptions{Endpoints: map[string][]string{"Orderer2MSP": {"public.example:443"}}}))

	c.wantTopology(next)
	config := c.parsed()
	if config.ConsensusType() != topology.PeerProtocolBFT || !config.Maintenance() {
		t.Errorf("the type became %q, with maintenance %v", config.ConsensusType(), config.Maintenance())
	}
	for mspID, wanted := range map[string]string{"Orderer1MSP": next.Node(2).Address, "Orderer2MSP": "public.example:443"} {
		if got := config.OrdererOrg(mspID).Endpoints; !slices.Equal(got, []string{wanted}) {
			t.Errorf("%s has endpoints %q, want %q", mspID, got, wanted)
		}
	}
	brokers, blockPolicy = c.orderer().Values["KafkaBrokers"], c.orderer().Policies["BlockValidation"]
	if brokers.Version != 4 || brokers.ModPolicy != "Writers" || blockPolicy.Version != 5 || blockPolicy.ModPolicy != "Readers" {
		t.Error("a version or a mod_policy was lost")
	}
}

func TestFailedWriteChangesNothing(t *testing.T) {
	c := newChannel(t, "")
	before := proto.CloneOf(c.Config)
	c.Topology.Tuning.ExcludeAfter++
	for wanted, options := range map[string]topology.WriteOptions{
		"not one that peers can follow":      {PeerProtocol: "kafka"},
		`address "nowhere" is not valid`:     {Endpoints: map[string][]string{"Orderer1MSP": {"nowhere"}}},
		"no orderer organisation has MSP ID": {Endpoints: map[string][]string{"Org1MSP": {"host:1"}}},
	} {
		wantError(t, c.Topology.Write(c.Config.ChannelGroup, options), wanted)
		if !proto.Equal(c.Config, before) {
			t.Fatalf("the write that failed with %q changed the config", wanted)
		}
	}
	wantError(t, c.Topology.Write(&common.ConfigGroup{}, topology.WriteOptions{}), "has no Orderer group")
}
