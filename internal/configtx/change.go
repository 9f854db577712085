package configtx

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/netgen"
)

// Adopt returns a copy of a config with the plan as its whole topology, and
// IDs from 1. The config may be a stock channel's. Its versions are kept, so an
// update can be computed from the result. So are the endpoints that it lists.
// A protocol of zero stands for that of new channels.
func (p *Plan) Adopt(channelID string, config *common.Config, protocol topology.Protocol) (*channelconfig.Config, error) {
	if len(p.groups) == 0 {
		return nil, p.at.Errorf("the topology lists no Groups; give at least one, with a superleaf and a node")
	}
	config = proto.CloneOf(config)
	group := config.GetChannelGroup().GetGroups()[ordererKey]
	if group == nil {
		return nil, fmt.Errorf("the config of channel %.300q has no Orderer group; add an Orderer section to its profile", channelID)
	}
	d, err := newDraft(nil, 0)
	if err != nil {
		return nil, err
	}
	d.protocol = cmp.Or(protocol, netgen.NewChannelProtocol)
	if err := p.writeOrganizations(group); err != nil {
		return nil, err
	}
	after, err := d.build(Change{Plan: p})
	if err != nil {
		return nil, err
	}
	options := topology.WriteOptions{PeerProtocol: p.peerProtocol, Endpoints: endpointsByMSP(group)}
	var current orderer.ConsensusType
	if proto.Unmarshal(group.Values["ConsensusType"].GetValue(), &current) != nil || !slices.Contains(peerProtocols, current.Type) {
		options.PeerProtocol = cmp.Or(options.PeerProtocol, topology.PeerProtocolRaft)
	}
	return d.write(channelID, config, after, options)
}

// Change is what one config update does to an RCanopus channel. Removals come first.
type Change struct {
	// Plan may be nil.
	Plan *Plan
	// OrganizationsOnly leaves the plan's members and settings for a later update.
	OrganizationsOnly bool
	// Members are named as in the topology, a superleaf by its FullName, and an organisation by its MSP ID.
	RemoveNodes, RemoveSuperleaves, RemoveGroups, RemoveOrganizations []string
	// Settings has tuning as KEY=VALUE.
	Settings []string
	// Upgrade moves the channel to protocol 2. Without it, the channel keeps its protocol.
	Upgrade bool
}

// Apply returns the changed config, with the versions and the sequence of current.
func (c Change) Apply(current *channelconfig.Config) (*channelconfig.Config, error) {
	before, err := topology.FromConfig(current)
	if err != nil {
		return nil, err
	}
	d, err := newDraft(before, current.Sequence())
	if err != nil {
		return nil, err
	}
	if c.Upgrade {
		d.protocol = topology.Protocol2
	}
	config := current.Proto()
	group := config.ChannelGroup.Groups[ordererKey]
	plan := cmp.Or(c.Plan, &Plan{}).writeApplication(config.ChannelGroup)
	if err := plan.writeOrganizations(group); err != nil {
		return nil, err
	}
	if c.Plan = plan; c.OrganizationsOnly {
		c.Plan = &Plan{}
	}
	after, err := d.build(c)
	if err == nil {
		err = cmp.Or(topology.CheckChange(before, after), checkUpgradeAlone(before, after), d.checkJoiners(after, current), removeOrganizations(group, c.RemoveOrganizations, after))
	}
	if err != nil {
		return nil, err
	}
	options := topology.WriteOptions{PeerProtocol: c.Plan.peerProtocol, Endpoints: endpointsByMSP(group)}
	for mspID, endpoints := range options.Endpoints {
		if !plan.givesEndpoints(mspID) {
			options.Endpoints[mspID] = followNodes(endpoints, addressesOf(before, mspID), addressesOf(after, mspID))
		}
		// From V3_0 on, even an organisation that is only about to join must list endpoints.
		if len(options.Endpoints[mspID]) == 0 && current.OrdererOrg(mspID) == nil && current.HasChannelCapability("V3_0") {
			options.Endpoints[mspID] = plan.addressesOf(mspID)
		}
	}
	return d.write(current.ChannelID(), config, after, options)
}

func (d *draft) build(change Change) (*topology.Topology, error) {
	if err := d.remove(change); err != nil {
		return nil, err
	}
	if err := d.add(change.Plan); err != nil {
		return nil, err
	}
	if err := d.tune(change.Plan, change.Settings); err != nil {
		return nil, err
	}
	after, err := topology.New(d.groups, d.tuning)
	if err != nil {
		return nil, d.locate(topology.Blame(err))
	}
	return after.WithProtocol(d.protocol)
}

// checkUpgradeAlone says now what the orderer would say only after the admins have signed.
func checkUpgradeAlone(before, after *topology.Topology) error {
	if after.Protocol() != before.Protocol() && !before.SameMembers(after) {
		return errors.New("an upgrade may not change the members too; change them first, and then prepare another update with --upgrade")
	}
	return nil
}

func (d *draft) checkJoiners(after *topology.Topology, current *channelconfig.Config) error {
	for _, superleaf := range after.Superleaves() {
		if current.OrdererOrg(superleaf.MSPID) == nil {
			return d.locate(topology.Culprit{Superleaf: superleaf.ID}, fmt.Errorf(
				"MSP %q of superleaf %s is not yet an orderer organisation of the channel, so its nodes cannot follow the channel before they vote; "+
					"list it under Organizations and submit that first, prepared with --organizations-only", superleaf.MSPID, FullName(superleaf)))
		}
	}
	return nil
}

// write puts the topology into config, and checks the result as an orderer does.
func (d *draft) write(channelID string, config *common.Config, after *topology.Topology, options topology.WriteOptions) (*channelconfig.Config, error) {
	for _, superleaf := range after.Superleaves() {
		if _, known := options.Endpoints[superleaf.MSPID]; !known {
			return nil, d.locate(topology.Culprit{Superleaf: superleaf.ID}, fmt.Errorf(
				"superleaf %s: no orderer organisation has MSP ID %q; list it under Organizations, or use one of %.80q",
				FullName(superleaf), superleaf.MSPID, slices.Sorted(maps.Keys(options.Endpoints))))
		}
	}
	if err := after.Write(config.ChannelGroup, options); err != nil {
		return nil, err
	}
	checked, err := channelconfig.New(channelID, config)
	if err != nil {
		return nil, err
	}
	written, err := topology.FromConfig(checked)
	if err != nil {
		return nil, d.locate(topology.Blame(err))
	}
	// Write never removes a capability, and a profile or a block may bring its own.
	if written.Protocol() != after.Protocol() {
		return nil, fmt.Errorf("the config has the orderer capability %s, so it cannot run protocol %d; remove the capability, or give --protocol %d",
			channelconfig.RCanopusV2Capability, after.Protocol(), written.Protocol())
	}
	return checked, nil
}
