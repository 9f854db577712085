package pki

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/sha256"
	"crypto/sha3"
	"errors"
	"fmt"
	"math/big"

	"github.com/hyperledger/fabric-lib-go/bccsp/utils"
)

var (
	errBadSignature = errors.New("the signature does not match the message and the signer's certificate")
	errNoSignature  = errors.New("the signature is missing")
)

// Verify checks a signature: ECDSA over SHA-256, in DER and with a low S, or Ed25519.
func Verify(key crypto.PublicKey, message, signature []byte) error {
	switch key := key.(type) {
	case *ecdsa.PublicKey:
		if _, _, err := parseLowS(key, signature); err != nil {
			return err
		}
		digest := sha256.Sum256(message)
		return verdict(ecdsa.VerifyASN1(key, digest[:], signature))
	case ed25519.PublicKey:
		return verdict(len(key) == ed25519.PublicKeySize && ed25519.Verify(key, message, signature))
	}
	return UnsupportedKey(key)
}

// VerifyAsPeer is Verify with a stock peer's two liberties: an MSP may choose
// SHA-3, and bytes after an ECDSA signature are ignored.
func VerifyAsPeer(key crypto.PublicKey, useSHA3 bool, message, signature []byte) error {
	ecdsaKey, ok := key.(*ecdsa.PublicKey)
	if !ok {
		return Verify(key, message, signature)
	}
	r, s, err := parseLowS(ecdsaKey, signature)
	if err != nil {
		return err
	}
	var digest [32]byte
	if useSHA3 {
		digest = sha3.Sum256(message)
	} else {
		digest = sha256.Sum256(message)
	}
	return verdict(ecdsa.Verify(ecdsaKey, digest[:], r, s))
}

func parseLowS(key *ecdsa.PublicKey, signature []byte) (r, s *big.Int, err error) {
	if len(signature) == 0 {
		return nil, nil, errNoSignature
	}
	if r, s, err = utils.UnmarshalECDSASignature(signature); err != nil {
		return nil, nil, errors.New("the signature is not an ECDSA signature in DER form")
	}
	low, err := utils.IsLowS(key, s)
	if err != nil {
		return nil, nil, errors.New("the key's curve is not supported; use P-256 or P-384")
	}
	if !low {
		return nil, nil, errors.New("the ECDSA signature has a high S; replace S with the curve's order minus S")
	}
	return r, s, nil
}

func verdict(good bool) error {
	if !good {
		return errBadSignature
	}
	return nil
}

// UnsupportedKey is the error for a key that is neither ECDSA nor Ed25519.
func UnsupportedKey(key crypto.PublicKey) error {
	return fmt.Errorf("a key of type %T cannot sign in Fabric; use ECDSA or Ed25519", key)
}
