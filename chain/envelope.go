package chain

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/internal/fabricwire"
)

// Key identifies a transaction for duplicate removal (R9).
type Key [32]byte

// KeyOf returns the key of a marshalled envelope: the hash of its creator and
// nonce, or of its payload if no nonce can be read. It does not allocate.
func KeyOf(envelope []byte) Key {
	payload, _, ok := fabricwire.ReadPair(envelope)
	if !ok {
		return sha256.Sum256(envelope)
	}
	_, signatureHeader := fabricwire.PayloadHeaders(payload)
	creator, nonce, ok := fabricwire.ReadPair(signatureHeader)
	if !ok || len(nonce) == 0 {
		return sha256.Sum256(payload)
	}
	// The length's leading zero byte starts no protobuf message, so no valid
	// payload can be made to hash to another client's key.
	var length [8]byte
	hash := sha256.New()
	for _, part := range [...][]byte{creator, nonce} {
		binary.BigEndian.PutUint64(length[:], uint64(len(part)))
		hash.Write(length[:])
		hash.Write(part)
	}
	var key Key
	hash.Sum(key[:0])
	return key
}

// SamePayload tells whether two marshalled envelopes differ at most in their signatures.
func SamePayload(a, b []byte) bool {
	first, _, firstOK := fabricwire.ReadPair(a)
	second, _, secondOK := fabricwire.ReadPair(b)
	return firstOK && secondOK && bytes.Equal(first, second) || bytes.Equal(a, b)
}

// EnvelopeSize is what a marshalled envelope counts against a channel's batch
// size: its payload and signature, without the framing.
func EnvelopeSize(envelope []byte) int {
	payload, signature, ok := fabricwire.ReadPair(envelope)
	if !ok {
		return len(envelope)
	}
	return len(payload) + len(signature)
}

func isConfigEnvelope(envelope []byte) bool {
	payload, _, _ := fabricwire.ReadPair(envelope)
	raw, _ := fabricwire.PayloadHeaders(payload)
	var header common.ChannelHeader
	return proto.Unmarshal(raw, &header) == nil && header.Type == int32(common.HeaderType_CONFIG)
}
