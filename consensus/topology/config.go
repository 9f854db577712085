package topology

import (
	"fmt"

	"github.com/rcanopus/rcanopus/chain/channelconfig"
)

// The consensus type string only tells stock peers how to behave.
const (
	// PeerProtocolRaft makes peers and gateways talk to one orderer at a time.
	PeerProtocolRaft = "etcdraft"
	// PeerProtocolBFT makes them submit to all orderers and watch all for withheld blocks.
	PeerProtocolBFT = "BFT"
	// peerProtocolNative stalls Fabric 3 peers, which do not know it.
	peerProtocolNative = "rcanopus"
)

// Names in the channel config.
const (
	ordererGroupKey    = "Orderer"
	blockValidationKey = "BlockValidation"
	brokersKey         = "KafkaBrokers"
	capabilitiesKey    = "Capabilities"
	consensusTypeKey   = "ConsensusType"
	endpointsKey       = "Endpoints"
	mspKey             = "MSP"
	orderersKey        = "Orderers"
	adminsPolicy       = "Admins"
	fabric3Capability  = "V3_0"
)

// FromConfig returns a channel's topology, having checked it against the
// channel's organisations and its BlockValidation policy (R11). It reads no
// clock, so every node gives the same answer.
func FromConfig(config *channelconfig.Config) (*Topology, error) {
	topology, err := fromConfig(config)
	if err != nil {
		return nil, fmt.Errorf("channel %q: %w", config.ChannelID(), err)
	}
	return topology, nil
}

func fromConfig(config *channelconfig.Config) (*Topology, error) {
	if !config.HasOrdererCapability(channelconfig.RCanopusCapability) {
		return nil, fmt.Errorf("the config lacks the orderer capability %s, so it is not an RCanopus channel; add the capability and a topology, or use Fabric's orderer",
			channelconfig.RCanopusCapability)
	}
	fabric3 := config.HasChannelCapability(fabric3Capability)
	if err := checkPeerProtocol(config.ConsensusType(), fabric3); err != nil {
		return nil, err
	}
	// A config of an unknown version may keep its certificates elsewhere, so the version goes first.
	d := newDecoder(config.KafkaBrokers())
	if err := d.checkForm(); err != nil {
		return nil, err
	}
	policy, err := readBlockPolicy(config.Proto().GetChannelGroup().GetGroups()[ordererGroupKey])
	if err != nil {
		return nil, err
	}
	topology, err := d.decode(policy.certificates)
	if err != nil {
		return nil, err
	}
	topology.protocol, topology.orderers = protocolOf(config), config.Orderers()
	if err := topology.checkOrganisations(config); err != nil {
		return nil, d.locate(err)
	}
	if err := topology.checkPolicy(policy); err != nil {
		return nil, err
	}
	return topology, topology.checkOrderers(fabric3)
}

func checkPeerProtocol(protocol string, fabric3 bool) error {
	switch {
	case protocol == PeerProtocolRaft, protocol == PeerProtocolBFT, protocol == peerProtocolNative && !fabric3:
		return nil
	case protocol == peerProtocolNative:
		return fmt.Errorf("consensus type %q is refused under channel capability %s, because Fabric 3 peers would never pull a block; use %q or %q",
			protocol, fabric3Capability, PeerProtocolRaft, PeerProtocolBFT)
	}
	return fmt.Errorf("consensus type %.100q is not one that peers can follow; use %q or %q", protocol, PeerProtocolRaft, PeerProtocolBFT)
}

func (t *Topology) checkOrganisations(config *channelconfig.Config) error {
	for _, superleaf := range t.Superleaves() {
		org := config.OrdererOrg(superleaf.MSPID)
		if org == nil {
			return superleaf.blame(errNoOrganisation(superleaf.MSPID))
		}
		if len(org.TLSRoots) == 0 {
			return superleaf.blame(fmt.Errorf("MSP %q has no TLS CA, so no node could connect to its nodes; add its tls_root_certs", org.MSPID))
		}
		for _, node := range superleaf.Nodes {
			if err := config.ValidateIdentity(node.Identity); err != nil {
				return node.blame(fmt.Errorf("its certificate is not valid in MSP %q (%w); enrol it with that MSP's CA, or remove the node", org.MSPID, err))
			}
		}
	}
	return nil
}

func errNoOrganisation(mspID string) error {
	return fmt.Errorf("no orderer organisation has MSP ID %q; add it to the Orderer group or correct the ID", mspID)
}
