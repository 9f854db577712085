// Package configtx turns the YAML that operators write into channel configs: a
// profile of Fabric's configtx.yaml, and a Plan, which lists RCanopus members.
//
// It accepts the files that configtxgen does, and for them makes the same
// config, apart from what selects and describes the consenter.
package configtx

import (
	"cmp"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"
	"github.com/hyperledger/fabric-protos-go-apiv2/peer"

	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/yamlfile"
)

const planKey = "RCanopus"

// Profile is a channel as configtx.yaml describes it.
type Profile struct {
	// Config lacks its topology: see Plan.Adopt.
	Config *common.Config
	// Plan is the Orderer section's RCanopus section, or nil.
	Plan *Plan
}

// ReadProfile reads one profile of a configtx.yaml. With no name, it must be the only one.
func ReadProfile(path, name string) (*Profile, error) {
	root, err := yamlfile.Read(path)
	if err != nil {
		return nil, err
	}
	return readProfile(root, name)
}

func readProfile(root yamlfile.Value, name string) (*Profile, error) {
	file := root.Section("Profiles", "Organizations", "Channel", "Application", ordererKey, "Capabilities", planKey)
	channel := newGroup(pickProfile(file.Get("Profiles").Required("at least one profile"), name).Section(
		ordererKey, "Application", "Policies", "Capabilities", "Consortium", "Consortiums"))
	if consortiums := channel.Get("Consortiums"); consortiums.Present() {
		consortiums.Failf("a profile with Consortiums makes a system channel, which is not supported; use an application channel's profile")
	}
	channel.readPolicies()
	channel.readCapabilities()
	channel.setValue("HashingAlgorithm", &common.HashingAlgorithm{Name: "SHA256"})
	channel.setValue("BlockDataHashingStructure", &common.BlockDataHashingStructure{Width: math.MaxUint32})
	if consortium := channel.Get("Consortium").Text(); consortium != "" {
		channel.setValue("Consortium", &common.Consortium{Name: consortium})
	}

	ordering := readOrderer(channel.Get(ordererKey).Required("the orderer organisations and settings"))
	channel.Groups[ordererKey] = ordering.ConfigGroup
	if addresses := readAddresses(ordering.Get("Addresses")); len(addresses) > 0 {
		channel.setValue("OrdererAddresses", &common.OrdererAddresses{Addresses: addresses})
		channel.Values["OrdererAddresses"].ModPolicy = "/Channel/Orderer/Admins"
	}
	channel.Groups["Application"] = readApplication(channel.Get("Application").Required("the peers' organisations and policies"))

	profile := &Profile{Config: &common.Config{ChannelGroup: channel.ConfigGroup}}
	if section := ordering.Get(planKey); section.Present() {
		profile.Plan = readPlan(section)
	}
	if err := root.Err(); err != nil {
		return nil, err
	}
	return profile, nil
}

func pickProfile(profiles yamlfile.Value, name string) yamlfile.Value {
	entries := profiles.Entries()
	var names []string
	for _, entry := range entries {
		if strings.EqualFold(entry.Key, name) || name == "" && len(entries) == 1 {
			return entry.Value
		}
		names = append(names, entry.Key)
	}
	if name == "" {
		profiles.Failf("there are %d profiles; choose one of %.80q with --profile", len(names), names[:min(len(names), 50)])
	}
	profiles.Failf("there is no profile %.80q; choose one of %.80q", name, names[:min(len(names), 50)])
	return profiles
}

// readOrderer passes over the sections of Fabric's consenters.
func readOrderer(value yamlfile.Value) group {
	g := newGroup(value.Section("OrdererType", planKey, "Organizations", "Policies", "Capabilities", "BatchSize", "BatchTimeout",
		"Addresses", "MaxChannels", "EtcdRaft", "SmartBFT", "ConsenterMapping", "Kafka"))
	g.readPolicies()
	g.readCapabilities()
	size := g.Get("BatchSize").Section("MaxMessageCount", "AbsoluteMaxBytes", "PreferredMaxBytes")
	g.setValue("BatchSize", &orderer.BatchSize{
		MaxMessageCount:   cmp.Or(uint32(size.Get("MaxMessageCount").Number(math.MaxUint32)), 500),
		AbsoluteMaxBytes:  cmp.Or(size.Get("AbsoluteMaxBytes").Size(), 10<<20),
		PreferredMaxBytes: cmp.Or(size.Get("PreferredMaxBytes").Size(), 2<<20),
	})
	g.setValue("BatchTimeout", &orderer.BatchTimeout{Timeout: cmp.Or(g.Get("BatchTimeout").Duration(), 2*time.Second).String()})
	g.setValue("ChannelRestrictions", &orderer.ChannelRestrictions{MaxCount: g.Get("MaxChannels").Number(math.MaxUint64)})

	// The type in the config only steers peers, and they would stall at "rcanopus".
	if kind := g.Get("OrdererType").Required("rcanopus"); !strings.EqualFold(kind.Text(), "rcanopus") {
		protocol := usualSpelling(kind.Text(), peerProtocols)
		if !slices.Contains(peerProtocols, protocol) {
			kind.Failf("OrdererType is %.80q; write rcanopus", kind.Text())
		}
		g.setValue("ConsensusType", &orderer.ConsensusType{Type: protocol})
	}
	for _, org := range readOrganizations(g.Get("Organizations")) {
		g.Groups[org.name] = org.asOrderer()
	}
	return g
}

var peerProtocols = []string{topology.PeerProtocolRaft, topology.PeerProtocolBFT}

func readApplication(value yamlfile.Value) *common.ConfigGroup {
	g := newGroup(value.Section("Organizations", "Policies", "Capabilities", "ACLs"))
	g.readPolicies()
	g.readCapabilities()
	acls := map[string]*peer.APIResource{}
	for _, entry := range g.Get("ACLs").Entries() {
		acls[usualSpelling(entry.Key, usualResources)] = &peer.APIResource{PolicyRef: entry.Required("a policy's path").Text()}
	}
	if len(acls) > 0 {
		g.setValue("ACLs", &peer.ACLs{Acls: acls})
	}
	for _, org := range readOrganizations(g.Get("Organizations")) {
		g.Groups[org.name] = org.asApplication()
	}
	return g.ConfigGroup
}
