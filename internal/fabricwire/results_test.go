package fabricwire

import (
	"bytes"
	"fmt"
	"slices"
	"testing"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/hyperledger/fabric-protos-go-apiv2/ledger/rwset"
	"github.com/hyperledger/fabric-protos-go-apiv2/ledger/rwset/kvrwset"
	"github.com/hyperledger/fabric-protos-go-apiv2/peer"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/internal/msptest"
)

// layer is a well-formed message, and the field in it that holds the next.
type layer struct {
	message proto.Message
	inner   protowire.Number
}

// around returns raw inside the layers, of which the first is the outermost.
func around(layers []layer, raw []byte) []byte {
	for _, l := range slices.Backward(layers) {
		raw = protowire.AppendBytes(protowire.AppendTag(msptest.Marshal(l.message), l.inner, protowire.BytesType), raw)
	}
	return raw
}

// addAtEachDepth seeds a fuzz target with the oddities of each message on the way to the innermost.
func addAtEachDepth(f *testing.F, layers []layer, innermost proto.Message) {
	for depth := range len(layers) + 1 {
		for _, odd := range oddities(around(layers[depth:], msptest.Marshal(innermost))) {
			f.Add(around(layers[:depth], odd))
		}
	}
}

// unmarshalResults is Results by the protobuf library.
func unmarshalResults(raw []byte) (results []byte, inShape, inType bool) {
	var (
		envelope      common.Envelope
		payload       common.Payload
		header        common.ChannelHeader
		transaction   peer.Transaction
		actionPayload peer.ChaincodeActionPayload
		response      peer.ProposalResponsePayload
		action        peer.ChaincodeAction
	)
	decodes := func(raw []byte, into proto.Message) bool { return proto.Unmarshal(raw, into) == nil }
	if !decodes(raw, &envelope) || !decodes(envelope.Payload, &payload) || payload.Header == nil || !decodes(payload.Header.ChannelHeader, &header) {
		return nil, false, false
	}
	inShape = decodes(payload.Data, &transaction) && len(transaction.Actions) > 0 &&
		decodes(transaction.Actions[0].Payload, &actionPayload) && actionPayload.Action != nil &&
		decodes(actionPayload.Action.ProposalResponsePayload, &response) && decodes(response.Extension, &action)
	if inShape {
		results = action.Results
	}
	return results, inShape, header.Type == int32(common.HeaderType_ENDORSER_TRANSACTION)
}

func FuzzResults(f *testing.F) {
	toEndorsedAction := []layer{
		{&common.Envelope{Signature: []byte("s")}, 1},
		{&common.Payload{Header: &common.Header{ChannelHeader: channelHeader}}, 2},
		{&peer.Transaction{}, 1},
		{&peer.TransactionAction{Header: signatureHeader}, 2},
		{&peer.ChaincodeActionPayload{ChaincodeProposalPayload: []byte("p")}, 2},
	}
	toExtension := slices.Concat(toEndorsedAction, []layer{{&peer.ChaincodeEndorsedAction{}, 1}, {&peer.ProposalResponsePayload{ProposalHash: []byte("h")}, 2}})
	action := &peer.ChaincodeAction{Results: []byte("r"), Events: []byte{0xff}}
	addAtEachDepth(f, append(slices.Clip(toExtension), layer{action, 3}), &peer.Response{Status: 200, Message: "fine", Payload: []byte{0xff}})
	addAtEachDepth(f, append(slices.Clip(toExtension), layer{action, 4}), &peer.ChaincodeID{Path: "p", Name: "n", Version: "v"})
	addAtEachDepth(f, append(slices.Clip(toEndorsedAction), layer{&peer.ChaincodeEndorsedAction{}, 2}), &peer.Endorsement{Endorser: []byte("e")})
	f.Fuzz(func(t *testing.T, raw []byte) {
		want, wantShape, wantType := unmarshalResults(raw)
		if got, inShape, inType := Results(raw); !bytes.Equal(got, want) || inShape != wantShape || inType != wantType {
			t.Errorf("got %q, in shape %t, in type %t; want %q, %t, %t", got, inShape, inType, want, wantShape, wantType)
		}
	})
}

func (w Write) text() string {
	return fmt.Sprintf("%q %q %q %t", w.Namespace, w.Collection, w.Key, w.Metadata)
}

// unmarshalWrites is VisitWrites by the protobuf library.
func unmarshalWrites(raw []byte) (writes []string, ok bool) {
	var set rwset.TxReadWriteSet
	ok = proto.Unmarshal(raw, &set) == nil
	for _, namespace := range set.NsRwset {
		add := func(collection, key string, metadata bool) {
			writes = append(writes, Write{[]byte(namespace.Namespace), []byte(collection), []byte(key), metadata}.text())
		}
		var public kvrwset.KVRWSet
		ok = ok && proto.Unmarshal(namespace.Rwset, &public) == nil
		for _, write := range public.Writes {
			add("", write.Key, false)
		}
		for _, write := range public.MetadataWrites {
			add("", write.Key, true)
		}
		for _, collection := range namespace.CollectionHashedRwset {
			var hashed kvrwset.HashedRWSet
			ok = ok && proto.Unmarshal(collection.HashedRwset, &hashed) == nil
			for _, write := range hashed.HashedWrites {
				add(collection.CollectionName, string(write.KeyHash), false)
			}
			for _, write := range hashed.MetadataWrites {
				add(collection.CollectionName, string(write.KeyHash), true)
			}
		}
	}
	return writes, ok
}

func FuzzWrites(f *testing.F) {
	top, namespace := layer{&rwset.TxReadWriteSet{}, 2}, &rwset.NsReadWriteSet{Namespace: "n"}
	public := &kvrwset.KVRWSet{Reads: []*kvrwset.KVRead{{Key: "read"}}, Writes: []*kvrwset.KVWrite{{Key: "written", Value: []byte("v")}}}
	hashed := &kvrwset.HashedRWSet{HashedReads: []*kvrwset.KVReadHash{{KeyHash: []byte("read")}}, HashedWrites: []*kvrwset.KVWriteHash{{KeyHash: []byte("written")}}}
	addAtEachDepth(f, []layer{top, {namespace, 2}, {public, 4}}, &kvrwset.KVMetadataWrite{Key: "k"})
	addAtEachDepth(f, []layer{top, {namespace, 3}, {&rwset.CollectionHashedReadWriteSet{CollectionName: "c"}, 2}, {hashed, 3}}, &kvrwset.KVMetadataWriteHash{KeyHash: []byte("k")})
	f.Fuzz(func(t *testing.T, raw []byte) {
		var got []string
		VisitWrites(raw, func(w Write) { got = append(got, w.text()) })
		want, decodes := unmarshalWrites(raw)
		slices.Sort(got)
		slices.Sort(want)
		if decodes && !slices.Equal(got, want) {
			t.Errorf("got %q; want %q", got, want)
		}
	})
}
