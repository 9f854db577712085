package client

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"

	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/client/clientpb"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/msp"
)

const (
	checkpointVersion = 1
	checkpointPurpose = "rcanopus/v1/checkpoint"
)

// Membership is what a global quorum certificate proves: the channel as it stood after Cycle.
type Membership struct {
	Epoch, Cycle uint64
	// Height counts the blocks, and Head is the hash of the last.
	Height uint64
	Head   []byte
	// Groups has those as active that take part in the next cycle.
	Groups      []*clientpb.Group
	Certificate *clientpb.QuorumCertificate
}

// VerifyCertificate checks that two thirds of all superleaves have signed a checkpoint.
// From protocol 2 on their signatures name the genesis block, which must be the verifier's if it knows that.
func (v *Verifier) VerifyCertificate(certificate *clientpb.QuorumCertificate) (*Membership, error) {
	membership, err := v.checkCertificate(certificate)
	if err != nil {
		return nil, fmt.Errorf("the quorum certificate does not hold: %w", err)
	}
	return membership, nil
}

func (v *Verifier) checkCertificate(certificate *clientpb.QuorumCertificate) (*Membership, error) {
	var checkpoint clientpb.Checkpoint
	if len(certificate.GetCheckpoint()) == 0 || proto.Unmarshal(certificate.Checkpoint, &checkpoint) != nil {
		return nil, errors.New("it holds no marshalled Checkpoint")
	}
	if checkpoint.Version != checkpointVersion {
		return nil, fmt.Errorf("its checkpoint has version %d and this program reads version %d; upgrade it", checkpoint.Version, checkpointVersion)
	}
	known := v.history()
	upTo := known.before(checkpoint.Height)
	if len(upTo) == 0 {
		return nil, fmt.Errorf("its height of %d is %w, which is in block %d; start from an earlier config block", checkpoint.Height, ErrTooOld, known[0].number)
	}
	if err := upTo.checkLast(checkpoint.LastConfig, known); err != nil {
		return nil, err
	}
	members, err := upTo.newest().members()
	if err != nil {
		return nil, err
	}
	domain, err := known.domain(members.Protocol(), certificate.GenesisHash)
	if err == nil {
		err = checkQuorum(members, domain, certificate)
	}
	if err != nil {
		return nil, err
	}
	membership := &Membership{Epoch: checkpoint.Epoch, Cycle: checkpoint.Cycle, Height: checkpoint.Height, Head: checkpoint.Head, Certificate: certificate}
	for _, group := range members.Groups {
		membership.Groups = append(membership.Groups, describe(group, &checkpoint))
	}
	return membership, nil
}

// domain returns the name under which a certificate must be signed.
func (h history) domain(protocol topology.Protocol, named []byte) (string, error) {
	channel, own := h[0].ChannelID(), h.genesisHash()
	switch {
	case protocol == topology.Protocol1 && len(named) > 0:
		return "", errors.New("it names a genesis block, which signatures under protocol 1 do not")
	case protocol == topology.Protocol1:
		return channel, nil
	case len(named) != sha256.Size:
		return "", errors.New("it does not name its genesis block, as it must from protocol 2 on")
	case own != nil && !bytes.Equal(named, own):
		return "", fmt.Errorf("it is of the chain with genesis block %x, and the trusted one has %x; check which block the verifier and the orderer were given", named, own)
	}
	return channel + "/" + hex.EncodeToString(named), nil
}

func checkQuorum(members *topology.Topology, domain string, certificate *clientpb.QuorumCertificate) error {
	var statement []byte
	for _, part := range [][]byte{[]byte(checkpointPurpose), []byte(domain), certificate.Checkpoint} {
		statement = protowire.AppendBytes(statement, part)
	}
	signed := map[*topology.Superleaf]bool{}
	for _, signature := range certificate.Signatures {
		node := members.Node(topology.NodeID(signature.GetNodeId()))
		switch {
		case node == nil:
			return fmt.Errorf("the config lists no node %d", signature.GetNodeId())
		case signed[node.Superleaf]:
			return fmt.Errorf("the superleaf of node %s signs twice", node.Name)
		}
		if err := msp.Verify(node.PublicKey, statement, signature.Signature); err != nil {
			return fmt.Errorf("node %s, for channel %q: %w", node.Name, domain, err)
		}
		signed[node.Superleaf] = true
	}
	if all := len(members.Superleaves()); 3*len(signed) < 2*all {
		return fmt.Errorf("%d of the %d superleaves have signed, and it takes two thirds", len(signed), all)
	}
	return nil
}

func describe(group *topology.Group, checkpoint *clientpb.Checkpoint) *clientpb.Group {
	described := &clientpb.Group{Name: group.Name, Quorum: uint32(group.Quorum()), Faults: uint32(group.Faults())}
	next := checkpoint.Cycle + 1
	for _, standing := range checkpoint.Standings {
		if standing.GroupId == uint32(group.ID) {
			described.Active = standing.ExcludedFrom == 0 || next < standing.ExcludedFrom || standing.RejoinAt != 0 && next >= standing.RejoinAt
		}
	}
	for _, superleaf := range group.Superleaves {
		emulators := &clientpb.Superleaf{Name: superleaf.Name}
		for _, node := range superleaf.Nodes {
			emulators.Nodes = append(emulators.Nodes, &clientpb.Node{Id: uint32(node.ID), Name: node.Name, MspId: superleaf.MSPID, Address: node.Address})
		}
		described.Superleaves = append(described.Superleaves, emulators)
	}
	return described
}
