package fabricwire

import (
	"unicode/utf8"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/protobuf/encoding/protowire"
)

// Results returns the read-write set in the first action of a marshalled envelope. The
// envelope is in shape if it has an endorsed action, and every message down to the ChaincodeAction
// decodes to its last byte. It is in type if its header calls it an endorser transaction.
func Results(envelope []byte) (results []byte, inShape, inType bool) {
	payload, _, _ := ReadPair(envelope)
	p, err := ParsePayload(payload)
	if err != nil {
		return nil, false, false
	}
	inType = p.Type == common.HeaderType_ENDORSER_TRANSACTION
	// Without a well-formed first action there is no payload, and so no endorsed action.
	responsePayload, endorsed := readActionPayload(firstActionPayload(p.Data))
	_, extension, responseDecodes := ReadPair(responsePayload)
	results, actionDecodes := readChaincodeAction(extension)
	if !endorsed || !responseDecodes || !actionDecodes {
		return nil, false, inType
	}
	return results, true, inType
}

// firstActionPayload returns nothing of a Transaction that is malformed anywhere.
func firstActionPayload(transaction []byte) []byte {
	var first pair
	actions := 0
	f := fields{rest: transaction}
	for f.next() {
		if f.isBytes(1) {
			var action pair
			f.failed = !action.merge(f.bytes)
			if actions++; actions == 1 {
				first = action
			}
		}
	}
	if f.failed {
		return nil
	}
	return first.second
}

// readActionPayload reads a ChaincodeActionPayload, which must have an endorsed action.
func readActionPayload(raw []byte) (responsePayload []byte, ok bool) {
	f := fields{rest: raw}
	for f.next() {
		if !f.isBytes(2) {
			continue
		}
		action := fields{rest: f.bytes}
		for action.next() {
			switch {
			case action.isBytes(1):
				responsePayload = action.bytes
			case action.isBytes(2): // an endorsement
				action.failed = !new(pair).merge(action.bytes)
			}
		}
		ok, f.failed = true, action.failed
	}
	return responsePayload, ok && !f.failed
}

func readChaincodeAction(raw []byte) (results []byte, ok bool) {
	f := fields{rest: raw}
	for f.next() {
		switch {
		case f.isBytes(1):
			results = f.bytes
		case f.isBytes(3): // the response, with its message
			f.failed = !hasStrings(f.bytes, 2, 2)
		case f.isBytes(4): // the chaincode's path, name and version
			f.failed = !hasStrings(f.bytes, 1, 3)
		}
	}
	return results, !f.failed
}

// hasStrings tells whether a message is well formed, with valid strings in the fields from first to last.
func hasStrings(raw []byte, first, last protowire.Number) bool {
	f := fields{rest: raw}
	for f.next() {
		f.failed = f.wireType == protowire.BytesType && first <= f.number && f.number <= last && !utf8.Valid(f.bytes)
	}
	return !f.failed
}

// Write is a key whose value or metadata a transaction writes. In a collection, Key is the key's hash.
type Write struct {
	Namespace, Collection, Key []byte
	Metadata                   bool
}

// The field of the writes in a KVRWSet and in a HashedRWSet. In both, the metadata writes have the next one.
const (
	publicWrites protowire.Number = 3
	hashedWrites protowire.Number = 2
)

// VisitWrites calls visit for each write in a marshalled TxReadWriteSet. Of
// a malformed one, which peers pass over, it visits those that it can read.
func VisitWrites(results []byte, visit func(Write)) {
	for namespaces := (fields{rest: results}); namespaces.next(); {
		if !namespaces.isBytes(2) {
			continue
		}
		namespace, public, _ := ReadPair(namespaces.bytes)
		visitKeys(public, publicWrites, Write{Namespace: namespace}, visit)
		for collections := (fields{rest: namespaces.bytes}); collections.next(); {
			if collections.isBytes(3) {
				collection, hashed, _ := ReadPair(collections.bytes)
				visitKeys(hashed, hashedWrites, Write{Namespace: namespace, Collection: collection}, visit)
			}
		}
	}
}

func visitKeys(set []byte, writes protowire.Number, write Write, visit func(Write)) {
	for f := (fields{rest: set}); f.next(); {
		if write.Metadata = f.isBytes(writes + 1); write.Metadata || f.isBytes(writes) {
			write.Key, _, _ = ReadPair(f.bytes)
			visit(write)
		}
	}
}
