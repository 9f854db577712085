// Package endorsedtest builds the data of endorser transactions, sound and
// malformed, for tests of how blocks are cut. No peer has endorsed them.
package endorsedtest

import (
	"github.com/hyperledger/fabric-protos-go-apiv2/ledger/rwset"
	"github.com/hyperledger/fabric-protos-go-apiv2/ledger/rwset/kvrwset"
	"github.com/hyperledger/fabric-protos-go-apiv2/peer"

	"github.com/rcanopus/rcanopus/internal/msptest"
)

// Keys are written in one namespace: in public, or as hashes in a collection.
type Keys struct {
	Namespace, Collection string
	Values, Metadata      []string
}

// Writing returns a marshalled Transaction that writes keys.
func Writing(keys Keys) []byte {
	var (
		public kvrwset.KVRWSet
		hashed kvrwset.HashedRWSet
	)
	for _, key := range keys.Values {
		public.Writes = append(public.Writes, &kvrwset.KVWrite{Key: key, Value: []byte("value")})
		hashed.HashedWrites = append(hashed.HashedWrites, &kvrwset.KVWriteHash{KeyHash: []byte(key)})
	}
	for _, key := range keys.Metadata {
		public.MetadataWrites = append(public.MetadataWrites, &kvrwset.KVMetadataWrite{Key: key})
		hashed.MetadataWrites = append(hashed.MetadataWrites, &kvrwset.KVMetadataWriteHash{KeyHash: []byte(key)})
	}
	namespace := &rwset.NsReadWriteSet{Namespace: keys.Namespace}
	if keys.Collection == "" {
		namespace.Rwset = msptest.Marshal(&public)
	} else {
		namespace.CollectionHashedRwset = []*rwset.CollectionHashedReadWriteSet{{CollectionName: keys.Collection, HashedRwset: msptest.Marshal(&hashed)}}
	}
	return withExtension(msptest.Marshal(&peer.ChaincodeAction{
		Results:     msptest.Marshal(&rwset.TxReadWriteSet{NsRwset: []*rwset.NsReadWriteSet{namespace}}),
		Response:    &peer.Response{Status: 200},
		ChaincodeId: &peer.ChaincodeID{Name: keys.Namespace, Version: "1"},
	}))
}

// Undecodable returns, by their faults, transactions that have an endorsed action and do not decode to the end.
func Undecodable() map[string][]byte {
	return map[string][]byte{
		"a bad response payload":       withResponse([]byte{0xff}),
		"a bad extension":              withExtension([]byte{0xff}),
		"a byte after the transaction": append(withResponse(nil), 0xff),
	}
}

func withExtension(extension []byte) []byte {
	return withResponse(msptest.Marshal(&peer.ProposalResponsePayload{Extension: extension}))
}

func withResponse(payload []byte) []byte {
	action := &peer.ChaincodeEndorsedAction{
		ProposalResponsePayload: payload,
		Endorsements:            []*peer.Endorsement{{Endorser: make([]byte, 800), Signature: make([]byte, 70)}},
	}
	return msptest.Marshal(&peer.Transaction{Actions: []*peer.TransactionAction{{Payload: msptest.Marshal(&peer.ChaincodeActionPayload{Action: action})}}})
}
