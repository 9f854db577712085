package local

import (
	"fmt"

	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

// Keys signs as this node and verifies any node of the channel.
type Keys struct {
	members  *topology.Topology
	identity Identity
}

// Sign signs with the node's MSP identity.
func (k Keys) Sign(message []byte) ([]byte, error) { return k.identity.Signer.Sign(message) }

// Verify checks a signature by a node of the channel.
func (k Keys) Verify(id topology.NodeID, message, signature []byte) error {
	node := k.members.Node(id)
	if node == nil {
		return fmt.Errorf("node %d is not in the channel", id)
	}
	return k.identity.Verify(node.PublicKey, message, signature)
}

// SuperleafOf returns the superleaf that a node speaks for.
func (k Keys) SuperleafOf(id topology.NodeID) (topology.SuperleafID, bool) {
	if node := k.members.Node(id); node != nil {
		return node.Superleaf.ID, true
	}
	return 0, false
}

// Valid returns the signatures that verify, trying one per superleaf. Each signs statement(its node).
func (k Keys) Valid(signatures []*wire.Signature, statement func(*topology.Node) []byte) (valid []*wire.Signature) {
	tried := map[*topology.Superleaf]bool{}
	for _, signature := range signatures {
		node := k.members.Node(topology.NodeID(signature.GetNode()))
		if node == nil || tried[node.Superleaf] {
			continue
		}
		tried[node.Superleaf] = true
		if k.Verify(node.ID, statement(node), signature.Value) == nil {
			valid = append(valid, signature)
		}
	}
	return valid
}

// Vouching applies R11: it returns valid signatures by f+1 superleaves of one group, or nil.
func (k Keys) Vouching(signatures []*wire.Signature, statement func(*topology.Node) []byte) []*wire.Signature {
	byGroup := map[*topology.Group][]*wire.Signature{}
	for _, signature := range k.Valid(signatures, statement) {
		group := k.members.Node(topology.NodeID(signature.Node)).Superleaf.Group
		if byGroup[group] = append(byGroup[group], signature); len(byGroup[group]) > group.Faults() {
			return byGroup[group]
		}
	}
	return nil
}

// SignedByOrigin tells whether a node that now speaks for a block's own superleaf signed it.
func (s *Setting) SignedByOrigin(block *cycle.TxBlock) bool {
	signer := topology.NodeID(block.Signature.GetNode())
	superleaf, known := s.Keys.SuperleafOf(signer)
	return known && superleaf == block.Superleaf && s.Keys.Verify(signer, block.Statement(s.Domain), block.Signature.Value) == nil
}
