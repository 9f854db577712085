package netgen

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"fmt"
	"io"
	"math/big"
	"time"

	"github.com/rcanopus/rcanopus/internal/pki"
)

const (
	// clockSlack backdates certificates for machines whose clocks lag.
	clockSlack = time.Hour
	validYears = 10
)

// CA is a self-signed certificate authority.
type CA struct {
	Certificate *x509.Certificate
	PEM         []byte
	Key         *ecdsa.PrivateKey
}

func newCA(name, organisation string, now time.Time, years int) (*CA, error) {
	key, err := newKey()
	if err != nil {
		return nil, err
	}
	template := &x509.Certificate{
		Subject:               pkix.Name{CommonName: name, Organization: []string{organisation}},
		NotBefore:             now.Add(-clockSlack),
		NotAfter:              now.AddDate(years, 0, 0),
		KeyUsage:              x509.KeyUsageDigitalSignature | x509.KeyUsageCertSign | x509.KeyUsageCRLSign,
		BasicConstraintsValid: true,
		IsCA:                  true,
	}
	ca := &CA{Certificate: template, Key: key}
	if ca.Certificate, err = ca.Issue(template, key.Public()); err != nil {
		return nil, err
	}
	ca.PEM = pki.Encode(ca.Certificate)
	return ca, nil
}

// Issue signs a certificate for key. A template without a validity period gets the CA's.
func (ca *CA) Issue(template *x509.Certificate, key crypto.PublicKey) (*x509.Certificate, error) {
	filled := *template
	if filled.NotBefore.IsZero() {
		filled.NotBefore = ca.Certificate.NotBefore
	}
	if filled.NotAfter.IsZero() {
		filled.NotAfter = ca.Certificate.NotAfter
	}
	der, err := x509.CreateCertificate(rand.Reader, &filled, ca.Certificate, key, lowSSigner{ca.Key})
	if err != nil {
		return nil, fmt.Errorf("issuing a certificate for %q: %w", template.Subject.CommonName, err)
	}
	return x509.ParseCertificate(der)
}

// lowSSigner signs in the form to which Fabric normalises certificates, so
// that an identity has the same bytes before and after an MSP has read it.
type lowSSigner struct{ *ecdsa.PrivateKey }

func (s lowSSigner) Sign(random io.Reader, digest []byte, _ crypto.SignerOpts) ([]byte, error) {
	r, value, err := ecdsa.Sign(random, s.PrivateKey, digest)
	if err != nil {
		return nil, err
	}
	if flipped := new(big.Int).Sub(s.Params().N, value); flipped.Cmp(value) < 0 {
		value = flipped
	}
	return asn1.Marshal(struct{ R, S *big.Int }{r, value})
}

func newKey() (*ecdsa.PrivateKey, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, fmt.Errorf("generating a key: %w", err)
	}
	return key, nil
}
