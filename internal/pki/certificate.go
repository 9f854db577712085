// Package pki reads certificates and checks signatures in the ways that Fabric
// does. It is what packages msp and msprules share, and knows no organisation.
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

// Describe names a certificate in an error.
func Describe(certificate *x509.Certificate) string {
	return fmt.Sprintf("certificate %.100q", certificate.Subject.CommonName)
}
