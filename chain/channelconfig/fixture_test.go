package channelconfig_test

import (
	"errors"
	"strings"
	"testing"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	mspproto "github.com/hyperledger/fabric-protos-go-apiv2/msp"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/internal/msptest"
	"github.com/rcanopus/rcanopus/internal/netgen"
)

const (
	channel     = "demo"
	maxEnvelope = 1 << 20
	org1        = "Application/Org1MSP"
)

var (
	marshal   = msptest.Marshal
	wantError = msptest.WantError
	junk      = []byte{0xff}
)

// fixture is a channel with four orderer organisations of one node each, and Org1MSP.
type fixture struct {
	*netgen.Network
	config *channelconfig.Config
}

func newFixture(tb testing.TB, others ...*mspproto.FabricMSPConfig) fixture {
	tb.Helper()
	network, err := netgen.Generate(netgen.Spec{
		Channel: channel, Shape: [][]int{{1, 1, 1, 1}}, ApplicationOrgs: others,
		BatchSize: channelconfig.BatchSize{MaxMessageCount: 10, PreferredMaxBytes: 1000, AbsoluteMaxBytes: maxEnvelope},
	})
	wantError(tb, err, "")
	config, err := channelconfig.FromBlock(network.Genesis)
	wantError(tb, err, "")
	return fixture{network, config}
}

// with returns the fixture as if its config had been edited from the start.
func (f fixture) with(tb testing.TB, edits ...edit) fixture {
	tb.Helper()
	var err error
	f.config, err = channelconfig.New(channel, f.edited(edits...))
	wantError(tb, err, "")
	return f
}

func (f fixture) edited(edits ...edit) *common.Config {
	config := f.config.Proto()
	all(edits...)(config.ChannelGroup)
	return config
}

func (f fixture) ordererOrg(index int) string { return "Orderer/" + f.OrdererOrgs[index].MSPID }

// edit changes a channel group. Paths are relative to that.
type edit func(*common.ConfigGroup)

func all(edits ...edit) edit {
	return func(root *common.ConfigGroup) {
		for _, e := range edits {
			e(root)
		}
	}
}

// at edits the group that holds the item at path.
func at(path string, change func(group *common.ConfigGroup, name string)) edit {
	return func(group *common.ConfigGroup) {
		names := strings.Split(path, "/")
		for _, name := range names[:len(names)-1] {
			group = group.Groups[name]
		}
		change(group, names[len(names)-1])
	}
}

func setRaw(path string, value []byte) edit {
	return at(path, func(g *common.ConfigGroup, name string) {
		proto.Merge(g, &common.ConfigGroup{Values: map[string]*common.ConfigValue{
			name: {Version: g.Values[name].GetVersion(), ModPolicy: "Admins", Value: value},
		}})
	})
}

func set(path string, value proto.Message) edit { return setRaw(path, marshal(value)) }

func setPolicy(path string, kind common.Policy_PolicyType, value []byte) edit {
	return at(path, func(g *common.ConfigGroup, name string) {
		g.Policies[name] = &common.ConfigPolicy{ModPolicy: "Admins", Policy: &common.Policy{Type: int32(kind), Value: value}}
	})
}

func setGroup(path string, group *common.ConfigGroup) edit {
	return at(path, func(g *common.ConfigGroup, name string) {
		proto.Merge(g, &common.ConfigGroup{Groups: map[string]*common.ConfigGroup{name: group}})
	})
}

func setModPolicy(path, policy string) edit {
	return at(path, func(g *common.ConfigGroup, name string) { g.Values[name].ModPolicy = policy })
}

func remove(path string) edit {
	return at(path, func(g *common.ConfigGroup, name string) {
		delete(g.Groups, name)
		delete(g.Values, name)
		delete(g.Policies, name)
	})
}

func enable(path string, names ...string) edit {
	value := &common.Capabilities{Capabilities: map[string]*common.Capability{}}
	for _, name := range names {
		value.Capabilities[name] = &common.Capability{}
	}
	return set(path, value)
}

func setMSP(org string, config *mspproto.FabricMSPConfig) edit {
	return set(org+"/MSP", &mspproto.MSPConfig{Config: marshal(config)})
}

func consensus(kind string, state orderer.ConsensusType_State) edit {
	return at("Orderer/ConsensusType", func(g *common.ConfigGroup, name string) {
		var value orderer.ConsensusType
		if err := proto.Unmarshal(g.Values[name].Value, &value); err != nil {
			panic(err)
		}
		value.Type, value.State = kind, state
		g.Values[name].Value = marshal(&value)
	})
}

const (
	normal      = orderer.ConsensusType_STATE_NORMAL
	maintenance = orderer.ConsensusType_STATE_MAINTENANCE
)

var (
	enterMaintenance = consensus("etcdraft", maintenance)
	idemix           = set(org1+"/MSP", &mspproto.MSPConfig{Type: 1})
	anyoneWrites     = setPolicy("Writers", common.Policy_SIGNATURE, marshal(&common.SignaturePolicyEnvelope{
		Rule: &common.SignaturePolicy{Type: &common.SignaturePolicy_NOutOf_{NOutOf: &common.SignaturePolicy_NOutOf{}}},
	}))
)

// draft is an envelope before it is marshalled and signed.
type draft struct {
	signer  chain.Signer
	channel *common.ChannelHeader
	header  *common.SignatureHeader
	data    []byte
}

func newDraft(signer chain.Signer, kind common.HeaderType, data []byte) *draft {
	return &draft{
		signer, &common.ChannelHeader{Type: int32(kind), ChannelId: channel},
		&common.SignatureHeader{Creator: signer.Serialize(), Nonce: []byte("nonce")}, data,
	}
}

func (d *draft) payload() *common.Payload {
	return &common.Payload{Header: &common.Header{ChannelHeader: marshal(d.channel), SignatureHeader: marshal(d.header)}, Data: d.data}
}

func (d *draft) sign(tb testing.TB) *common.Envelope {
	return signPayload(tb, d.signer, marshal(d.payload()))
}

func signPayload(tb testing.TB, signer chain.Signer, payload []byte) *common.Envelope {
	tb.Helper()
	signature, err := signer.Sign(payload)
	wantError(tb, err, "")
	return &common.Envelope{Payload: payload, Signature: signature}
}

// verdict is part of an error's text, and the sentinel that picks its status; none means a bad request.
type verdict struct {
	text     string
	sentinel error
}

var accepted verdict

func bad(text string) verdict       { return verdict{text, nil} }
func forbidden(text string) verdict { return verdict{text, channelconfig.ErrForbidden} }

func (v verdict) check(tb testing.TB, err error) {
	tb.Helper()
	wantError(tb, err, v.text)
	for _, sentinel := range []error{channelconfig.ErrForbidden, channelconfig.ErrMaintenance} {
		if errors.Is(err, sentinel) != errors.Is(v.sentinel, sentinel) {
			tb.Fatalf("error %q has the wrong status; want that of %v", err, v.sentinel)
		}
	}
}
