package chain

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/internal/fabricwire"
)

// metadataSlots is how many metadata entries a stock peer expects in a block.
const metadataSlots = 5

// HeaderHash returns the hash that the next block names as its predecessor.
func HeaderHash(h *common.BlockHeader) []byte {
	sum := sha256.Sum256(fabricwire.HeaderBytes(h))
	return sum[:]
}

// DataHash returns the hash of a block's marshalled envelopes.
func DataHash(envelopes [][]byte) []byte {
	hash := sha256.New()
	for _, envelope := range envelopes {
		hash.Write(envelope)
	}
	return hash.Sum(nil)
}

// NewBlock returns an unsigned block that shares the envelopes' bytes.
func NewBlock(number uint64, previousHash []byte, envelopes [][]byte) *common.Block {
	return &common.Block{
		Header:   &common.BlockHeader{Number: number, PreviousHash: previousHash, DataHash: DataHash(envelopes)},
		Data:     &common.BlockData{Data: envelopes},
		Metadata: &common.BlockMetadata{Metadata: make([][]byte, metadataSlots)},
	}
}

// MetadataValue returns the marshalled OrdererBlockMetadata that all signers of a block share.
func MetadataValue(lastConfig uint64, consenterMetadata []byte) []byte {
	return marshal(&common.OrdererBlockMetadata{
		LastConfig:        &common.LastConfig{Index: lastConfig},
		ConsenterMetadata: consenterMetadata,
	})
}

// SignatureHeader returns the marshalled header of a block signature by
// identity. It has no nonce, so any node can rebuild another's.
func SignatureHeader(identity []byte) []byte {
	return marshal(&common.SignatureHeader{Creator: identity})
}

// SignedBytes returns the message that a block signature covers.
func SignedBytes(metadataValue, signatureHeader []byte, h *common.BlockHeader) []byte {
	return slices.Concat(metadataValue, signatureHeader, fabricwire.HeaderBytes(h))
}

// SetMetadata fills the signatures slot, and the last-config slot that older tools read.
func SetMetadata(block *common.Block, lastConfig uint64, metadataValue []byte, signatures []*common.MetadataSignature) {
	slots := make([][]byte, max(metadataSlots, len(block.GetMetadata().GetMetadata())))
	copy(slots, block.GetMetadata().GetMetadata())
	slots[common.BlockMetadataIndex_SIGNATURES] = marshal(&common.Metadata{Value: metadataValue, Signatures: signatures})
	slots[lastConfigSlot] = marshal(&common.Metadata{Value: marshal(&common.LastConfig{Index: lastConfig})})
	block.Metadata = &common.BlockMetadata{Metadata: slots}
}

// lastConfigSlot is deprecated in Fabric's protos, but its orderers still fill it.
const lastConfigSlot = 1

// ReadMetadata returns the signed metadata of a block, without checking the
// signatures. A genesis block may have none.
func ReadMetadata(block *common.Block) (lastConfig uint64, consenterMetadata []byte, err error) {
	number := block.GetHeader().GetNumber()
	var slot common.Metadata
	if slots := block.GetMetadata().GetMetadata(); len(slots) > 0 {
		if err := proto.Unmarshal(slots[common.BlockMetadataIndex_SIGNATURES], &slot); err != nil {
			return 0, nil, fmt.Errorf("block %d has malformed signature metadata: %w", number, err)
		}
	}
	var value common.OrdererBlockMetadata
	if err := proto.Unmarshal(slot.Value, &value); err != nil {
		return 0, nil, fmt.Errorf("block %d has malformed orderer metadata: %w", number, err)
	}
	if value.LastConfig == nil && number > 0 {
		return 0, nil, fmt.Errorf("block %d does not name its last config block", number)
	}
	lastConfig = value.LastConfig.GetIndex()
	if lastConfig > number {
		return 0, nil, fmt.Errorf("block %d names the later block %d as its last config block", number, lastConfig)
	}
	return lastConfig, value.ConsenterMetadata, nil
}

// IsConfigBlock tells whether a block holds one CONFIG envelope and nothing else.
func IsConfigBlock(block *common.Block) bool {
	envelopes := block.GetData().GetData()
	return len(envelopes) == 1 && isConfigEnvelope(envelopes[0])
}

// CheckBlock checks a block's form and data hash, but no signature.
func CheckBlock(block *common.Block) error {
	header := block.GetHeader()
	if header == nil {
		return errors.New("the block has no header")
	}
	if len(block.GetData().GetData()) == 0 {
		return fmt.Errorf("block %d holds no transaction", header.Number)
	}
	if slots := len(block.GetMetadata().GetMetadata()); slots < metadataSlots {
		return fmt.Errorf("block %d has %d metadata slots and needs %d", header.Number, slots, metadataSlots)
	}
	if !bytes.Equal(header.DataHash, DataHash(block.Data.Data)) {
		return fmt.Errorf("the transactions of block %d do not match the data hash in its header", header.Number)
	}
	return nil
}

// marshal is for messages without string fields, which cannot fail to encode.
func marshal(message proto.Message) []byte {
	raw, err := proto.MarshalOptions{Deterministic: true}.Marshal(message)
	if err != nil {
		panic(fmt.Sprintf("cannot marshal %T: %v", message, err))
	}
	return raw
}
