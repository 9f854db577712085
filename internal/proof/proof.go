// Package proof makes commit proofs from blocks, and holds what their maker and their verifier share.
package proof

import (
	"errors"
	"fmt"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/client/clientpb"
	"github.com/rcanopus/rcanopus/internal/blockmeta"
	"github.com/rcanopus/rcanopus/internal/merkle"
	"github.com/rcanopus/rcanopus/msp"
)

// Version is that of a clientpb.CommitProof.
const Version = 1

// Source makes the proofs of one block. It is safe for concurrent use.
type Source struct {
	block      *common.Block
	tree       *merkle.Tree
	value      []byte
	signatures []*clientpb.BlockSignature
}

// NewSource takes a block that passed chain.CheckBlock. The error matches
// blockmeta.ErrForeign if the block has no Merkle root.
func NewSource(block *common.Block) (*Source, error) {
	if _, err := blockmeta.Read(block); err != nil {
		return nil, err
	}
	var metadata common.Metadata
	if err := proto.Unmarshal(block.Metadata.Metadata[common.BlockMetadataIndex_SIGNATURES], &metadata); err != nil {
		return nil, err
	}
	s := &Source{block: block, tree: merkle.NewTree(block.Data.Data), value: metadata.Value}
	// Policies pass over bad signatures, so a block that came from another node may have some.
	for _, stored := range metadata.Signatures {
		signature := &clientpb.BlockSignature{SignatureHeader: stored.SignatureHeader, Signature: stored.Signature}
		if CheckSignature(signature, s.value, block.Header) == nil {
			s.signatures = append(s.signatures, signature)
		}
	}
	return s, nil
}

// Prove returns the proof of one of the block's envelopes. It shares the block's bytes.
func (s *Source) Prove(index int) *clientpb.CommitProof {
	header := s.block.Header
	proof := &clientpb.CommitProof{
		Version: Version, Envelope: s.block.Data.Data[index], MetadataValue: s.value, Signatures: s.signatures,
		BlockNumber: header.Number, PreviousHash: header.PreviousHash, DataHash: header.DataHash,
	}
	for _, step := range s.tree.Branch(index) {
		proof.Branch = append(proof.Branch, &clientpb.MerkleStep{Sibling: step.Sibling[:], Left: step.Left})
	}
	return proof
}

// CheckSignature tells whether the identity that a signature names has signed a
// block. Whether that identity counts is up to the channel's policy.
func CheckSignature(signature *clientpb.BlockSignature, metadataValue []byte, header *common.BlockHeader) error {
	var signer common.SignatureHeader
	if proto.Unmarshal(signature.GetSignatureHeader(), &signer) != nil {
		return errors.New("its header is not a marshalled SignatureHeader")
	}
	key, err := msp.PublicKey(signer.Creator)
	if err != nil {
		return fmt.Errorf("its signer cannot be read: %w", err)
	}
	return msp.Verify(key, chain.SignedBytes(metadataValue, signature.SignatureHeader, header), signature.Signature)
}
