package chain

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"

	"github.com/rcanopus/rcanopus/internal/fabricwire"
)

// TxID is Fabric's transaction ID: the SHA-256 of the nonce and then the creator.
type TxID [sha256.Size]byte

// TxIDOf computes the ID of a marshalled envelope, which has none without a
// nonce. It never reads the header's tx_id, where anyone can write another's.
func TxIDOf(envelope []byte) (id TxID, has bool) {
	payload, _, _ := fabricwire.ReadPair(envelope)
	_, signatureHeader := fabricwire.PayloadHeaders(payload)
	creator, nonce, _ := fabricwire.ReadPair(signatureHeader)
	if len(nonce) == 0 {
		return id, false
	}
	hash := sha256.New()
	hash.Write(nonce)
	hash.Write(creator)
	hash.Sum(id[:0])
	return id, true
}

// ParseTxID reads what String writes, in either case.
func ParseTxID(text string) (TxID, error) {
	raw, err := hex.DecodeString(text)
	if err != nil || len(raw) != len(TxID{}) {
		return TxID{}, fmt.Errorf("%.100q is not a transaction ID; give the 64 hex digits of the SHA-256 of its nonce and creator", text)
	}
	return TxID(raw), nil
}

func (id TxID) String() string { return hex.EncodeToString(id[:]) }
