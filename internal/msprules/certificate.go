package msprules

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"fmt"
	"regexp"
	"slices"
	"time"

	"github.com/hyperledger/fabric-lib-go/bccsp/utils"

	"github.com/rcanopus/rcanopus/internal/pki"
)

var (
	oidSubjectAltName  = asn1.ObjectIdentifier{2, 5, 29, 17}
	oidNameConstraints = asn1.ObjectIdentifier{2, 5, 29, 30}
	oidAuthorityKeyID  = asn1.ObjectIdentifier{2, 5, 29, 35}

	hostName = regexp.MustCompile(`^(\*|[\w:][\w:-]*)(\.[\w:][\w:-]*)*\.?$`)
)

// authorities is a set of root and intermediate CAs.
type authorities struct {
	roots, intermediates *x509.CertPool
}

func newAuthorities(roots, intermediates []*x509.Certificate) authorities {
	a := authorities{x509.NewCertPool(), x509.NewCertPool()}
	for _, root := range roots {
		a.roots.AddCert(root)
	}
	for _, intermediate := range intermediates {
		a.intermediates.AddCert(intermediate)
	}
	return a
}

// chain returns the only path from certificate to a root, as of its issue.
func (a authorities) chain(certificate *x509.Certificate) ([]*x509.Certificate, error) {
	issued := certificate.NotBefore.Add(time.Second)
	if issued.IsZero() { // x509 would read the clock instead
		return nil, fmt.Errorf("%s has no usable start date; have it issued again", pki.Describe(certificate))
	}
	chains, err := certificate.Verify(x509.VerifyOptions{Roots: a.roots, Intermediates: a.intermediates, CurrentTime: issued})
	if err != nil {
		return nil, fmt.Errorf("%s was not validly issued by the organisation's CAs (%.200q); use one that was", pki.Describe(certificate), err.Error())
	}
	if len(chains) != 1 {
		return nil, fmt.Errorf("%s has %d paths to a root CA and may have one; remove the duplicate CAs", pki.Describe(certificate), len(chains))
	}
	if escapesNameConstraints(chains[0]) {
		return nil, fmt.Errorf("%s names a host only in its common name, under a CA with name constraints; add a subject alternative name", pki.Describe(certificate))
	}
	return chains[0], nil
}

func escapesNameConstraints(chain []*x509.Certificate) bool {
	constrains := func(ca *x509.Certificate) bool { return hasExtension(ca, oidNameConstraints) }
	return slices.ContainsFunc(chain[1:], constrains) &&
		!hasExtension(chain[0], oidSubjectAltName) && hostName.MatchString(chain[0].Subject.CommonName)
}

func hasExtension(certificate *x509.Certificate, id asn1.ObjectIdentifier) bool {
	return slices.ContainsFunc(certificate.Extensions, func(e pkix.Extension) bool { return e.Id.Equal(id) })
}

// normalise gives a certificate its one form. Anyone can flip the S of an ECDSA
// signature, and must not get a second identity by it. The chain is nil if
// finding the form did not need it.
func (a authorities) normalise(certificate *x509.Certificate) (*x509.Certificate, []*x509.Certificate, error) {
	if certificate.PublicKeyAlgorithm == x509.UnknownPublicKeyAlgorithm || certificate.PublicKeyAlgorithm == x509.DSA {
		return nil, nil, pki.UnsupportedKey(certificate.PublicKey)
	}
	if !signedWithECDSA(certificate.SignatureAlgorithm) {
		normal, err := withSignature(certificate, certificate.Signature)
		return normal, nil, err
	}
	selfSigned := certificate.IsCA && certificate.CheckSignatureFrom(certificate) == nil
	if selfSigned {
		a = newAuthorities([]*x509.Certificate{certificate}, nil)
	}
	chain, err := a.chain(certificate)
	if err != nil {
		return nil, nil, err
	}
	if !selfSigned && len(chain) < 2 {
		return nil, nil, fmt.Errorf("%s is listed as a root but is not self-signed; list it as an intermediate, with its root", pki.Describe(certificate))
	}
	issuerKey, ok := chain[min(1, len(chain)-1)].PublicKey.(*ecdsa.PublicKey)
	if !ok {
		return nil, nil, fmt.Errorf("%s has an ECDSA signature from a CA without an ECDSA key", pki.Describe(certificate))
	}
	signature, err := utils.SignatureToLowS(issuerKey, certificate.Signature)
	if err != nil {
		return nil, nil, fmt.Errorf("%s: %w", pki.Describe(certificate), err)
	}
	normal, err := withSignature(certificate, signature)
	return normal, chain, err
}

func signedWithECDSA(algorithm x509.SignatureAlgorithm) bool {
	return slices.Contains([]x509.SignatureAlgorithm{
		x509.ECDSAWithSHA1, x509.ECDSAWithSHA256, x509.ECDSAWithSHA384, x509.ECDSAWithSHA512,
	}, algorithm)
}

// withSignature replaces a certificate's signature. It refuses padding outside
// the signed part, which would be another way to a second identity.
func withSignature(certificate *x509.Certificate, signature []byte) (*x509.Certificate, error) {
	var outer struct {
		Signed, Algorithm asn1.RawValue
		Signature         asn1.BitString
	}
	_, parseErr := asn1.Unmarshal(certificate.Raw, &outer)
	outer.Signature = bitString(certificate.Signature)
	plain, err := asn1.Marshal(outer)
	if parseErr != nil || err != nil || !bytes.Equal(plain, certificate.Raw) {
		return nil, fmt.Errorf("%s is not in plain DER form; use it as the CA issued it", pki.Describe(certificate))
	}
	if bytes.Equal(signature, certificate.Signature) {
		return certificate, nil
	}
	outer.Signature = bitString(signature)
	raw, err := asn1.Marshal(outer)
	if err != nil {
		return nil, err
	}
	return x509.ParseCertificate(raw)
}

func bitString(data []byte) asn1.BitString {
	return asn1.BitString{Bytes: data, BitLength: 8 * len(data)}
}
