package msprules

import (
	"bytes"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"

	mspproto "github.com/hyperledger/fabric-protos-go-apiv2/msp"

	"github.com/rcanopus/rcanopus/internal/pki"
	"github.com/rcanopus/rcanopus/internal/yamlfile"
)

// LoadConfig reads the public part of an MSP folder, config.yaml included. New
// tells whether the result makes sense.
func LoadConfig(dir, mspID string) (*mspproto.FabricMSPConfig, error) {
	config := &mspproto.FabricMSPConfig{
		Name:         mspID,
		CryptoConfig: &mspproto.FabricCryptoConfig{SignatureHashFamily: "SHA2", IdentityIdentifierHashFunction: "SHA256"},
	}
	for _, part := range []struct {
		folder, label string
		into          *[][]byte
	}{
		{"cacerts", pki.CertificateBlock, &config.RootCerts},
		{"intermediatecerts", pki.CertificateBlock, &config.IntermediateCerts},
		{"admincerts", pki.CertificateBlock, &config.Admins},
		{"tlscacerts", pki.CertificateBlock, &config.TlsRootCerts},
		{"tlsintermediatecerts", pki.CertificateBlock, &config.TlsIntermediateCerts},
		{"crls", "X509 CRL", &config.RevocationList},
	} {
		blocks, err := pki.ReadFolder(filepath.Join(dir, part.folder), part.label)
		if err != nil {
			return nil, err
		}
		for _, block := range blocks {
			// A CA may stand both in a bundle and in a file of its own.
			text := pem.EncodeToMemory(block)
			if !slices.ContainsFunc(*part.into, func(other []byte) bool { return bytes.Equal(other, text) }) {
				*part.into = append(*part.into, text)
			}
		}
	}
	if len(config.RootCerts) == 0 {
		return nil, fmt.Errorf("no PEM certificate in %q; put the organisation's root CA there", filepath.Join(dir, "cacerts"))
	}
	if err := readUnits(dir, config); err != nil {
		return nil, err
	}
	return config, nil
}

// readUnits reads an MSP folder's config.yaml. As in Fabric, it may be absent and may have other keys.
func readUnits(dir string, config *mspproto.FabricMSPConfig) error {
	root, err := yamlfile.Read(filepath.Join(dir, "config.yaml"))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	file := root.OpenSection()
	for _, entry := range file.Get("OrganizationalUnitIdentifiers").List() {
		if identifier := readUnit(dir, entry); identifier != nil {
			config.OrganizationalUnitIdentifiers = append(config.OrganizationalUnitIdentifiers, identifier)
		}
	}
	if ous := file.Get("NodeOUs").OpenSection(); ous.Get("Enable").Bool() {
		config.FabricNodeOus = &mspproto.FabricNodeOUs{
			Enable:             true,
			ClientOuIdentifier: readUnit(dir, ous.Get("ClientOUIdentifier")), PeerOuIdentifier: readUnit(dir, ous.Get("PeerOUIdentifier")),
			AdminOuIdentifier: readUnit(dir, ous.Get("AdminOUIdentifier")), OrdererOuIdentifier: readUnit(dir, ous.Get("OrdererOUIdentifier")),
		}
	}
	return root.Err()
}

// readUnit returns nil for an entry that names no OU.
func readUnit(dir string, value yamlfile.Value) *mspproto.FabricOUIdentifier {
	entry := value.OpenSection()
	name, certificate := entry.Get("OrganizationalUnitIdentifier").Text(), entry.Get("Certificate")
	if name == "" {
		return nil
	}
	identifier := &mspproto.FabricOUIdentifier{OrganizationalUnitIdentifier: name}
	if !certificate.Present() {
		return identifier
	}
	// cryptogen on Windows writes backslashes.
	path := filepath.Join(dir, strings.ReplaceAll(certificate.Text(), `\`, "/"))
	switch blocks, err := pki.ReadPEM(path, pki.CertificateBlock); {
	case err != nil:
		certificate.Failf("OU %q: %w", name, err)
	case len(blocks) == 0:
		certificate.Failf("OU %q: %q: %w", name, path, pki.ErrNoPEM)
	default:
		identifier.Certificate = pem.EncodeToMemory(blocks[0])
	}
	return identifier
}
