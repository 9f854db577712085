package channelconfig_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	mspproto "github.com/hyperledger/fabric-protos-go-apiv2/msp"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"
	"github.com/hyperledger/fabric-protos-go-apiv2/peer"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/internal/msptest"
)

func TestConfigReportsWhatTheBlockHolds(t *testing.T) {
	f := newFixture(t)
	c, first := f.config, f.OrdererOrgs[0]
	org := c.OrdererOrg(first.MSPID)
	for what, holds := range map[string]bool{
		"channel":       c.ChannelID() == channel && c.Sequence() == 0 && proto.Equal(c.Proto(), f.Config),
		"batch size":    c.BatchSize() == channelconfig.BatchSize{MaxMessageCount: 10, PreferredMaxBytes: 1000, AbsoluteMaxBytes: maxEnvelope},
		"consensus":     c.ConsensusType() == "etcdraft" && !c.Maintenance() && len(c.KafkaBrokers()) > 0,
		"capabilities":  c.HasOrdererCapability(channelconfig.RCanopusCapability) && c.HasChannelCapability("V3_0") && !c.HasChannelCapability("V2_0"),
		"organisations": len(c.OrdererOrgs()) == 4 && c.OrdererOrg("Org1MSP") == nil,
		"TLS roots":     len(org.Endpoints) == 1 && len(org.TLSRoots) == 1 && org.TLSRoots[0].Equal(first.TLSCA.Certificate),
		"members":       c.ValidateIdentity(f.Peer.Signer.Serialize()) == nil && c.ValidateIdentity(junk) != nil,
	} {
		if !holds {
			t.Errorf("wrong %s", what)
		}
	}
	wantError(t, c.Policy("/Channel/Nothing").Evaluate(), `no policy "/Channel/Nothing"`)
}

func TestConfigKeepsItsOwnCopy(t *testing.T) {
	f := newFixture(t)
	source := f.config.Proto()
	config, err := channelconfig.New(channel, source)
	wantError(t, err, "")
	remove("Orderer")(source.ChannelGroup)
	remove("Application")(config.Proto().ChannelGroup)
	if !proto.Equal(config.Proto(), f.Config) {
		t.Error("a caller changed the config")
	}
}

func TestChannelNames(t *testing.T) {
	config := newFixture(t).Config
	for name, legal := range map[string]bool{
		"a": true, "a.b-1": true, strings.Repeat("a", 249): true,
		"": false, "1a": false, "Demo": false, "a/b": false, "..": false, "a\n": false, strings.Repeat("a", 250): false,
	} {
		if _, err := channelconfig.New(name, config); (err == nil) != legal {
			t.Errorf("%q: %v", name, err)
		}
	}
}

func TestInvalidConfigs(t *testing.T) {
	f := newFixture(t)
	deep := &common.ConfigGroup{}
	for range 8 {
		deep = &common.ConfigGroup{Groups: map[string]*common.ConfigGroup{"Sub": deep}}
	}
	addresses := set("OrdererAddresses", &common.OrdererAddresses{Addresses: []string{"127.0.0.1:7050"}})
	meta := func(rule common.ImplicitMetaPolicy_Rule, sub string) edit {
		return setPolicy("Readers", common.Policy_IMPLICIT_META, marshal(&common.ImplicitMetaPolicy{Rule: rule, SubPolicy: sub}))
	}
	for want, change := range map[string]edit{
		"/Channel/Application/Org1MSP uses Idemix": idemix,
		"MSP of type 7":                              set(org1+"/MSP", &mspproto.MSPConfig{Type: 7}),
		"Org1MSP: the MSP has no ID":                 remove(org1 + "/MSP"),
		"no root CA":                                 setMSP(org1, &mspproto.FabricMSPConfig{Name: "Org1MSP"}),
		"differently from another":                   setMSP(org1, msptest.Config(f.OrdererOrgs[0].MSPID, msptest.NewCA("root"))),
		"system channels are not supported":          setGroup("Consortiums", &common.ConfigGroup{}),
		"group /Channel/Extra is unknown":            setGroup("Extra", &common.ConfigGroup{}),
		"groups of its own":                          setGroup(org1+"/Sub", &common.ConfigGroup{}),
		"nested more than":                           setGroup("Orderer/Deep", deep),
		"not a legal name":                           setRaw("Orderer/a b", nil),
		"no Orderer group":                           remove("Orderer"),
		"value /Channel/Orderer/Topology is unknown": setRaw("Orderer/Topology", nil),
		"not a marshalled orderer.BatchSize":         setRaw("Orderer/BatchSize", junk),
		"make all three positive":                    set("Orderer/BatchSize", &orderer.BatchSize{PreferredMaxBytes: 1, AbsoluteMaxBytes: 1}),
		"above AbsoluteMaxBytes":                     set("Orderer/BatchSize", &orderer.BatchSize{MaxMessageCount: 1, PreferredMaxBytes: 2, AbsoluteMaxBytes: 1}),
		`BatchTimeout is "0s"`:                       set("Orderer/BatchTimeout", &orderer.BatchTimeout{Timeout: "0s"}),
		`BatchTimeout is ""`:                         remove("Orderer/BatchTimeout"),
		`consensus type "kafka"`:                     consensus("kafka", normal),
		"consensus state 2":                          consensus("BFT", 2),
		`HashingAlgorithm ""`:                        remove("HashingAlgorithm"),
		"has width 2":                                set("BlockDataHashingStructure", &common.BlockDataHashingStructure{Width: 2}),
		`channel capability "RCANOPUS_V1"`:           enable("Capabilities", "V3_0", channelconfig.RCanopusCapability),
		`orderer capability "RCANOPUS_V3"`:           enable("Orderer/Capabilities", "RCANOPUS_V3"),
		"need orderer capabilities":                  remove("Orderer/Capabilities"),
		"forbids global OrdererAddresses":            addresses,
		"has no Endpoints":                           remove(f.ordererOrg(0) + "/Endpoints"),
		"OrdererAddresses is empty":                  enable("Capabilities", "V1_3"),
		"has Endpoints; enable":                      all(enable("Capabilities", "V1_3"), addresses, setMSPsForOldVersions(f)),
		"has ACLs":                                   all(enable("Application/Capabilities", "V1_1"), set("Application/ACLs", &peer.ACLs{})),
		"policy /Channel/Readers: type 2":            setPolicy("Readers", common.Policy_MSP, nil),
		"not a marshalled SignaturePolicyEnvelope":   setPolicy("Readers", common.Policy_SIGNATURE, junk),
		"not a marshalled ImplicitMetaPolicy":        setPolicy("Readers", common.Policy_IMPLICIT_META, junk),
		"is an absolute path":                        meta(common.ImplicitMetaPolicy_ANY, "/Channel/Orderer"),
		"rule 9 is unknown":                          meta(9, "Readers"),
	} {
		t.Run(want, func(t *testing.T) {
			_, err := channelconfig.New(channel, f.edited(change))
			wantError(t, err, want)
		})
	}
	_, err := channelconfig.New(channel, nil)
	wantError(t, err, "is empty")
}

// setMSPsForOldVersions drops the NodeOUs, whose admin and orderer roles came with V1_4_3.
func setMSPsForOldVersions(f fixture) edit {
	var edits []edit
	for _, org := range f.Orgs() {
		path, config := "Orderer/"+org.MSPID, org.MSPConfig()
		if org == f.ApplicationOrg {
			path = org1
		}
		config.FabricNodeOus = nil
		edits = append(edits, setMSP(path, config))
	}
	return all(edits...)
}

func TestFromBlockRefusesOtherBlocks(t *testing.T) {
	f := newFixture(t)
	holding := func(kind common.HeaderType, data []byte) [][]byte {
		return [][]byte{marshal(newDraft(f.Client.Signer, kind, data).sign(t))}
	}
	for want, envelopes := range map[string][][]byte{
		"0 envelopes":                            nil,
		"2 envelopes":                            slices.Repeat(f.Genesis.Data.Data, 2),
		"not an envelope":                        {junk},
		"no payload":                             {nil},
		"MESSAGE, not CONFIG":                    holding(common.HeaderType_MESSAGE, nil),
		"not a marshalled common.ConfigEnvelope": holding(common.HeaderType_CONFIG, junk),
		"is empty":                               holding(common.HeaderType_CONFIG, nil),
	} {
		_, err := channelconfig.FromBlock(chain.NewBlock(3, nil, envelopes))
		wantError(t, err, want)
	}
}

func FuzzFromBlock(f *testing.F) {
	f.Add(newFixture(f).Genesis.Data.Data[0])
	f.Fuzz(func(t *testing.T, envelope []byte) {
		block := chain.NewBlock(0, nil, [][]byte{envelope})
		config, err := channelconfig.FromBlock(block)
		if err != nil {
			return
		}
		if _, err := channelconfig.New(config.ChannelID(), config.Proto()); err != nil || !chain.IsConfigBlock(block) {
			t.Errorf("loading it again: %v; config block: %t", err, chain.IsConfigBlock(block))
		}
	})
}
