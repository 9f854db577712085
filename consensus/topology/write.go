package topology

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	mspproto "github.com/hyperledger/fabric-protos-go-apiv2/msp"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"
	"google.golang.org/protobuf/proto"
)

// WriteOptions says how a channel presents itself to peers and clients.
type WriteOptions struct {
	// PeerProtocol is the consensus type string. If empty, the channel keeps
	// the one that it has, or else gets PeerProtocolRaft.
	PeerProtocol string
	// Endpoints has, by MSP ID, the addresses that peers and clients dial. An
	// organisation that has nodes and is not listed gets its nodes' addresses.
	Endpoints map[string][]string
}

// Write puts the topology into a channel's root config group, which must hold
// the channel capabilities and the orderer organisations already. It sets the
// consensus type, the capabilities, the topology's lines, the BlockValidation
// policy, the endpoints and, under channel capability V3_0, the Orderers value.
// What it replaces keeps its version and mod_policy, so that a config update
// can be computed from the result. After an error the group is unchanged.
func (t *Topology) Write(channel *common.ConfigGroup, options WriteOptions) error {
	if channel.GetGroups()[ordererGroupKey] == nil {
		return errors.New("the channel config has no Orderer group; add it, with the orderer organisations")
	}
	var capabilities common.Capabilities
	if err := readValue(channel, capabilitiesKey, &capabilities); err != nil {
		return err
	}
	_, fabric3 := capabilities.Capabilities[fabric3Capability]
	group := proto.CloneOf(channel.Groups[ordererGroupKey])
	err := cmp.Or(
		t.writeConsensusType(group, options.PeerProtocol, fabric3),
		t.writeCapabilities(group),
		writeValue(group, brokersKey, &orderer.KafkaBrokers{Brokers: t.lines()}), //nolint:staticcheck // The one free-text value that stock tools keep.
		t.writePolicy(group),
		t.writeEndpoints(group, options.Endpoints),
		t.writeOrderers(group, fabric3),
	)
	if err == nil {
		channel.Groups[ordererGroupKey] = group
	}
	return err
}

// writeConsensusType replaces the metadata, which peers never read and which
// would describe another consenter.
func (t *Topology) writeConsensusType(group *common.ConfigGroup, protocol string, fabric3 bool) error {
	var current orderer.ConsensusType
	if err := readValue(group, consensusTypeKey, &current); err != nil {
		return err
	}
	protocol = cmp.Or(protocol, current.Type, PeerProtocolRaft)
	if err := checkPeerProtocol(protocol, fabric3); err != nil {
		return err
	}
	metadata, err := t.Protocol().consensusMetadata(protocol)
	if err != nil {
		return fmt.Errorf("encoding the consensus metadata: %w", err)
	}
	return writeValue(group, consensusTypeKey, &orderer.ConsensusType{Type: protocol, Metadata: metadata, State: current.State})
}

// writeCapabilities never removes one, so a channel does not go back to an earlier protocol.
func (t *Topology) writeCapabilities(group *common.ConfigGroup) error {
	var capabilities common.Capabilities
	if err := readValue(group, capabilitiesKey, &capabilities); err != nil {
		return err
	}
	before := len(capabilities.Capabilities)
	for _, name := range t.protocol.capabilities() {
		proto.Merge(&capabilities, &common.Capabilities{Capabilities: map[string]*common.Capability{name: {}}})
	}
	if len(capabilities.Capabilities) == before {
		return nil
	}
	return writeValue(group, capabilitiesKey, &capabilities)
}

func (t *Topology) writePolicy(group *common.ConfigGroup) error {
	value, err := proto.MarshalOptions{Deterministic: true}.Marshal(t.blockPolicy())
	if err != nil {
		return fmt.Errorf("encoding the BlockValidation policy: %w", err)
	}
	if group.Policies == nil {
		group.Policies = map[string]*common.ConfigPolicy{}
	}
	old := group.Policies[blockValidationKey]
	group.Policies[blockValidationKey] = &common.ConfigPolicy{
		Version:   old.GetVersion(),
		ModPolicy: cmp.Or(old.GetModPolicy(), adminsPolicy),
		Policy:    &common.Policy{Type: int32(common.Policy_SIGNATURE), Value: value},
	}
	return nil
}

func (t *Topology) writeEndpoints(group *common.ConfigGroup, given map[string][]string) error {
	orgs, err := organisations(group)
	if err != nil {
		return err
	}
	endpoints := map[string][]string{}
	for _, node := range t.Nodes() {
		endpoints[node.Superleaf.MSPID] = append(endpoints[node.Superleaf.MSPID], node.Address)
	}
	for mspID, addresses := range given {
		for _, address := range addresses {
			if _, _, err := splitAddress(address); err != nil {
				return fmt.Errorf("endpoints of MSP %q: %w", mspID, err)
			}
		}
		if len(addresses) > 0 {
			endpoints[mspID] = addresses
		}
	}
	for mspID, addresses := range endpoints {
		if orgs[mspID] == nil {
			return errNoOrganisation(mspID)
		}
		if err := writeValue(orgs[mspID], endpointsKey, &common.OrdererAddresses{Addresses: addresses}); err != nil {
			return err
		}
	}
	return nil
}

// organisations returns the orderer organisations' groups by MSP ID. Of those
// that share one, the first by name counts, as in Config.OrdererOrg.
func organisations(group *common.ConfigGroup) (map[string]*common.ConfigGroup, error) {
	orgs := map[string]*common.ConfigGroup{}
	for _, name := range slices.Backward(slices.Sorted(maps.Keys(group.Groups))) {
		org := group.Groups[name]
		var wrapper mspproto.MSPConfig
		var config mspproto.FabricMSPConfig
		err := readValue(org, mspKey, &wrapper)
		if err == nil {
			err = proto.Unmarshal(wrapper.Config, &config)
		}
		if err != nil {
			return nil, fmt.Errorf("orderer organisation %q has no readable MSP: %w", name, err)
		}
		orgs[config.Name] = org
	}
	return orgs, nil
}

// readValue leaves message empty if the group lacks the value.
func readValue(group *common.ConfigGroup, key string, message proto.Message) error {
	if err := proto.Unmarshal(group.GetValues()[key].GetValue(), message); err != nil {
		return fmt.Errorf("config value %s does not parse: %w", key, err)
	}
	return nil
}

func writeValue(group *common.ConfigGroup, key string, message proto.Message) error {
	value, err := proto.MarshalOptions{Deterministic: true}.Marshal(message)
	if err != nil {
		return fmt.Errorf("encoding config value %s: %w", key, err)
	}
	if group.Values == nil {
		group.Values = map[string]*common.ConfigValue{}
	}
	old := group.Values[key]
	group.Values[key] = &common.ConfigValue{Version: old.GetVersion(), ModPolicy: cmp.Or(old.GetModPolicy(), adminsPolicy), Value: value}
	return nil
}
