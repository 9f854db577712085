package client

import (
	"errors"
	"fmt"
	"slices"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/client/clientpb"
	"github.com/rcanopus/rcanopus/internal/blockmeta"
	"github.com/rcanopus/rcanopus/internal/merkle"
	"github.com/rcanopus/rcanopus/internal/proof"
)

// Commit is a transaction whose proof has been verified.
type Commit struct {
	// TxID is computed from the nonce and the creator. It is empty if there is no nonce.
	TxID     string
	Envelope *common.Envelope
	// Data is that of the envelope's payload.
	Data        []byte
	BlockNumber uint64
	BlockHash   []byte
	Cycle       uint64

	proof *clientpb.CommitProof
}

// Proof returns a marshalled clientpb.CommitProof. It holds the config blocks
// that lead to it from the trusted one, so that block is all that it needs.
func (c *Commit) Proof() []byte {
	encoded, err := proto.Marshal(c.proof)
	if err != nil {
		panic(fmt.Sprintf("a message without strings always encodes: %v", err))
	}
	return encoded
}

// VerifyProof checks a marshalled clientpb.CommitProof, and follows the config
// blocks in it. The caller compares the result with the transaction that it means.
func (v *Verifier) VerifyProof(encoded []byte) (*Commit, error) {
	offered := &clientpb.CommitProof{}
	if len(encoded) == 0 || proto.Unmarshal(encoded, offered) != nil {
		return nil, errors.New("the proof is malformed: it is not a marshalled CommitProof; fetch it again, and keep it as binary")
	}
	return v.verifyProof(offered)
}

func (v *Verifier) verifyProof(offered *clientpb.CommitProof) (*Commit, error) {
	branch, err := checkForm(offered)
	if err != nil {
		return nil, fmt.Errorf("the proof is malformed: %w", err)
	}
	commit, err := v.checkProof(offered, branch)
	if err != nil {
		return nil, fmt.Errorf("the proof does not hold: %w", err)
	}
	return commit, nil
}

func checkForm(offered *clientpb.CommitProof) ([]merkle.Step, error) {
	switch {
	case offered.GetVersion() != proof.Version:
		return nil, fmt.Errorf("it has version %d and this program reads version %d; check that it is a proof, or upgrade", offered.GetVersion(), proof.Version)
	case hasUnknownFields(offered) || slices.ContainsFunc(offered.Branch, hasUnknownFields) || slices.ContainsFunc(offered.Signatures, hasUnknownFields):
		return nil, errors.New("it has fields that its version does not know")
	case len(offered.Branch) > merkle.MaxBranchSteps:
		return nil, fmt.Errorf("its Merkle branch has %d steps and may have %d", len(offered.Branch), merkle.MaxBranchSteps)
	}
	var branch []merkle.Step
	for i, step := range offered.Branch {
		if len(step.Sibling) != len(merkle.Hash{}) {
			return nil, fmt.Errorf("step %d of its Merkle branch has a hash of %d bytes", i, len(step.Sibling))
		}
		branch = append(branch, merkle.Step{Sibling: merkle.Hash(step.Sibling), Left: step.Left})
	}
	return branch, nil
}

func hasUnknownFields[M proto.Message](message M) bool {
	return len(message.ProtoReflect().GetUnknown()) > 0
}

func (v *Verifier) checkProof(offered *clientpb.CommitProof, branch []merkle.Step) (*Commit, error) {
	// A block's signatures do not name its channel, and the same orderers may serve many. The envelope does.
	tx, err := parseTransaction(offered.Envelope)
	if err == nil {
		err = tx.checkChannel(v.Channel())
	}
	if err != nil {
		return nil, err
	}
	block := &common.Block{Header: &common.BlockHeader{Number: offered.BlockNumber, PreviousHash: offered.PreviousHash, DataHash: offered.DataHash}}
	var signatures []*common.MetadataSignature
	for _, signature := range offered.Signatures {
		signatures = append(signatures, &common.MetadataSignature{SignatureHeader: signature.SignatureHeader, Signature: signature.Signature})
	}
	chain.SetMetadata(block, 0, offered.MetadataValue, signatures)
	metadata, err := blockmeta.Read(block)
	if err != nil {
		return nil, err
	}
	if merkle.Climb(offered.Envelope, branch) != metadata.Root {
		return nil, fmt.Errorf("the envelope and its Merkle branch do not lead to the root of block %d", offered.BlockNumber)
	}
	for _, configBlock := range offered.ConfigBlocks {
		if err := v.Follow(configBlock); err != nil {
			return nil, err
		}
	}
	configs, err := v.history().checkSigned(block)
	if err != nil {
		return nil, err
	}
	// The policy passes over a bad signature if the rest suffice.
	for i, signature := range offered.Signatures {
		if err := proof.CheckSignature(signature, offered.MetadataValue, block.Header); err != nil {
			return nil, fmt.Errorf("signature %d: %w", i, err)
		}
	}
	offered.ConfigBlocks = nil
	for _, config := range configs[1:] {
		offered.ConfigBlocks = append(offered.ConfigBlocks, config.block)
	}
	return &Commit{
		TxID: tx.id, Envelope: tx.envelope, Data: tx.data, BlockNumber: offered.BlockNumber, BlockHash: chain.HeaderHash(block.Header),
		Cycle: metadata.Cycle, proof: offered,
	}, nil
}
