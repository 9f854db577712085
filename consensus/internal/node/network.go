package node

import (
	"context"
	"crypto/x509"
	"slices"

	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/consensus/internal/transport"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

// peers lists the nodes of the own topology under a config, then the rest of the neighbouring epoch's.
func (n *node) peers(config *channelconfig.Config) (peers []transport.Peer) {
	add := func(config *channelconfig.Config, member *topology.Node) {
		peer := transport.Peer{
			ID: member.ID, Name: member.Name, Address: member.Address, PublicKey: member.PublicKey,
			Genesis: n.view.Genesis, MustShowGenesis: n.view.Protocol.NamesGenesis,
		}
		if org := config.OrdererOrg(member.Superleaf.MSPID); org != nil {
			peer.TLSRoots, peer.TLSIntermediates = org.TLSRoots, org.TLSIntermediates
		}
		peers = append(peers, peer)
	}
	for _, member := range n.view.Members.Nodes() {
		add(config, member)
	}
	if other := n.other(); other.Topology != nil {
		for _, member := range other.Topology.Nodes() {
			if n.view.Members.Node(member.ID) == nil && n.view.Members.NodeByKey(member.PublicKey) == nil {
				add(other.Config, member)
			}
		}
	}
	return peers
}

func (n *node) attach(config *channelconfig.Config) {
	link := n.config.Network.Attach(n.view.Channel, n.view.Self.ID, n.peers(config), n.receive)
	n.link.Store(&link)
}

func (n *node) detach() {
	if link := n.link.Swap(nil); link != nil {
		(*link).Close()
	}
}

// followAuthorities attaches the node again whenever a config block changes the TLS CAs that it trusts.
func (n *node) followAuthorities(ctx context.Context) error {
	known := n.current.Config
	for {
		var next *channelconfig.Config
		err := n.Await(ctx, func() (bool, error) {
			next = n.committer.DurableConfig
			return next.Sequence() != known.Sequence(), nil
		})
		if err != nil {
			return err
		}
		if !slices.EqualFunc(n.peers(known), n.peers(next), sameAuthorities) {
			n.detach()
			n.attach(next)
		}
		known = next
	}
}

func sameAuthorities(a, b transport.Peer) bool {
	return slices.EqualFunc(a.TLSRoots, b.TLSRoots, (*x509.Certificate).Equal) &&
		slices.EqualFunc(a.TLSIntermediates, b.TLSIntermediates, (*x509.Certificate).Equal)
}

// otherGenesis returns the hash of the genesis block that a node has lately shown, if that is not this node's.
func (n *node) otherGenesis(of *topology.Node) []byte {
	if link := n.link.Load(); link != nil {
		return (*link).OtherGenesis(of.ID)
	}
	return nil
}
