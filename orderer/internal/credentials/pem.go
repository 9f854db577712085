// Package credentials reads a node's keys and certificates, keeps its TLS pairs
// up to date with their files, and watches for expiry.
package credentials

import (
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"

	"github.com/hyperledger/fabric-lib-go/common/flogging"

	"github.com/rcanopus/rcanopus/internal/pki"
	"github.com/rcanopus/rcanopus/internal/textfile"
)

var logger = flogging.MustGetLogger("orderer.credentials")

// ReadCertificates returns the certificates of a PEM file, of which there is at least one.
func ReadCertificates(path string) ([]*x509.Certificate, error) {
	text, err := readText(path)
	if err != nil {
		return nil, err
	}
	certificates, err := pki.ParseAll(text)
	if err != nil {
		return nil, fmt.Errorf("%q: %w", path, err)
	}
	return certificates, nil
}

func readText(path string) ([]byte, error) {
	if path == "" {
		return nil, errors.New("it is not set; give the path of a PEM file")
	}
	text, err := textfile.Read(path, pki.MaxFileBytes)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("there is no file %q; give the path of a PEM file", path)
	}
	return text, err
}
