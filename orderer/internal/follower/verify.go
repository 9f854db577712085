package follower

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/internal/blockmeta"
	"github.com/rcanopus/rcanopus/internal/merkle"
)

var errOtherChain = errors.New("its chain is not the one in this node's ledger")

// verifier checks the blocks that continue a ledger, up to the next config block.
type verifier struct {
	height uint64
	head   []byte
	// config is nil before block 0.
	config *channelconfig.Config
}

// verifierAfter takes nil for an empty ledger.
func verifierAfter(ledger chain.Ledger) (v verifier, err error) {
	if ledger != nil {
		v.height, v.config = ledger.Height(), ledger.Config()
		v.head, err = hashAt(ledger, v.height-1)
	}
	return v, err
}

// accept returns the block to store: the one that was sent, without what no hash or signature covers.
func (v *verifier) accept(sent *common.Block) (*common.Block, error) {
	block := chain.NewBlock(sent.Header.Number, sent.Header.PreviousHash, sent.GetData().GetData())
	var err error
	switch number := block.Header.Number; {
	case number != v.height:
		return nil, fmt.Errorf("it sent block %d in place of block %d", number, v.height)
	case len(block.Data.Data) == 0 || !bytes.Equal(block.Header.DataHash, sent.Header.DataHash):
		return nil, fmt.Errorf("the transactions of block %d do not match the data hash in its header", number)
	case number == 0: // Only the hash chain to the join block vouches for it.
		_, err = channelconfig.FromHistoricBlock(block)
		chain.SetMetadata(block, 0, chain.MetadataValue(0, nil), nil)
	case !bytes.Equal(block.Header.PreviousHash, v.head):
		return nil, fmt.Errorf("%w: block %d names the previous hash %.32x, not %x", errOtherChain, number, block.Header.PreviousHash, v.head)
	default:
		err = v.takeSignatures(block, sent)
	}
	if err != nil {
		return nil, err
	}
	v.height, v.head = v.height+1, chain.HeaderHash(block.Header)
	return block, nil
}

func (v *verifier) takeSignatures(block, sent *common.Block) error {
	if err := v.config.VerifyBlockSignatures(sent); err != nil {
		return err
	}
	lastConfig, consenterMetadata, err := chain.ReadMetadata(sent)
	if err != nil && !v.config.HasOrdererCapability(channelconfig.RCanopusCapability) {
		// Before Fabric 1.4.1, the last config block was named in the second slot alone.
		copy(block.Metadata.Metadata[:2], sent.Metadata.Metadata)
		return checkBoundaries(block)
	}
	var slot common.Metadata
	if err := errors.Join(err, proto.Unmarshal(sent.Metadata.Metadata[common.BlockMetadataIndex_SIGNATURES], &slot)); err != nil {
		return err
	}
	chain.SetMetadata(block, lastConfig, slot.Value, slot.Signatures)
	switch metadata, err := blockmeta.Decode(consenterMetadata); {
	case errors.Is(err, blockmeta.ErrForeign):
		return checkBoundaries(block)
	case err != nil:
		return fmt.Errorf("block %d: %w", block.Header.Number, err)
	case metadata.Root != merkle.Root(block.Data.Data):
		return fmt.Errorf("the transactions of block %d do not match its signed Merkle root", block.Header.Number)
	}
	return nil
}

// checkBoundaries stands in for the Merkle root in a stock block. The data hash does
// not fix where each envelope ends, but only one division gives whole envelopes.
func checkBoundaries(block *common.Block) error {
	for i, raw := range block.Data.Data {
		var envelope common.Envelope
		if proto.Unmarshal(raw, &envelope) == nil && len(envelope.Payload) > 0 && len(envelope.Signature) > 0 {
			if again, err := proto.Marshal(&envelope); err == nil && bytes.Equal(again, raw) {
				continue
			}
		}
		return fmt.Errorf("entry %d of block %d is not one signed envelope", i, block.Header.Number)
	}
	return nil
}
