// Package pki reads certificates and checks signatures in the ways that Fabric
// does. It knows no organisation: that is for package msprules.
package pki

import (
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"

	mspproto "github.com/hyperledger/fabric-protos-go-apiv2/msp"
	"google.golang.org/protobuf/proto"
)

// ErrNoPEM means that a text holds no certificate.
var ErrNoPEM = errors.New("no PEM certificate found; expected a block that starts with -----BEGIN CERTIFICATE-----")

// ParseIdentity reads a marshalled SerializedIdentity. It may return the MSP ID beside an error.
func ParseIdentity(serialized []byte) (mspID string, certificate *x509.Certificate, err error) {
	if len(serialized) == 0 {
		return "", nil, errors.New("the signer's identity is missing; put it in the signature header's creator")
	}
	var parsed mspproto.SerializedIdentity
	if proto.Unmarshal(serialized, &parsed) != nil {
		return "", nil, errors.New("the signer's identity is not a marshalled SerializedIdentity")
	}
	certificate, err = ParseCertificate(parsed.IdBytes)
	return parsed.Mspid, certificate, err
}

// ParseCertificate reads the first PEM block whatever its label, as peers do.
func ParseCertificate(text []byte) (*x509.Certificate, error) {
	block, _ := pem.Decode(text)
	if block == nil {
		return nil, ErrNoPEM
	}
	certificate, err := x509.ParseCertificate(block.Bytes)
	if err != nil {
		return nil, fmt.Errorf("the certificate is damaged: %.200q", err.Error())
	}
	return certificate, nil
}

// ParseAll returns the certificates in a PEM text, of which there is at least one.
func ParseAll(text []byte) ([]*x509.Certificate, error) {
	var certificates []*x509.Certificate
	for _, block := range Blocks(text, CertificateBlock) {
		certificate, err := x509.ParseCertificate(block.Bytes)
		if err != nil {
			return nil, fmt.Errorf("certificate %d cannot be read (%w); issue or copy it again", len(certificates)+1, err)
		}
		certificates = append(certificates, certificate)
	}
	switch {
	case len(certificates) < countBegun(text, CertificateBlock):
		return nil, errors.New("a certificate is cut short or damaged; copy the file again")
	case len(certificates) == 0:
		return nil, errors.New("it holds no certificate; name a file with a line -----BEGIN CERTIFICATE-----")
	}
	return certificates, nil
}

// Encode returns a certificate as PEM.
func Encode(certificate *x509.Certificate) []byte {
	return pem.EncodeToMemory(&pem.Block{Type: CertificateBlock, Bytes: certificate.Raw})
}

// Describe names a certificate in an error.
func Describe(certificate *x509.Certificate) string {
	return fmt.Sprintf("certificate %.100q", certificate.Subject.CommonName)
}
