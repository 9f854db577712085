package msprules

import (
	"bytes"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"errors"
	"fmt"
	"math/big"
	"slices"

	"github.com/hyperledger/fabric-lib-go/bccsp/utils"

	"github.com/rcanopus/rcanopus/internal/pki"
)

// oidECDSASignatures is the arc under which the ECDSA signature algorithms lie.
var oidECDSASignatures = asn1.ObjectIdentifier{1, 2, 840, 10045, 4}

// revocationList is a CRL. It goes through x509's deprecated parser because
// peers use that one, and the newer one accepts a different set of lists.
type revocationList struct {
	list *pkix.CertificateList //nolint:staticcheck // see above
	// authority is the key ID of the issuing CA, if named is set.
	authority []byte
	named     bool
	serials   map[string]bool
}

func parseRevocationList(raw []byte) (*revocationList, error) {
	list, err := x509.ParseCRL(raw) //nolint:staticcheck // see revocationList
	if err != nil {
		return nil, errors.New("it is not a CRL in PEM or DER form")
	}
	algorithm := list.SignatureAlgorithm.Algorithm
	if len(algorithm) > len(oidECDSASignatures) && algorithm[:len(oidECDSASignatures)].Equal(oidECDSASignatures) {
		r, s, err := utils.UnmarshalECDSASignature(list.SignatureValue.RightAlign())
		if err != nil {
			return nil, errors.New("its signature is damaged; have the CA issue it again")
		}
		signature, err := utils.MarshalECDSASignature(r, s)
		if err != nil {
			return nil, err
		}
		list.SignatureValue = bitString(signature)
	}
	crl := &revocationList{list: list, serials: map[string]bool{}}
	crl.authority, crl.named = authorityKeyID(list.TBSCertList.Extensions)
	for _, revoked := range list.TBSCertList.RevokedCertificates {
		crl.serials[revoked.SerialNumber.Text(16)] = true
	}
	return crl, nil
}

func authorityKeyID(extensions []pkix.Extension) (id []byte, ok bool) {
	index := slices.IndexFunc(extensions, func(e pkix.Extension) bool { return e.Id.Equal(oidAuthorityKeyID) })
	if index < 0 {
		return nil, false
	}
	var value struct {
		ID     []byte  `asn1:"optional,tag:0"`
		Issuer []byte  `asn1:"optional,tag:1"`
		Serial big.Int `asn1:"optional,tag:2"`
	}
	_, err := asn1.Unmarshal(extensions[index].Value, &value)
	return value.ID, err == nil
}

// checkRevocation tells whether issuer has revoked certificate. Dates in a CRL do not count.
func (m *MSP) checkRevocation(certificate, issuer *x509.Certificate) error {
	for i, crl := range m.revocations {
		if !crl.named {
			return fmt.Errorf("revocation list %d has no authority key identifier, so no certificate can be cleared; replace the list", i)
		}
		if bytes.Equal(crl.authority, issuer.SubjectKeyId) && crl.serials[certificate.SerialNumber.Text(16)] &&
			issuer.CheckCRLSignature(crl.list) == nil { //nolint:staticcheck // see revocationList
			return fmt.Errorf("%s is revoked; enrol for a new one", pki.Describe(certificate))
		}
	}
	return nil
}
