package netgen

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"math"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	mspproto "github.com/hyperledger/fabric-protos-go-apiv2/msp"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

const (
	readers     = "Readers"
	writers     = "Writers"
	admins      = "Admins"
	endorsement = "Endorsement"
)

// encoder gathers errors, so that a config reads as one expression.
type encoder struct{ err error }

func (e *encoder) marshal(message proto.Message) []byte {
	raw, err := proto.MarshalOptions{Deterministic: true}.Marshal(message)
	e.err = errors.Join(e.err, err)
	return raw
}

func (n *Network) channelConfig(spec Spec) (*common.Config, error) {
	var e encoder
	channel := e.parentGroup(spec.ChannelCapability)
	channel.Values["HashingAlgorithm"] = e.value(&common.HashingAlgorithm{Name: "SHA256"})
	channel.Values["BlockDataHashingStructure"] = e.value(&common.BlockDataHashingStructure{Width: math.MaxUint32})
	channel.Groups["Orderer"] = e.ordererGroup(spec, n.OrdererOrgs)
	channel.Groups["Application"] = e.applicationGroup(n.ApplicationOrg, spec.ApplicationOrgs)
	if e.err != nil {
		return nil, fmt.Errorf("encoding the channel config: %w", e.err)
	}
	if err := n.Topology.Write(channel, topology.WriteOptions{PeerProtocol: spec.PeerProtocol}); err != nil {
		return nil, err
	}
	return &common.Config{ChannelGroup: channel}, nil
}

func (e *encoder) ordererGroup(spec Spec, orgs []*Org) *common.ConfigGroup {
	group := e.parentGroup("V2_0")
	group.Values["BatchSize"] = e.value(&orderer.BatchSize{
		MaxMessageCount:   spec.BatchSize.MaxMessageCount,
		PreferredMaxBytes: spec.BatchSize.PreferredMaxBytes,
		AbsoluteMaxBytes:  spec.BatchSize.AbsoluteMaxBytes,
	})
	// Cycles cut the blocks, but peers refuse a config without a timeout.
	group.Values["BatchTimeout"] = e.value(&orderer.BatchTimeout{Timeout: "1s"})
	group.Values["ChannelRestrictions"] = e.value(&orderer.ChannelRestrictions{})
	for _, org := range orgs {
		group.Groups[org.MSPID] = e.orgGroup(org.MSPConfig())
	}
	return group
}

func (e *encoder) applicationGroup(own *Org, others []*mspproto.FabricMSPConfig) *common.ConfigGroup {
	group := e.parentGroup("V2_5")
	group.Policies[endorsement] = e.implicitMeta(common.ImplicitMetaPolicy_MAJORITY, endorsement)
	group.Policies["LifecycleEndorsement"] = e.implicitMeta(common.ImplicitMetaPolicy_MAJORITY, endorsement)
	for _, config := range others {
		org := e.orgGroup(config)
		org.Policies[endorsement] = e.anyRole(config.GetName(), mspproto.MSPRole_MEMBER)
		group.Groups[config.GetName()] = org
	}
	org := e.orgGroup(own.MSPConfig())
	org.Policies[readers] = e.anyRole(own.MSPID, mspproto.MSPRole_CLIENT, mspproto.MSPRole_PEER, mspproto.MSPRole_ADMIN)
	org.Policies[writers] = e.anyRole(own.MSPID, mspproto.MSPRole_CLIENT, mspproto.MSPRole_ADMIN)
	org.Policies[endorsement] = e.anyRole(own.MSPID, mspproto.MSPRole_PEER)
	group.Groups[own.MSPID] = org
	return group
}

// parentGroup is a group whose policies gather those of its subgroups.
func (e *encoder) parentGroup(capability string) *common.ConfigGroup {
	return &common.ConfigGroup{
		ModPolicy: admins,
		Groups:    map[string]*common.ConfigGroup{},
		Values: map[string]*common.ConfigValue{
			"Capabilities": e.value(&common.Capabilities{Capabilities: map[string]*common.Capability{capability: {}}}),
		},
		Policies: map[string]*common.ConfigPolicy{
			readers: e.implicitMeta(common.ImplicitMetaPolicy_ANY, readers),
			writers: e.implicitMeta(common.ImplicitMetaPolicy_ANY, writers),
			admins:  e.implicitMeta(common.ImplicitMetaPolicy_MAJORITY, admins),
		},
	}
}

func (e *encoder) orgGroup(config *mspproto.FabricMSPConfig) *common.ConfigGroup {
	return &common.ConfigGroup{
		ModPolicy: admins,
		Values:    map[string]*common.ConfigValue{"MSP": e.value(&mspproto.MSPConfig{Config: e.marshal(config)})},
		Policies: map[string]*common.ConfigPolicy{
			readers: e.anyRole(config.GetName(), mspproto.MSPRole_MEMBER),
			writers: e.anyRole(config.GetName(), mspproto.MSPRole_MEMBER),
			admins:  e.anyRole(config.GetName(), mspproto.MSPRole_ADMIN),
		},
	}
}

func (e *encoder) value(message proto.Message) *common.ConfigValue {
	return &common.ConfigValue{ModPolicy: admins, Value: e.marshal(message)}
}

func (e *encoder) policy(kind common.Policy_PolicyType, message proto.Message) *common.ConfigPolicy {
	return &common.ConfigPolicy{ModPolicy: admins, Policy: &common.Policy{Type: int32(kind), Value: e.marshal(message)}}
}

func (e *encoder) implicitMeta(rule common.ImplicitMetaPolicy_Rule, subPolicy string) *common.ConfigPolicy {
	return e.policy(common.Policy_IMPLICIT_META, &common.ImplicitMetaPolicy{Rule: rule, SubPolicy: subPolicy})
}

func (e *encoder) anyRole(mspID string, roles ...mspproto.MSPRole_MSPRoleType) *common.ConfigPolicy {
	oneOf := &common.SignaturePolicy_NOutOf{N: 1}
	policy := &common.SignaturePolicyEnvelope{Rule: &common.SignaturePolicy{Type: &common.SignaturePolicy_NOutOf_{NOutOf: oneOf}}}
	for i, role := range roles {
		oneOf.Rules = append(oneOf.Rules, &common.SignaturePolicy{Type: &common.SignaturePolicy_SignedBy{SignedBy: int32(i)}})
		policy.Identities = append(policy.Identities, &mspproto.MSPPrincipal{
			PrincipalClassification: mspproto.MSPPrincipal_ROLE,
			Principal:               e.marshal(&mspproto.MSPRole{MspIdentifier: mspID, Role: role}),
		})
	}
	return e.policy(common.Policy_SIGNATURE, policy)
}

// GenesisBlock wraps a config in an unsigned block 0, as configtxgen does.
func GenesisBlock(channelID string, config *common.Config) (*common.Block, error) {
	var e encoder
	nonce := []byte(rand.Text())
	txID := sha256.Sum256(nonce)
	payload := e.marshal(&common.Payload{
		Header: &common.Header{
			ChannelHeader: e.marshal(&common.ChannelHeader{
				Type: int32(common.HeaderType_CONFIG), Version: 1, ChannelId: channelID,
				TxId: hex.EncodeToString(txID[:]), Timestamp: timestamppb.Now(),
			}),
			SignatureHeader: e.marshal(&common.SignatureHeader{Nonce: nonce}),
		},
		Data: e.marshal(&common.ConfigEnvelope{Config: config}),
	})
	block := chain.NewBlock(0, nil, [][]byte{e.marshal(&common.Envelope{Payload: payload})})
	chain.SetMetadata(block, 0, chain.MetadataValue(0, nil), nil)
	if e.err != nil {
		return nil, fmt.Errorf("encoding the genesis block of channel %q: %w", channelID, e.err)
	}
	return block, nil
}
