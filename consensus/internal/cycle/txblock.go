// Package cycle is the pure core of RCanopus: the window of open cycles, their
// outcomes, the order of their transactions and the blocks that they make.
//
// Nodes given the same certified records produce the same blocks. The caller
// verifies certificates first; nothing here starts a goroutine or touches a
// clock, a disk or the network.
package cycle

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/merkle"
)

const (
	// MaxEnvelopes bounds the envelopes of a transaction block.
	MaxEnvelopes = 4096
	// MaxBodyBytes bounds the body of a transaction block.
	MaxBodyBytes = 112 << 20
	// MaxBatchBytes bounds the body of one that has several envelopes.
	MaxBatchBytes = 1 << 20
	// maxBarrierBytes is the size of a barrier's envelope under the newest protocol.
	maxBarrierBytes = 16
	// overheadBytes is charged per transaction block, so that byte caps also bound their number.
	overheadBytes = 1 << 10
)

// Kind tells what a transaction block carries.
type Kind uint32

// The kinds of transaction block.
const (
	Ordinary Kind = iota
	// Config holds one CONFIG envelope.
	Config
	// Barrier holds one envelope of random bytes, and enters no block. Its turn orders a read.
	Barrier
)

// Lane is the sequence of transaction blocks from one life of a superleaf's
// log. A superleaf that lost its log starts a new lane, so it never reuses a number.
type Lane struct {
	Superleaf topology.SuperleafID
	Birth     uint64
}

// Compare orders lanes by superleaf, then by age.
func (l Lane) Compare(other Lane) int {
	return cmp.Or(cmp.Compare(l.Superleaf, other.Superleaf), cmp.Compare(l.Birth, other.Birth))
}

// At encodes a position in the lane.
func (l Lane) At(sequence uint64) *wire.Cursor {
	return &wire.Cursor{Superleaf: uint32(l.Superleaf), Birth: l.Birth, Sequence: sequence}
}

// LaneOf returns the lane that a position is in.
func LaneOf(cursor *wire.Cursor) Lane {
	return Lane{topology.SuperleafID(cursor.GetSuperleaf()), cursor.GetBirth()}
}

// Header names a transaction block and fixes its content.
type Header struct {
	Lane
	Sequence uint64
	// ConfigSequence names the config that its envelopes were checked under.
	ConfigSequence uint64
	Kind           Kind
	Size           uint32
	Root           merkle.Hash
}

// Cost is what the block counts against a cap in bytes.
func (h Header) Cost() int { return int(h.Size) + overheadBytes }

// Fingerprint is enough of the root to tell two blocks of an honest superleaf apart.
func (h Header) Fingerprint() uint64 { return binary.BigEndian.Uint64(h.Root[:]) }

// Wire encodes the header.
func (h Header) Wire() *wire.Header {
	return &wire.Header{
		Superleaf: uint32(h.Superleaf), Birth: h.Birth, Sequence: h.Sequence,
		ConfigSequence: h.ConfigSequence, Kind: uint32(h.Kind), Size: h.Size, Root: h.Root[:],
	}
}

// Statement is what the block's superleaf signs, so that no other can speak for it.
func (h Header) Statement(domain string) []byte {
	return wire.Statement("transaction-block", domain, wire.Marshal(h.Wire()))
}

// DecodeHeader checks the form of a header.
func DecodeHeader(encoded *wire.Header) (Header, error) {
	switch {
	case len(encoded.GetRoot()) != len(merkle.Hash{}):
		return Header{}, errors.New("a transaction block's header has no Merkle root")
	case Kind(encoded.Kind) > Barrier:
		return Header{}, fmt.Errorf("a transaction block has unknown kind %d", encoded.Kind)
	case encoded.Size > MaxBodyBytes:
		return Header{}, fmt.Errorf("a transaction block has %d bytes; the limit is %d", encoded.Size, MaxBodyBytes)
	}
	return Header{
		Lane:     Lane{topology.SuperleafID(encoded.Superleaf), encoded.Birth},
		Sequence: encoded.Sequence, ConfigSequence: encoded.ConfigSequence,
		Kind: Kind(encoded.Kind), Size: encoded.Size, Root: merkle.Hash(encoded.Root),
	}, nil
}

// TxBlock is a transaction block: envelopes that one superleaf put in order.
type TxBlock struct {
	Header
	// Signature is over Header.Statement. A superleaf signs its own blocks when it first sends them.
	Signature *wire.Signature
	Body      []byte
	// Envelopes share memory with Body.
	Envelopes [][]byte
	// Leaves are those under Root, if this node has hashed the envelopes.
	Leaves []merkle.Hash
}

// NewTxBlock builds a block that has no lane or sequence yet.
func NewTxBlock(kind Kind, configSequence uint64, envelopes [][]byte) *TxBlock {
	body, leaves := wire.Join(envelopes), merkle.Leaves(envelopes)
	header := Header{ConfigSequence: configSequence, Kind: kind, Size: uint32(len(body)), Root: merkle.RootOf(leaves)}
	return &TxBlock{Header: header, Body: body, Envelopes: envelopes, Leaves: leaves}
}

// DecodeTxBlock checks the form of a block, but not its root: see Intact.
func DecodeTxBlock(signed *wire.SignedHeader, body []byte) (*TxBlock, error) {
	header, err := DecodeHeader(signed.GetHeader())
	if err != nil {
		return nil, err
	}
	envelopes, err := wire.Split(body, MaxEnvelopes)
	switch {
	case err != nil:
		return nil, err
	case len(body) != int(header.Size):
		return nil, fmt.Errorf("a transaction block has %d bytes and its header says %d", len(body), header.Size)
	case len(envelopes) == 0 || header.Kind != Ordinary && len(envelopes) != 1 || header.Kind == Barrier && len(envelopes[0]) > maxBarrierBytes:
		return nil, fmt.Errorf("a transaction block of kind %d has %d envelopes", header.Kind, len(envelopes))
	}
	return &TxBlock{Header: header, Signature: signed.Signature, Body: body, Envelopes: envelopes}, nil
}

// Intact tells whether the envelopes are those that the header names, and if so sets Leaves.
func (b *TxBlock) Intact() bool {
	leaves := merkle.Leaves(b.Envelopes)
	if merkle.RootOf(leaves) != b.Root {
		return false
	}
	b.Leaves = leaves
	return true
}

// SignedHeader encodes all but the body.
func (b *TxBlock) SignedHeader() *wire.SignedHeader {
	return &wire.SignedHeader{Header: b.Wire(), Signature: b.Signature}
}
