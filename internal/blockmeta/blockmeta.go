// Package blockmeta reads and writes the signed consenter metadata of a block:
//
//	"RCNP" | version (1 byte) | cycle (8 bytes, big endian) | Merkle root (32 bytes) | checkpoint
package blockmeta

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/internal/merkle"
)

const (
	magic     = "RCNP"
	version   = 1
	fixedSize = len(magic) + 1 + 8 + len(merkle.Hash{})
)

// ErrForeign marks a block that RCanopus did not cut: a genesis block, or one of another orderer.
var ErrForeign = errors.New("the block was not cut by RCanopus")

// Metadata is what RCanopus signs with a block.
type Metadata struct {
	Cycle uint64
	// Root is the Merkle root of the block's envelopes.
	Root merkle.Hash
	// Checkpoint is set only in the last block of a cycle.
	Checkpoint []byte
}

// Encode returns the consenter metadata.
func (m Metadata) Encode() []byte {
	encoded := make([]byte, 0, fixedSize+len(m.Checkpoint))
	encoded = append(append(encoded, magic...), version)
	encoded = binary.BigEndian.AppendUint64(encoded, m.Cycle)
	return append(append(encoded, m.Root[:]...), m.Checkpoint...)
}

// Decode parses consenter metadata.
func Decode(encoded []byte) (Metadata, error) {
	rest, ours := bytes.CutPrefix(encoded, []byte(magic))
	switch {
	case !ours:
		return Metadata{}, ErrForeign
	case len(rest) > 0 && rest[0] != version:
		return Metadata{}, fmt.Errorf("block metadata has version %d and this program reads version %d; upgrade it", rest[0], version)
	case len(encoded) < fixedSize:
		return Metadata{}, fmt.Errorf("block metadata has %d bytes and needs %d", len(encoded), fixedSize)
	}
	return Metadata{
		Cycle:      binary.BigEndian.Uint64(rest[1:]),
		Root:       merkle.Hash(rest[9:]),
		Checkpoint: encoded[fixedSize:],
	}, nil
}

// Read returns a block's metadata. It checks no signature.
func Read(block *common.Block) (Metadata, error) {
	_, encoded, err := chain.ReadMetadata(block)
	if err != nil {
		return Metadata{}, err
	}
	return Decode(encoded)
}
