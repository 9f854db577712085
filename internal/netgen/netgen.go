// Package netgen makes the crypto material and the genesis block of a whole
// network, in memory, for development and tests.
//
// Each superleaf is an orderer organisation with its own CA and TLS CA, and
// one application organisation, Org1MSP, has an admin, a client and a peer.
package netgen

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	mspproto "github.com/hyperledger/fabric-protos-go-apiv2/msp"

	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

// NewChannelProtocol is what the tools give a new channel unless they are told otherwise.
const NewChannelProtocol = topology.Protocol2

// Spec describes a network. Only Shape is required.
type Spec struct {
	// Channel is "demo" if empty.
	Channel string
	// Shape has, for each group, the number of nodes in each superleaf.
	Shape [][]int
	// PeerProtocol is the consensus type string, "etcdraft" if empty.
	PeerProtocol string
	// Protocol is topology.Protocol1 if zero.
	Protocol topology.Protocol
	// ChannelCapability is "V3_0" if empty. Fabric 2.5 peers need "V2_0".
	ChannelCapability string
	// Tuning and BatchSize take their defaults if zero.
	Tuning    topology.Tuning
	BatchSize channelconfig.BatchSize
	// Address gives the address of each node, counted from 0 as in
	// Topology.Nodes. If nil, loopback addresses are made up.
	Address func(index int) string
	// Now is when the certificates are issued; time.Now() if zero.
	Now time.Time
	// ValidYears is how long they last; ten if zero.
	ValidYears int
	// ApplicationOrgs join Org1MSP in the channel. Any of their members may
	// read and write.
	ApplicationOrgs []*mspproto.FabricMSPConfig
}

// Network is what Generate makes.
type Network struct {
	Channel string
	Genesis *common.Block
	// Config is the config in Genesis.
	Config   *common.Config
	Topology *topology.Topology
	// Nodes is in the order of Topology.Nodes.
	Nodes []*Identity
	// OrdererOrgs and OrdererAdmins are in the order of Topology.Superleaves.
	OrdererOrgs   []*Org
	OrdererAdmins []*Identity
	// ApplicationOrg is Org1MSP, to which Client, Admin and Peer belong.
	ApplicationOrg      *Org
	Client, Admin, Peer *Identity
}

// defaultBatchSize keeps a full block under gRPC's usual 4 MiB message limit.
var defaultBatchSize = channelconfig.BatchSize{MaxMessageCount: 1000, PreferredMaxBytes: 2 << 20, AbsoluteMaxBytes: 10 << 20}

// ParseShape reads "GxSxN": groups, superleaves per group, nodes per superleaf.
func ParseShape(text string) ([][]int, error) {
	parts := strings.Split(strings.ToLower(text), "x")
	var counts []int
	for _, part := range parts {
		if count, err := strconv.ParseUint(part, 10, 16); err == nil && count > 0 {
			counts = append(counts, int(count))
		}
	}
	if len(parts) != 3 || len(counts) != 3 {
		return nil, fmt.Errorf("topology %q is not GxSxN; write groups, superleaves per group and nodes per superleaf, each at least 1, as in 3x4x1", text)
	}
	groups, superleaves, nodes := counts[0], counts[1], counts[2]
	if groups > topology.MaxGroups || nodes > topology.MaxSuperleafNodes || groups*superleaves*nodes > topology.MaxNodes {
		return nil, fmt.Errorf("topology %q is too large; use at most %d groups, %d nodes per superleaf and %d nodes in all",
			text, topology.MaxGroups, topology.MaxSuperleafNodes, topology.MaxNodes)
	}
	shape := make([][]int, groups)
	for g := range shape {
		for range superleaves {
			shape[g] = append(shape[g], nodes)
		}
	}
	return shape, nil
}

// NodeNames lists the names that Generate gives the nodes of a shape, in the order of Topology.Nodes.
func NodeNames(shape [][]int) (names []string) {
	for g, sizes := range shape {
		for s, size := range sizes {
			for n := range size {
				names = append(names, nodeName(g+1, s+1, n+1))
			}
		}
	}
	return names
}

func nodeName(group, superleaf, node int) string {
	return fmt.Sprintf("bg%d-sl%d-n%d", group, superleaf, node)
}

// Generate makes a network with fresh keys. Groups are named bg1…, superleaves
// sl1… within each group, and nodes as in bg1-sl1-n1. IDs count from 1 across
// the channel.
func Generate(spec Spec) (*Network, error) {
	spec = spec.withDefaults()
	network := &Network{Channel: spec.Channel}
	var groups []*topology.Group
	for g, sizes := range spec.Shape {
		group := &topology.Group{ID: topology.GroupID(g + 1), Name: fmt.Sprintf("bg%d", g+1)}
		for _, size := range sizes {
			if err := network.addSuperleaf(spec, group, size); err != nil {
				return nil, err
			}
		}
		groups = append(groups, group)
	}
	var err error
	if network.Topology, err = topology.New(groups, spec.Tuning); err != nil {
		return nil, err
	}
	if network.Topology, err = network.Topology.WithProtocol(cmp.Or(spec.Protocol, topology.Protocol1)); err != nil {
		return nil, err
	}
	if err := network.addApplicationOrg(spec); err != nil {
		return nil, err
	}
	if network.Config, err = network.channelConfig(spec); err != nil {
		return nil, err
	}
	if network.Genesis, err = GenesisBlock(spec.Channel, network.Config); err != nil {
		return nil, err
	}
	return network, nil
}

func (s Spec) withDefaults() Spec {
	s.Channel = cmp.Or(s.Channel, "demo")
	s.ChannelCapability = cmp.Or(s.ChannelCapability, "V3_0")
	s.Tuning = cmp.Or(s.Tuning, topology.DefaultTuning())
	s.BatchSize = cmp.Or(s.BatchSize, defaultBatchSize)
	s.ValidYears = cmp.Or(s.ValidYears, validYears)
	if s.Now.IsZero() {
		s.Now = time.Now()
	}
	if s.Address == nil {
		s.Address = func(index int) string { return fmt.Sprintf("127.0.0.1:%d", 7050+10*index) }
	}
	return s
}

func (n *Network) addSuperleaf(spec Spec, group *topology.Group, size int) error {
	number := len(n.OrdererOrgs) + 1
	org, err := newOrg(fmt.Sprintf("Orderer%dMSP", number), fmt.Sprintf("orderer%d", number), spec.Now, spec.ValidYears)
	if err != nil {
		return err
	}
	org.orderer = true
	admin, err := org.Enrol("Admin", RoleAdmin)
	if err != nil {
		return err
	}
	n.OrdererOrgs, n.OrdererAdmins = append(n.OrdererOrgs, org), append(n.OrdererAdmins, admin)
	superleaf := &topology.Superleaf{ID: topology.SuperleafID(number), Name: fmt.Sprintf("sl%d", len(group.Superleaves)+1), MSPID: org.MSPID}
	for i := range size {
		address := spec.Address(len(n.Nodes))
		identity, err := org.Enrol(nodeName(int(group.ID), len(group.Superleaves)+1, i+1), RoleOrderer, hostOf(address))
		if err != nil {
			return err
		}
		n.Nodes = append(n.Nodes, identity)
		superleaf.Nodes = append(superleaf.Nodes, &topology.Node{
			ID: topology.NodeID(len(n.Nodes)), Name: identity.Name, Address: address, Certificate: identity.Certificate,
		})
	}
	group.Superleaves = append(group.Superleaves, superleaf)
	return nil
}

func (n *Network) addApplicationOrg(spec Spec) (err error) {
	if n.ApplicationOrg, err = newOrg("Org1MSP", "org1", spec.Now, spec.ValidYears); err != nil {
		return err
	}
	if n.Admin, err = n.ApplicationOrg.Enrol("Admin", RoleAdmin); err != nil {
		return err
	}
	if n.Client, err = n.ApplicationOrg.Enrol("User1", RoleClient); err != nil {
		return err
	}
	n.Peer, err = n.ApplicationOrg.Enrol("peer0", RolePeer)
	return err
}

// Orgs lists the orderer organisations, then the application organisation.
func (n *Network) Orgs() []*Org {
	return append(append([]*Org(nil), n.OrdererOrgs...), n.ApplicationOrg)
}

// TLSCAs returns the TLS CA certificates of all organisations, in PEM.
func (n *Network) TLSCAs() []byte {
	var all []byte
	for _, org := range n.Orgs() {
		all = append(all, org.TLSCA.PEM...)
	}
	return all
}
