package chain

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
)

// Key identifies a transaction for duplicate removal (R9).
type Key [32]byte

// KeyOf returns the key of a marshalled envelope: the hash of its creator and
// nonce, or of its payload if no nonce can be read. It does not allocate.
func KeyOf(envelope []byte) Key {
	payload, _, ok := firstTwoFields(envelope, nil, nil)
	if !ok {
		return sha256.Sum256(envelope)
	}
	_, signatureHeader := payloadHeaders(payload)
	creator, nonce, ok := firstTwoFields(signatureHeader, nil, nil)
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
	first, _, firstOK := firstTwoFields(a, nil, nil)
	second, _, secondOK := firstTwoFields(b, nil, nil)
	return firstOK && secondOK && bytes.Equal(first, second) || bytes.Equal(a, b)
}

// EnvelopeSize is what a marshalled envelope counts against a channel's batch
// size: its payload and signature, without the framing.
func EnvelopeSize(envelope []byte) int {
	payload, signature, ok := firstTwoFields(envelope, nil, nil)
	if !ok {
		return len(envelope)
	}
	return len(payload) + len(signature)
}

func isConfigEnvelope(envelope []byte) bool {
	payload, _, _ := firstTwoFields(envelope, nil, nil)
	raw, _ := payloadHeaders(payload)
	var header common.ChannelHeader
	return proto.Unmarshal(raw, &header) == nil && header.Type == int32(common.HeaderType_CONFIG)
}

// payloadHeaders returns nothing for a malformed payload. A header that occurs
// twice is merged, as a protobuf decoder would, so that both see the same creator.
func payloadHeaders(payload []byte) (channelHeader, signatureHeader []byte) {
	for len(payload) > 0 {
		number, value, rest, ok := nextField(payload)
		if ok && number == 1 {
			channelHeader, signatureHeader, ok = firstTwoFields(value, channelHeader, signatureHeader)
		}
		if !ok {
			return nil, nil
		}
		payload = rest
	}
	return channelHeader, signatureHeader
}

// firstTwoFields reads the byte fields 1 and 2 of message over the given
// defaults. Envelope, Header and SignatureHeader all have that shape.
func firstTwoFields(message, first, second []byte) (_, _ []byte, ok bool) {
	for len(message) > 0 {
		number, value, rest, ok := nextField(message)
		switch {
		case !ok:
			return nil, nil, false
		case number == 1:
			first = value
		case number == 2:
			second = value
		}
		message = rest
	}
	return first, second, true
}

// nextField splits off one field. Its number is 0 unless it is length-delimited.
func nextField(message []byte) (number protowire.Number, value, rest []byte, ok bool) {
	number, kind, n := protowire.ConsumeTag(message)
	if n < 0 || number > protowire.MaxValidNumber {
		return 0, nil, nil, false
	}
	message = message[n:]
	if kind == protowire.BytesType {
		value, n = protowire.ConsumeBytes(message)
	} else {
		number, n = 0, protowire.ConsumeFieldValue(number, kind, message)
	}
	if n < 0 {
		return 0, nil, nil, false
	}
	return number, value, message[n:], true
}
