package msp

import (
	"bytes"
	"crypto"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"log"
	"os"
	"path/filepath"
	"slices"
	"strings"

	mspproto "github.com/hyperledger/fabric-protos-go-apiv2/msp"

	"github.com/rcanopus/rcanopus/internal/textfile"
	"github.com/rcanopus/rcanopus/internal/yamlfile"
)

const (
	maxFileBytes     = 16 << 20
	certificateBlock = "CERTIFICATE"
)

// LoadSigner reads an MSP folder's first certificate in signcerts, and finds
// its key, in PKCS#8 or SEC1 form, among the files in keystore.
func LoadSigner(dir, mspID string) (*Signer, error) {
	return LoadSignerWithKeys(dir, filepath.Join(dir, "keystore"), mspID)
}

// LoadSignerWithKeys is LoadSigner with another folder for the keys.
func LoadSignerWithKeys(dir, keystore, mspID string) (*Signer, error) {
	signcerts := filepath.Join(dir, "signcerts")
	certificates, err := readFolder(signcerts, certificateBlock)
	if err != nil {
		return nil, err
	}
	if len(certificates) == 0 {
		return nil, fmt.Errorf("no PEM certificate in %q; name an MSP folder that has signcerts and keystore", signcerts)
	}
	certificatePEM := pem.EncodeToMemory(certificates[0])
	certificate, err := parseCertificate(certificatePEM)
	if err != nil {
		return nil, fmt.Errorf("in %q: %w", signcerts, err)
	}
	keys, err := readFolder(keystore, "PRIVATE KEY", "EC PRIVATE KEY", "ENCRYPTED PRIVATE KEY")
	if err != nil {
		return nil, err
	}
	for _, block := range keys {
		if key := parsePrivateKey(block.Bytes); key != nil && isKeyOf(certificate, key) {
			return NewSigner(mspID, certificatePEM, key)
		}
	}
	return nil, fmt.Errorf("none of the %d keys in %q belongs to %s; put its key there, unencrypted, as PKCS#8 or SEC1 PEM",
		len(keys), keystore, describe(certificate))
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
		{"cacerts", certificateBlock, &config.RootCerts},
		{"intermediatecerts", certificateBlock, &config.IntermediateCerts},
		{"admincerts", certificateBlock, &config.Admins},
		{"tlscacerts", certificateBlock, &config.TlsRootCerts},
		{"tlsintermediatecerts", certificateBlock, &config.TlsIntermediateCerts},
		{"crls", "X509 CRL", &config.RevocationList},
	} {
		blocks, err := readFolder(filepath.Join(dir, part.folder), part.label)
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
	switch blocks, err := readPEM(path, certificateBlock); {
	case err != nil:
		certificate.Failf("OU %q: %w", name, err)
	case len(blocks) == 0:
		certificate.Failf("OU %q: %q: %w", name, path, errNoPEM)
	default:
		identifier.Certificate = pem.EncodeToMemory(blocks[0])
	}
	return identifier
}

// readFolder returns the blocks with one of labels in a folder's files, in name
// order. As in Fabric, the folder may be absent and may hold other files.
func readFolder(dir string, labels ...string) ([]*pem.Block, error) {
	entries, err := os.ReadDir(dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("cannot list %q: %w", dir, errors.Unwrap(err))
	}
	var all []*pem.Block
	for _, entry := range entries {
		path := filepath.Join(dir, entry.Name())
		// Stat follows links, of which a mounted Kubernetes secret is made.
		if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
			continue
		}
		blocks, err := readPEM(path, labels...)
		if err != nil && !errors.Is(err, textfile.ErrNotText) {
			return nil, err
		}
		if len(blocks) == 0 {
			// Not Fabric's logger: importing that takes over gRPC's log in any program.
			log.Printf("Ignoring %q: it is not UTF-8 or UTF-16 text with a PEM block of type %s", path, labels[0])
		}
		all = append(all, blocks...)
	}
	return all, nil
}

func readPEM(path string, labels ...string) ([]*pem.Block, error) {
	text, err := textfile.Read(path, maxFileBytes)
	if err != nil {
		return nil, err
	}
	blocks, begun := pemBlocks(text, labels...), 0
	for _, label := range labels {
		begun += bytes.Count(text, []byte("-----BEGIN "+label+"-----"))
	}
	if len(blocks) < begun {
		return nil, fmt.Errorf("%q has a PEM block that is cut short or damaged; copy the file again", path)
	}
	return blocks, nil
}

func pemBlocks(text []byte, labels ...string) []*pem.Block {
	var blocks []*pem.Block
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		if slices.Contains(labels, block.Type) {
			blocks = append(blocks, &pem.Block{Type: block.Type, Bytes: block.Bytes})
		}
	}
	return blocks
}
