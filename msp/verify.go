package msp

import (
	"crypto"

	"github.com/rcanopus/rcanopus/internal/pki"
)

// SignedData is a message, a signature on it, and the marshalled
// SerializedIdentity of the signer.
type SignedData struct{ Identity, Message, Signature []byte }

// Policy says whose signatures are needed for something.
type Policy interface {
	// Evaluate returns nil if the good signatures among signed meet the policy.
	Evaluate(signed ...SignedData) error
}

// PublicKey returns the key in a marshalled SerializedIdentity, without validating it.
func PublicKey(serializedIdentity []byte) (crypto.PublicKey, error) {
	_, certificate, err := pki.ParseIdentity(serializedIdentity)
	if err != nil {
		return nil, err
	}
	return certificate.PublicKey, nil
}

// Verify checks a signature: ECDSA over SHA-256, in DER and with a low S, or Ed25519.
func Verify(key crypto.PublicKey, message, signature []byte) error {
	return pki.Verify(key, message, signature)
}
