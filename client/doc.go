// Package client submits transactions to an RCanopus channel, and believes only
// what it has verified itself.
//
// A [Verifier] starts from one config block that the application trusts, and
// works offline: it checks commit proofs, blocks and quorum certificates, and
// follows config changes. A [Client] talks to the orderers that the Verifier's
// config lists. No f superleaves of a group can make it lose a transaction, or
// report one that is not in the ledger.
//
// A proof shows that a transaction was ordered. Whether it is valid is for peers to say.
package client

import "errors"

var (
	// ErrRefused means that the request or the transaction is not acceptable as it is.
	ErrRefused = errors.New("refused")
	// ErrForbidden means that the channel's Writers or Readers policy does not admit the signer.
	ErrForbidden = errors.New("forbidden")
	// ErrUnknownTransaction means that the orderers that were asked have no such transaction yet.
	ErrUnknownTransaction = errors.New("unknown transaction")
	// ErrEquivocation means that the ledger holds another payload with the transaction's creator and nonce.
	ErrEquivocation = errors.New("the ledger holds another transaction with this creator and nonce")
	// ErrUnknownConfig means that the Verifier must first follow a later config block.
	ErrUnknownConfig = errors.New("a config change is not known")
	// ErrTooOld means that something was signed before the trusted config block.
	ErrTooOld = errors.New("older than the trusted config")
)

// Signer is an MSP identity. The package msp has one that reads an MSP folder.
type Signer interface {
	// Serialize returns a marshalled msp.SerializedIdentity.
	Serialize() []byte
	// Sign must be safe for concurrent use.
	Sign(message []byte) ([]byte, error)
}
