package fabricwire

import "github.com/hyperledger/fabric-protos-go-apiv2/common"

// LacksEndorsedAction finds the endorser transaction that a stock peer follows
// up to a missing ChaincodeEndorsedAction, and crashes on. The peer marks most other
// malformed ones invalid, but not all: what stops it may depend on its own state, which no orderer sees.
func LacksEndorsedAction(data []byte) bool {
	var action pair
	actions := 0
	transaction := fields{rest: data}
	for transaction.next() {
		if transaction.isBytes(1) {
			if actions++; actions > 1 || !action.merge(transaction.bytes) {
				return false
			}
		}
	}
	creator, nonce, err := ParseSignatureHeader(action.first)
	if transaction.failed || err != nil || len(creator) == 0 || len(nonce) == 0 {
		return false
	}
	actionPayload := fields{rest: action.second}
	for actionPayload.next() {
		if actionPayload.isBytes(2) {
			return false
		}
	}
	return !actionPayload.failed
}

// Endorsed tells whether a marshalled envelope's data is a transaction whose
// first action has an endorsed action, and whether its type says that it is one.
// Protocol 1 cuts blocks by this, so it must not change. Results reads further.
func Endorsed(envelope []byte) (inShape, inType bool) {
	var parts, action pair
	if !parts.merge(envelope) {
		return false, false
	}
	p, err := ParsePayload(parts.first)
	inType = err == nil && p.Type == common.HeaderType_ENDORSER_TRANSACTION
	transaction := fields{rest: p.Data}
	for transaction.next() && !transaction.isBytes(1) {
		transaction.bytes = nil
	}
	if err != nil || transaction.failed || !action.merge(transaction.bytes) {
		return false, inType
	}
	for actionPayload := (fields{rest: action.second}); !inShape && actionPayload.next(); {
		inShape = actionPayload.isBytes(2)
	}
	return inShape, inType
}
