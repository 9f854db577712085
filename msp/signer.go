package msp

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"slices"

	"github.com/hyperledger/fabric-lib-go/bccsp/utils"
	mspproto "github.com/hyperledger/fabric-protos-go-apiv2/msp"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/internal/pki"
)

// Signer is an identity together with its private key.
type Signer struct {
	mspID       string
	certificate *x509.Certificate
	key         crypto.Signer
	serialized  []byte
}

// NewSigner pairs the first certificate in certificatePEM with its key, which
// may live in a hardware module.
func NewSigner(mspID string, certificatePEM []byte, key crypto.Signer) (*Signer, error) {
	if mspID == "" {
		return nil, errors.New("the MSP ID is empty; give the ID that the channel config has for the organisation")
	}
	blocks := pki.Blocks(certificatePEM, pki.CertificateBlock)
	if len(blocks) == 0 {
		return nil, pki.ErrNoPEM
	}
	certificatePEM = pem.EncodeToMemory(blocks[0])
	certificate, err := pki.ParseCertificate(certificatePEM)
	if err != nil {
		return nil, err
	}
	if certificate.PublicKeyAlgorithm != x509.ECDSA && certificate.PublicKeyAlgorithm != x509.Ed25519 {
		return nil, pki.UnsupportedKey(certificate.PublicKey)
	}
	if key == nil || !isKeyOf(certificate, key) {
		return nil, fmt.Errorf("the private key does not belong to %s; use the key that it was issued for", pki.Describe(certificate))
	}
	serialized, err := proto.Marshal(&mspproto.SerializedIdentity{Mspid: mspID, IdBytes: certificatePEM})
	if err != nil {
		return nil, fmt.Errorf("MSP ID %q: %w", mspID, err)
	}
	return &Signer{mspID: mspID, certificate: certificate, key: key, serialized: slices.Clip(serialized)}, nil
}

// Renewed returns the signer with another certificate for the same key.
func (s *Signer) Renewed(certificatePEM []byte) (*Signer, error) {
	return NewSigner(s.mspID, certificatePEM, s.key)
}

func isKeyOf(certificate *x509.Certificate, key crypto.Signer) bool {
	public, ok := certificate.PublicKey.(interface{ Equal(crypto.PublicKey) bool })
	return ok && public.Equal(key.Public())
}

// Serialize returns the marshalled SerializedIdentity. Callers must not change it.
func (s *Signer) Serialize() []byte { return s.serialized }

// MSPID returns the ID of the signer's organisation.
func (s *Signer) MSPID() string { return s.mspID }

// Certificate returns the signer's certificate. Callers must not change it.
func (s *Signer) Certificate() *x509.Certificate { return s.certificate }

// Sign returns a signature that Verify accepts.
func (s *Signer) Sign(message []byte) ([]byte, error) {
	if _, ok := s.certificate.PublicKey.(ed25519.PublicKey); ok {
		return s.key.Sign(rand.Reader, message, crypto.Hash(0))
	}
	digest := sha256.Sum256(message)
	signature, err := s.key.Sign(rand.Reader, digest[:], crypto.SHA256)
	if err != nil {
		return nil, err
	}
	return utils.SignatureToLowS(s.certificate.PublicKey.(*ecdsa.PublicKey), signature)
}
