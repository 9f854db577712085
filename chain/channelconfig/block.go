package channelconfig

import (
	"errors"
	"fmt"
	"slices"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	mspproto "github.com/hyperledger/fabric-protos-go-apiv2/msp"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/internal/fabricwire"
	"github.com/rcanopus/rcanopus/msp"
)

// Bounds on the work and memory that one block's or one update's signatures can ask for.
const (
	maxSignatures  = 1024
	maxSignedBytes = 256 << 20
)

// VerifyBlockSignatures tells whether a block's header and metadata are signed
// as BlockValidation asks. Use the config in force before the block. It does
// not look at the data: comparing that with the header is up to the caller.
func (c *Config) VerifyBlockSignatures(block *common.Block) error {
	signed, err := c.blockSignatures(block)
	if err == nil {
		err = c.Policy(blockValidationPath).Evaluate(signed...)
	}
	if err != nil {
		return fmt.Errorf("block %d does not meet policy %s: %w", block.GetHeader().GetNumber(), blockValidationPath, err)
	}
	return nil
}

func (c *Config) blockSignatures(block *common.Block) ([]msp.SignedData, error) {
	var metadata common.Metadata
	slots := block.GetMetadata().GetMetadata()
	if block.GetHeader() == nil || len(slots) == 0 || proto.Unmarshal(slots[common.BlockMetadataIndex_SIGNATURES], &metadata) != nil {
		return nil, errors.New("its header or its signature metadata is missing or damaged")
	}
	header := fabricwire.HeaderBytes(block.Header)
	if count, size := len(metadata.Signatures), len(metadata.Value)+len(header); count > maxSignatures || count*size > maxSignedBytes {
		return nil, fmt.Errorf("it has %d signatures on %d bytes, and may have %d, on %d bytes in all", count, size, maxSignatures, maxSignedBytes)
	}
	signed := make([]msp.SignedData, len(metadata.Signatures))
	for i, signature := range metadata.Signatures {
		signer, signerHeader, err := c.blockSigner(signature)
		if err != nil {
			return nil, fmt.Errorf("signature %d: %w", i, err)
		}
		signed[i] = msp.SignedData{Identity: signer, Message: slices.Concat(metadata.Value, signerHeader, header), Signature: signature.Signature}
	}
	return signed, nil
}

// blockSigner returns who made a signature, or nil for an unknown identifier,
// and the header that they signed.
func (c *Config) blockSigner(signature *common.MetadataSignature) (identity, header []byte, err error) {
	if !c.isV3() || len(signature.SignatureHeader) > 0 || len(signature.IdentifierHeader) == 0 {
		identity, _, err = fabricwire.ParseSignatureHeader(signature.SignatureHeader)
		return identity, signature.SignatureHeader, err
	}
	var named common.IdentifierHeader
	if proto.Unmarshal(signature.IdentifierHeader, &named) != nil {
		return nil, nil, errors.New("the identifier header is not a marshalled IdentifierHeader")
	}
	if i := slices.IndexFunc(c.consenters, func(consenter *common.Consenter) bool { return consenter.Id == named.Identifier }); i >= 0 {
		identity, err = proto.Marshal(&mspproto.SerializedIdentity{Mspid: c.consenters[i].MspId, IdBytes: c.consenters[i].Identity})
	}
	return identity, signature.IdentifierHeader, err
}
