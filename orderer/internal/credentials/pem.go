// Package credentials reads a node's keys and certificates, keeps its TLS pairs
// up to date with their files, and watches for expiry.
package credentials

import (
	"bytes"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"

	"github.com/hyperledger/fabric-lib-go/common/flogging"

	"github.com/rcanopus/rcanopus/internal/textfile"
)

const maxFileBytes = 16 << 20

var logger = flogging.MustGetLogger("orderer.credentials")

// ReadCertificates returns the certificates of a PEM file, of which there is at least one.
func ReadCertificates(path string) ([]*x509.Certificate, error) {
	text, err := readText(path)
	if err != nil {
		return nil, err
	}
	certificates, err := parseCertificates(text)
	if err != nil {
		return nil, fmt.Errorf("%q: %w", path, err)
	}
	return certificates, nil
}

func readText(path string) ([]byte, error) {
	if path == "" {
		return nil, errors.New("it is not set; give the path of a PEM file")
	}
	text, err := textfile.Read(path, maxFileBytes)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("there is no file %q; give the path of a PEM file", path)
	}
	return text, err
}

func parseCertificates(text []byte) ([]*x509.Certificate, error) {
	var certificates []*x509.Certificate
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		if block.Type != "CERTIFICATE" {
			continue
		}
		certificate, err := x509.ParseCertificate(block.Bytes)
		if err != nil {
			return nil, fmt.Errorf("certificate %d cannot be read (%w); issue or copy it again", len(certificates)+1, err)
		}
		certificates = append(certificates, certificate)
	}
	switch {
	case len(certificates) < bytes.Count(text, []byte("-----BEGIN CERTIFICATE-----")):
		return nil, errors.New("a certificate is cut short or damaged; copy the file again")
	case len(certificates) == 0:
		return nil, errors.New("it holds no certificate; name a file with a line -----BEGIN CERTIFICATE-----")
	}
	return certificates, nil
}

func certificatePEM(certificate *x509.Certificate) []byte {
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate.Raw})
}
