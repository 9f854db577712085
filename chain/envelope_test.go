package chain

import (
	"crypto/sha256"
	"encoding/binary"
	"slices"
	"testing"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/internal/msptest"
)

func transaction(kind common.HeaderType, creator, nonce, data, signature string) []byte {
	return msptest.Marshal(&common.Envelope{Signature: []byte(signature), Payload: msptest.Marshal(&common.Payload{
		Data: []byte(data),
		Header: &common.Header{
			ChannelHeader:   msptest.Marshal(&common.ChannelHeader{Type: int32(kind), TxId: data}),
			SignatureHeader: msptest.Marshal(&common.SignatureHeader{Creator: []byte(creator), Nonce: []byte(nonce)}),
		},
	})})
}

func TestKeyOf(t *testing.T) {
	key := func(creator, nonce, data, signature string) Key {
		return KeyOf(transaction(common.HeaderType_MESSAGE, creator, nonce, data, signature))
	}
	for _, c := range []struct {
		name string
		a, b Key
		same bool
	}{
		{"other data and transaction ID", key("alice", "n", "1", "s"), key("alice", "n", "2", "t"), true},
		{"other nonce", key("alice", "n", "1", "s"), key("alice", "m", "1", "s"), false},
		{"other creator", key("alice", "n", "1", "s"), key("bob", "n", "1", "s"), false},
		{"the boundary moved", key("alice", "n", "1", "s"), key("alic", "en", "1", "s"), false},
		{"no nonce, signed again", key("alice", "", "1", "s"), key("alice", "", "1", "t"), true},
		{"no nonce, other data", key("alice", "", "1", "s"), key("alice", "", "2", "s"), false},
		{"malformed", KeyOf([]byte{0xff}), KeyOf([]byte{0xfe}), false},
	} {
		if (c.a == c.b) != c.same {
			t.Errorf("%s: want same key = %t", c.name, c.same)
		}
	}
}

func TestKeyOfDoesNotAllocate(t *testing.T) {
	envelope := transaction(common.HeaderType_MESSAGE, "alice", "n", "data", "s")
	if count := testing.AllocsPerRun(10, func() { KeyOf(envelope) }); count != 0 {
		t.Errorf("%v allocations", count)
	}
}

// decoded gives the key, size and kind of an envelope by way of proto.Unmarshal.
// Ledgers index these keys, so their form may never change.
func decoded(raw []byte) (key Key, size int, isConfig bool) {
	var (
		envelope common.Envelope
		payload  common.Payload
		channel  common.ChannelHeader
		signer   common.SignatureHeader
	)
	if proto.Unmarshal(raw, &envelope) != nil {
		return sha256.Sum256(raw), len(raw), false
	}
	key, size = sha256.Sum256(envelope.Payload), len(envelope.Payload)+len(envelope.Signature)
	if proto.Unmarshal(envelope.Payload, &payload) != nil {
		return key, size, false
	}
	if proto.Unmarshal(payload.Header.GetSignatureHeader(), &signer) == nil && len(signer.Nonce) > 0 {
		length := func(part []byte) []byte { return binary.BigEndian.AppendUint64(nil, uint64(len(part))) }
		key = sha256.Sum256(slices.Concat(length(signer.Creator), signer.Creator, length(signer.Nonce), signer.Nonce))
	}
	return key, size, proto.Unmarshal(payload.Header.GetChannelHeader(), &channel) == nil && channel.Type == int32(common.HeaderType_CONFIG)
}

func FuzzEnvelope(f *testing.F) {
	plain := transaction(common.HeaderType_CONFIG, "alice", "n", "data", "s")
	f.Add(plain)
	f.Add(plain[:9])
	f.Add(slices.Concat(plain, transaction(common.HeaderType_MESSAGE, "bob", "", "data", "")))
	f.Add(slices.Concat(plain, []byte("\x08\x01\x1b\x0a\x00\x1c")))                                                              // a wrong wire type, and a group
	f.Add(msptest.Marshal(&common.Envelope{Payload: []byte("\x0a\x08\x12\x06\x0a\x01a\x12\x01n" + "\x0a\x04\x0a\x02\x08\x01")})) // two headers
	f.Fuzz(func(t *testing.T, raw []byte) {
		key, size, isConfig := decoded(raw)
		if KeyOf(raw) != key || EnvelopeSize(raw) != size || isConfigEnvelope(raw) != isConfig {
			t.Errorf("got %x, %d, %t; want %x, %d, %t", KeyOf(raw), EnvelopeSize(raw), isConfigEnvelope(raw), key, size, isConfig)
		}
	})
}
