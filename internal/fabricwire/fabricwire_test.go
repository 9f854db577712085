package fabricwire

import (
	"bytes"
	"slices"
	"testing"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/hyperledger/fabric-protos-go-apiv2/peer"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/rcanopus/rcanopus/internal/msptest"
)

func addOddities(f *testing.F, raw []byte) {
	for _, odd := range oddities(raw) {
		f.Add(odd)
	}
}

// oddities returns a message as it is, and in each form on which decoders could differ.
func oddities(raw []byte) [][]byte {
	forms := [][]byte{raw[:len(raw)-1], {}}
	for _, extra := range []string{
		"", string(raw),
		"\x0a\x00", "\x12\x00", "\x0a\x81\x00a", "\x8a\x00\x01a", // empty fields; overlong length and tag
		"\x08\x01", "\x15abcd", "\x08\x81\x80\x80\x80\x10", // other wire types; a number past 32 bits
		"\x1b\x0a\x00\x1c", "\x1b", "\x0c", "\x0e", // groups: whole, open and stray; no wire type
		"\x00\x00", "\xf8\xff\xff\xff\x0f\x00", "\x80\x80\x80\x80\x10\x00", // field 0, the last field, and one more
		"\x1a\x01\xff", "\x22\x01\xff", "\x2a\x01\xff", // a bad timestamp; strings that are not UTF-8
		"\x0a\x01\xff", "\x12\x01\xff", // the first two fields, as bad messages or strings
	} {
		forms = append(forms, slices.Concat(raw, []byte(extra)), slices.Concat([]byte(extra), raw))
	}
	return forms
}

func FuzzSplitEnvelope(f *testing.F) {
	addOddities(f, msptest.Marshal(&common.Envelope{Payload: bytes.Repeat([]byte("p"), 128), Signature: []byte("s")}))
	f.Fuzz(func(t *testing.T, raw []byte) {
		var want common.Envelope
		canonical := proto.UnmarshalOptions{DiscardUnknown: true}.Unmarshal(raw, &want) == nil && bytes.Equal(msptest.Marshal(&want), raw)
		payload, signature, err := SplitEnvelope(raw)
		if (err == nil) != canonical || canonical && (!bytes.Equal(payload, want.Payload) || !bytes.Equal(signature, want.Signature)) {
			t.Errorf("got %q, %q, %v; want %v, canonical = %t", payload, signature, err, &want, canonical)
		}
	})
}

var channelHeader = msptest.Marshal(&common.ChannelHeader{
	Type: 3, Version: 1, Timestamp: &timestamppb.Timestamp{Seconds: 1, Nanos: 2}, ChannelId: "demo", TxId: "id", Epoch: 4, Extension: []byte("x"),
})

func comparePayload(t *testing.T, raw []byte) {
	var (
		want   common.Payload
		header common.ChannelHeader
	)
	valid := proto.Unmarshal(raw, &want) == nil && want.Header != nil && proto.Unmarshal(want.Header.ChannelHeader, &header) == nil
	got, err := ParsePayload(raw)
	if (err == nil) != valid {
		t.Fatalf("got %v; want valid = %t", err, valid)
	}
	if valid && (!bytes.Equal(got.Data, want.Data) || !bytes.Equal(got.SignatureHeader, want.Header.SignatureHeader) ||
		int32(got.Type) != header.Type || string(got.ChannelID) != header.ChannelId || got.Epoch != header.Epoch) {
		t.Errorf("got %+v; want %v with %v", got, &want, &header)
	}
}

func FuzzPayload(f *testing.F) {
	addOddities(f, msptest.Marshal(&common.Payload{Header: &common.Header{ChannelHeader: channelHeader, SignatureHeader: []byte("s")}, Data: []byte("d")}))
	f.Fuzz(comparePayload)
}

func FuzzChannelHeader(f *testing.F) {
	addOddities(f, channelHeader)
	f.Fuzz(func(t *testing.T, raw []byte) {
		comparePayload(t, msptest.Marshal(&common.Payload{Header: &common.Header{ChannelHeader: raw}}))
	})
}

var signatureHeader = msptest.Marshal(&common.SignatureHeader{Creator: []byte("creator"), Nonce: []byte("nonce")})

func FuzzSignatureHeader(f *testing.F) {
	addOddities(f, signatureHeader)
	f.Fuzz(func(t *testing.T, raw []byte) {
		var want common.SignatureHeader
		valid := proto.Unmarshal(raw, &want) == nil
		creator, nonce, err := ParseSignatureHeader(raw)
		if (err == nil) != valid || valid && (!bytes.Equal(creator, want.Creator) || !bytes.Equal(nonce, want.Nonce)) {
			t.Errorf("got %q, %q, %v; want %v, valid = %t", creator, nonce, err, &want, valid)
		}
	})
}

func FuzzEndorsedAction(f *testing.F) {
	for _, payload := range []*peer.ChaincodeActionPayload{{ChaincodeProposalPayload: []byte("p")}, {Action: &peer.ChaincodeEndorsedAction{}}} {
		addOddities(f, msptest.Marshal(&peer.Transaction{Actions: []*peer.TransactionAction{{Header: signatureHeader, Payload: msptest.Marshal(payload)}}}))
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		var (
			transaction peer.Transaction
			header      common.SignatureHeader
			payload     peer.ChaincodeActionPayload
		)
		want := proto.Unmarshal(raw, &transaction) == nil && len(transaction.Actions) == 1 &&
			proto.Unmarshal(transaction.Actions[0].Header, &header) == nil && len(header.Creator) > 0 && len(header.Nonce) > 0 &&
			proto.Unmarshal(transaction.Actions[0].Payload, &payload) == nil && payload.Action == nil
		if LacksEndorsedAction(raw) != want {
			t.Errorf("want %t", want)
		}
	})
}
