package commit

import (
	"errors"
	"fmt"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/consensus/internal/holdings"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/blockmeta"
	"github.com/rcanopus/rcanopus/internal/fabricwire"
	"github.com/rcanopus/rcanopus/internal/merkle"
)

// The fields of a common.Block, and the one of its data and of its metadata.
const headerField, dataField, metadataField, listField = 1, 2, 3, 1

// errOtherData is the one fault that no honest source can show: it may well send blocks that other members signed.
var errOtherData = errors.New("does not match its Merkle root")

// readBlock applies R11, and builds the block again from the parts that its signatures cover.
// It takes no memory in proportion to anything that the signatures have not yet been found to cover.
func (c *Committer) readBlock(raw []byte) (*common.Block, *holdings.Checkpoint, error) {
	header, slot, data, err := c.splitBlock(raw)
	if err != nil {
		return nil, nil, err
	}
	signatures := c.vouchers(header, slot)
	if signatures == nil {
		return nil, nil, fmt.Errorf("block %d lacks the signatures of enough superleaves of one group", header.Number)
	}
	block := &common.Block{Header: header, Data: &common.BlockData{}}
	chain.SetMetadata(block, 0, slot.Value, nil)
	lastConfig, encoded, err := chain.ReadMetadata(block)
	if err != nil {
		return nil, nil, err
	}
	metadata, err := blockmeta.Decode(encoded)
	if err != nil {
		return nil, nil, err
	}
	// The data hash does not fix where each envelope ends, and the Merkle root does.
	var root merkle.Stream
	if !eachInList(data, root.Add) || root.Root() != metadata.Root {
		return nil, nil, fmt.Errorf("block %d %w", header.Number, errOtherData)
	}
	eachInList(data, func(envelope []byte) { block.Data.Data = append(block.Data.Data, envelope) })
	chain.SetMetadata(block, lastConfig, slot.Value, signatures)
	if err := chain.CheckBlock(block); err != nil {
		return nil, nil, err
	}
	if len(metadata.Checkpoint) == 0 {
		return block, nil, nil
	}
	checkpoint, err := holdings.NewCheckpoint(&wire.SignedCheckpoint{Checkpoint: metadata.Checkpoint})
	return block, checkpoint, err
}

// splitBlock decodes a block's header and its slot of signatures, and leaves its data as it is.
func (c *Committer) splitBlock(raw []byte) (header *common.BlockHeader, slot *common.Metadata, data []byte, err error) {
	var parts [metadataField + 1][]byte
	wellFormed := fabricwire.Visit(raw, func(number protowire.Number, value []byte) {
		if number <= metadataField {
			parts[number] = value
		}
	})
	var first []byte
	if !wellFormed || !eachInList(parts[metadataField], func(value []byte) {
		if first == nil {
			first = value
		}
	}) {
		return nil, nil, nil, errors.New("a block is malformed")
	}
	const headerFields, fieldsPerSignature = 3, 4
	header, slot = &common.BlockHeader{}, &common.Metadata{}
	err = errors.Join(wire.Unmarshal(parts[headerField], header, headerFields), wire.Unmarshal(first, slot, 1+fieldsPerSignature*len(c.signers)))
	return header, slot, parts[dataField], err
}

func eachInList(message []byte, visit func([]byte)) (wellFormed bool) {
	return fabricwire.Visit(message, func(number protowire.Number, value []byte) {
		if number == listField {
			visit(value)
		}
	})
}

// vouchers returns valid signatures by f+1 superleaves of one group, or nil.
func (c *Committer) vouchers(header *common.BlockHeader, slot *common.Metadata) (valid []*common.MetadataSignature) {
	var claimed []*wire.Signature
	for _, signature := range slot.Signatures {
		if node := c.signers[string(signature.GetSignatureHeader())]; node != nil {
			claimed = append(claimed, &wire.Signature{Node: uint32(node.ID), Value: signature.Signature})
		}
	}
	statement := func(node *topology.Node) []byte {
		return chain.SignedBytes(slot.Value, chain.SignatureHeader(node.Identity), header)
	}
	for _, signature := range c.Keys.Vouching(claimed, statement) {
		valid = append(valid, blockSignature(c.Members.Node(topology.NodeID(signature.Node)), signature.Value))
	}
	return valid
}
