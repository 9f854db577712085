package message

import (
	"bytes"
	"slices"
	"testing"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/internal/msptest"
)

func sample(headerType common.HeaderType) *common.Envelope {
	return &common.Envelope{Signature: []byte("signature"), Payload: msptest.Marshal(&common.Payload{Data: []byte("data"), Header: &common.Header{
		ChannelHeader:   msptest.Marshal(&common.ChannelHeader{Type: int32(headerType), ChannelId: "demo"}),
		SignatureHeader: msptest.Marshal(&common.SignatureHeader{Creator: []byte("creator"), Nonce: []byte("nonce")}),
	}})}
}

// FuzzParseEnvelope holds the parser to protobuf's, which is what peers use.
func FuzzParseEnvelope(f *testing.F) {
	good := sample(common.HeaderType_MESSAGE)
	payload, signature := msptest.Marshal(&common.Envelope{Payload: good.Payload}), msptest.Marshal(&common.Envelope{Signature: good.Signature})
	twoHeaders := slices.Concat(good.Payload, msptest.Marshal(&common.Payload{Header: &common.Header{SignatureHeader: []byte{0xff}}}))
	for _, seed := range [][]byte{
		nil, {0xff}, payload, slices.Concat(payload, signature), slices.Concat(signature, payload), slices.Concat(payload, payload, signature),
		slices.Concat(payload, []byte{2<<3 | 2, 0x81, 0, 's'}), slices.Concat(payload, signature, []byte{3 << 3, 1}),
		msptest.Marshal(&common.Envelope{Payload: twoHeaders, Signature: good.Signature}),
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		var envelope common.Envelope
		var payload common.Payload
		var header common.ChannelHeader
		valid := proto.Unmarshal(raw, &envelope) == nil && proto.Unmarshal(envelope.Payload, &payload) == nil &&
			payload.Header != nil && proto.Unmarshal(payload.Header.ChannelHeader, &header) == nil
		got, err := ParseEnvelope(raw)
		if valid != (err == nil) {
			t.Fatalf("protobuf accepts it: %t; we say %v", valid, err)
		}
		if !valid {
			return
		}
		if !bytes.Equal(got.Raw, msptest.Marshal(&envelope)) || !bytes.Equal(got.Payload, envelope.Payload) ||
			!bytes.Equal(got.Signature, envelope.Signature) || !bytes.Equal(got.Data, payload.Data) || !proto.Equal(got.Header, &header) {
			t.Fatalf("got %+v from %v", got, &envelope)
		}
		var signer common.SignatureHeader
		valid = proto.Unmarshal(payload.Header.SignatureHeader, &signer) == nil
		if creator, err := got.Creator(); valid != (err == nil) || valid && !bytes.Equal(creator, signer.Creator) {
			t.Fatalf("got creator %q (%v); want %q (valid: %t)", creator, err, signer.Creator, valid)
		}
	})
}

func FuzzBlock(f *testing.F) {
	f.Add(msptest.Marshal(chain.NewBlock(1, []byte("hash"), [][]byte{msptest.Marshal(sample(common.HeaderType_MESSAGE))})))
	f.Add(msptest.Marshal(chain.NewBlock(1, []byte("hash"), [][]byte{msptest.Marshal(sample(common.HeaderType_CONFIG))})))
	f.Add([]byte{0xff})
	f.Fuzz(func(t *testing.T, raw []byte) {
		_, _ = WithoutData(raw) // whatever the bytes, it must not panic
		want := &common.Block{}
		if (proto.UnmarshalOptions{DiscardUnknown: true}).Unmarshal(raw, want) != nil {
			return
		}
		stripped, err := WithoutData(msptest.Marshal(want))
		if msptest.WantError(t, err, ""); !chain.IsConfigBlock(want) {
			want.Data = nil
		}
		response, size := BlockResponse(stripped)
		var got orderer.DeliverResponse
		sent := slices.Concat(response.Parts...)
		if err := proto.Unmarshal(sent, &got); err != nil || len(sent) != size || !proto.Equal(got.GetBlock(), want) {
			t.Fatalf("got %v in %d bytes, said to be %d (%v); want %v", &got, len(sent), size, err, want)
		}
	})
}
