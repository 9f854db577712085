package msp

import (
	"crypto"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"path/filepath"

	"github.com/rcanopus/rcanopus/internal/pki"
)

// LoadSigner reads an MSP folder's first certificate in signcerts, and finds
// its key, in PKCS#8 or SEC1 form, among the files in keystore.
func LoadSigner(dir, mspID string) (*Signer, error) {
	return LoadSignerWithKeys(dir, filepath.Join(dir, "keystore"), mspID)
}

// LoadSignerWithKeys is LoadSigner with another folder for the keys.
func LoadSignerWithKeys(dir, keystore, mspID string) (*Signer, error) {
	signcerts := filepath.Join(dir, "signcerts")
	certificates, err := pki.ReadFolder(signcerts, pki.CertificateBlock)
	if err != nil {
		return nil, err
	}
	if len(certificates) == 0 {
		return nil, fmt.Errorf("no PEM certificate in %q; name an MSP folder that has signcerts and keystore", signcerts)
	}
	certificatePEM := pem.EncodeToMemory(certificates[0])
	certificate, err := pki.ParseCertificate(certificatePEM)
	if err != nil {
		return nil, fmt.Errorf("in %q: %w", signcerts, err)
	}
	keys, err := pki.ReadFolder(keystore, "PRIVATE KEY", "EC PRIVATE KEY", "ENCRYPTED PRIVATE KEY")
	if err != nil {
		return nil, err
	}
	for _, block := range keys {
		if key := parsePrivateKey(block.Bytes); key != nil && isKeyOf(certificate, key) {
			return NewSigner(mspID, certificatePEM, key)
		}
	}
	return nil, fmt.Errorf("none of the %d keys in %q belongs to %s; put its key there, unencrypted, as PKCS#8 or SEC1 PEM",
		len(keys), keystore, pki.Describe(certificate))
}

// parsePrivateKey ignores the PEM label, which tools often get wrong. It returns nil for no key.
func parsePrivateKey(der []byte) crypto.Signer {
	if key, err := x509.ParseECPrivateKey(der); err == nil {
		return key
	}
	key, err := x509.ParsePKCS8PrivateKey(der)
	if signer, ok := key.(crypto.Signer); ok && err == nil {
		return signer
	}
	return nil
}
