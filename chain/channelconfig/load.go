package channelconfig

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	mspproto "github.com/hyperledger/fabric-protos-go-apiv2/msp"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"
	"github.com/hyperledger/fabric-protos-go-apiv2/peer"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/internal/msprules"
)

const (
	channelPath     = "/Channel"
	ordererPath     = channelPath + "/Orderer"
	applicationPath = channelPath + "/Application"

	mspTypeX509   = 0
	mspTypeIdemix = 1
)

var consensusTypes = []string{"etcdraft", "BFT", "rcanopus"}

// values names the values that a group may have, and where each is decoded to.
type values map[string]proto.Message

// loader fills a Config, group by group.
type loader struct {
	*Config
	msps       []*msprules.MSP
	mspConfigs map[string]*mspproto.MSPConfig
}

func (c *Config) load() (err error) {
	root := c.source.ChannelGroup
	if c.items, err = flatten(root); err != nil {
		return err
	}
	l := loader{Config: c, mspConfigs: map[string]*mspproto.MSPConfig{}}
	for _, step := range []func(*common.ConfigGroup) error{checkLayout, l.loadChannel, l.loadOrderer, l.loadApplication} {
		if err := step(root); err != nil {
			return err
		}
	}
	c.members = msprules.NewManager(l.msps...)
	return c.loadPolicies(channelPath, root)
}

func checkLayout(root *common.ConfigGroup) error {
	for _, name := range sortedKeys(root.Groups) {
		if name == "Consortiums" {
			return errors.New("it has a Consortiums group, and system channels are not supported; use an application channel")
		}
		if name != "Orderer" && name != "Application" {
			return fmt.Errorf("group %s/%s is unknown; only Orderer and Application may be there", channelPath, name)
		}
	}
	if root.Groups["Orderer"] == nil {
		return errors.New("it has no Orderer group; add an Orderer section to the profile")
	}
	hasCapabilities := func(group *common.ConfigGroup) bool { return group.GetValues()["Capabilities"] != nil }
	if !hasCapabilities(root.Groups["Orderer"]) && (hasCapabilities(root) || hasCapabilities(root.Groups["Application"])) {
		return errors.New("channel and application capabilities need orderer capabilities; enable those first")
	}
	return nil
}

func (l *loader) loadChannel(root *common.ConfigGroup) error {
	var (
		hashing   common.HashingAlgorithm
		structure common.BlockDataHashingStructure
		addresses common.OrdererAddresses
		orderers  common.Orderers
		enabled   common.Capabilities
	)
	if err := decodeValues(channelPath, root, values{
		"HashingAlgorithm": &hashing, "BlockDataHashingStructure": &structure, "OrdererAddresses": &addresses,
		"Capabilities": &enabled, "Consortium": &common.Consortium{}, "Orderers": &orderers,
	}); err != nil {
		return err
	}
	l.globalAddresses, l.channelConsenters = addresses.Addresses, orderers.ConsenterMapping
	l.channelCapabilities = capabilitiesOf(&enabled)
	if err := l.channelCapabilities.checkKnown("channel", knownChannelCapabilities); err != nil {
		return err
	}
	switch {
	case hashing.Name != "SHA256" && hashing.Name != "SHA3_256":
		return fmt.Errorf("HashingAlgorithm %.100q is unknown; use SHA256", hashing.Name)
	case structure.Width != math.MaxUint32:
		return fmt.Errorf("BlockDataHashingStructure has width %d; use %d", structure.Width, uint32(math.MaxUint32))
	case !l.sinceV142() && len(addresses.Addresses) == 0:
		return errors.New("OrdererAddresses is empty; list some, or enable channel capability V1_4_2 or later")
	case l.isV3() && len(addresses.Addresses) > 0:
		return errors.New("channel capability V3_0 forbids global OrdererAddresses; move them to the orderer organisations' Endpoints")
	}
	return nil
}

func (l *loader) loadOrderer(root *common.ConfigGroup) error {
	var (
		group      = root.Groups["Orderer"]
		size       orderer.BatchSize
		timeout    orderer.BatchTimeout
		brokers    orderer.KafkaBrokers //nolint:staticcheck // It holds the topology.
		consenters common.Orderers
		enabled    common.Capabilities
	)
	l.consensus = &orderer.ConsensusType{}
	if err := decodeValues(ordererPath, group, values{
		"ConsensusType": l.consensus, "BatchSize": &size, "BatchTimeout": &timeout, "KafkaBrokers": &brokers,
		"Orderers": &consenters, "Capabilities": &enabled, "ChannelRestrictions": &orderer.ChannelRestrictions{},
	}); err != nil {
		return err
	}
	l.batchSize = BatchSize{size.MaxMessageCount, size.PreferredMaxBytes, size.AbsoluteMaxBytes}
	l.kafkaBrokers, l.consenters = brokers.Brokers, consenters.ConsenterMapping
	l.ordererCapabilities = capabilitiesOf(&enabled)
	if err := l.ordererCapabilities.checkKnown("orderer", knownOrdererCapabilities); err != nil {
		return err
	}
	if err := l.checkOrdererValues(timeout.Timeout); err != nil {
		return err
	}
	for _, name := range sortedKeys(group.Groups) {
		if err := l.loadOrdererOrg(name, group.Groups[name]); err != nil {
			return err
		}
	}
	return nil
}

func (l *loader) checkOrdererValues(batchTimeout string) (err error) {
	l.batchTimeout, err = time.ParseDuration(batchTimeout)
	switch size := l.batchSize; {
	case err != nil || l.batchTimeout <= 0:
		return fmt.Errorf("BatchTimeout is %.100q; use a positive duration such as 2s", batchTimeout)
	case size.MaxMessageCount == 0 || size.PreferredMaxBytes == 0 || size.AbsoluteMaxBytes == 0:
		return fmt.Errorf("BatchSize is %+v; make all three positive", size)
	case size.PreferredMaxBytes > size.AbsoluteMaxBytes:
		return fmt.Errorf("BatchSize has PreferredMaxBytes %d above AbsoluteMaxBytes %d; lower the first", size.PreferredMaxBytes, size.AbsoluteMaxBytes)
	case !slices.Contains(consensusTypes, l.consensus.Type):
		return fmt.Errorf("consensus type %.100q is not supported; use one of %q", l.consensus.Type, consensusTypes)
	case l.consensus.State != orderer.ConsensusType_STATE_NORMAL && !l.Maintenance():
		return fmt.Errorf("consensus state %d is unknown; use STATE_NORMAL or STATE_MAINTENANCE", l.consensus.State)
	}
	return nil
}

func (l *loader) loadOrdererOrg(name string, group *common.ConfigGroup) error {
	var endpoints common.OrdererAddresses
	member, err := l.loadOrg(ordererPath+"/"+name, group, values{"Endpoints": &endpoints})
	switch {
	case err != nil:
		return err
	case l.mspConfigs[member.ID()].Type == mspTypeIdemix:
		return fmt.Errorf("orderer organisation %q uses Idemix, which is for clients; give it an X.509 MSP, or move it to the Application group", name)
	case !l.sinceV142() && group.Values["Endpoints"] != nil:
		return fmt.Errorf("orderer organisation %q has Endpoints; enable channel capability V1_4_2 or later first", name)
	case l.isV3() && len(endpoints.Addresses) == 0:
		return fmt.Errorf("orderer organisation %q has no Endpoints, which channel capability V3_0 requires; list its orderers", name)
	}
	l.ordererOrgs = append(l.ordererOrgs, &OrdererOrg{
		Name: name, MSPID: member.ID(), Endpoints: endpoints.Addresses,
		TLSRoots: member.TLSRoots(), TLSIntermediates: member.TLSIntermediates(),
	})
	return nil
}

func (l *loader) loadApplication(root *common.ConfigGroup) error {
	group := root.Groups["Application"]
	if l.hasApplication = group != nil; !l.hasApplication {
		return nil
	}
	var (
		enabled common.Capabilities
		acls    peer.ACLs
	)
	if err := decodeValues(applicationPath, group, values{"Capabilities": &enabled, "ACLs": &acls}); err != nil {
		return err
	}
	l.applicationCapabilities, l.acls = capabilitiesOf(&enabled), acls.Acls
	if group.Values["ACLs"] != nil && !l.allowsACLs() {
		return errors.New("the Application group has ACLs; enable application capability V1_2 or later first")
	}
	for _, name := range sortedKeys(group.Groups) {
		if _, err := l.loadOrg(applicationPath+"/"+name, group.Groups[name], values{"AnchorPeers": &peer.AnchorPeers{}}); err != nil {
			return err
		}
	}
	return nil
}

// loadOrg reads an organisation's MSP, and the other values that known names.
func (l *loader) loadOrg(path string, group *common.ConfigGroup, known values) (*msprules.MSP, error) {
	if len(group.GetGroups()) > 0 {
		return nil, fmt.Errorf("organisation %s has groups of its own; remove them", path)
	}
	wrapped := &mspproto.MSPConfig{}
	known["MSP"] = wrapped
	if err := decodeValues(path, group, known); err != nil {
		return nil, err
	}
	member, err := l.newMSP(path, wrapped)
	if err != nil {
		return nil, err
	}
	if earlier := l.mspConfigs[member.ID()]; earlier != nil && !proto.Equal(earlier, wrapped) {
		return nil, fmt.Errorf("organisation %s defines MSP %.100q differently from another; make them equal, or change one ID", path, member.ID())
	}
	l.mspConfigs[member.ID()], l.mspIDs[path] = wrapped, member.ID()
	l.msps = append(l.msps, member)
	return member, nil
}

func (l *loader) newMSP(path string, wrapped *mspproto.MSPConfig) (member *msprules.MSP, err error) {
	var config mspproto.FabricMSPConfig
	switch {
	case wrapped.Type == mspTypeIdemix:
		if member, err = msprules.NewIdemix(wrapped.Config, l.mspVersion()); err != nil {
			err = fmt.Errorf("organisation %s uses Idemix: %w", path, err)
		}
	case wrapped.Type != mspTypeX509 || proto.Unmarshal(wrapped.Config, &config) != nil:
		err = fmt.Errorf("organisation %s has an MSP of type %d that is not a FabricMSPConfig; give it an X.509 MSP", path, wrapped.Type)
	default:
		if member, err = msprules.New(&config, l.mspVersion()); err != nil {
			err = fmt.Errorf("organisation %s: %w", path, err)
		}
	}
	return member, err
}

func decodeValues(path string, group *common.ConfigGroup, known values) error {
	for _, name := range sortedKeys(group.GetValues()) {
		target := known[name]
		if target == nil {
			return fmt.Errorf("value %s/%s is unknown, and peers would refuse it; only %q may be there", path, name, sortedKeys(known))
		}
		if proto.Unmarshal(group.Values[name].GetValue(), target) != nil {
			return fmt.Errorf("value %s/%s is not a marshalled %s; encode it again", path, name, proto.MessageName(target))
		}
	}
	return nil
}

// sortedKeys makes every node report the same fault first.
func sortedKeys[V any](m map[string]V) []string { return slices.Sorted(maps.Keys(m)) }
