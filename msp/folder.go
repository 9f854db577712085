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
	"go.yaml.in/yaml/v3"

	"github.com/rcanopus/rcanopus/internal/textfile"
)

const (
	maxFileBytes     = 16 << 20
	certificateBlock = "CERTIFICATE"
)

// LoadSigner reads an MSP folder's first certificate in signcerts, and finds
// its key, in PKCS#8 or SEC1 form, among the files in keystore.
func LoadSigner(dir, mspID string) (*Signer, error) {
	signcerts, keystore := filepath.Join(dir, "signcerts"), filepath.Join(dir, "keystore")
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

// unitsFile is an MSP folder's config.yaml.
type unitsFile struct {
	Units   []*unitEntry `yaml:"OrganizationalUnitIdentifiers"`
	NodeOUs struct {
		Enable  bool       `yaml:"Enable"`
		Client  *unitEntry `yaml:"ClientOUIdentifier"`
		Peer    *unitEntry `yaml:"PeerOUIdentifier"`
		Admin   *unitEntry `yaml:"AdminOUIdentifier"`
		Orderer *unitEntry `yaml:"OrdererOUIdentifier"`
	} `yaml:"NodeOUs"`
}

type unitEntry struct {
	Certificate string `yaml:"Certificate"`
	Name        string `yaml:"OrganizationalUnitIdentifier"`
}

func readUnits(dir string, config *mspproto.FabricMSPConfig) error {
	path := filepath.Join(dir, "config.yaml")
	text, err := textfile.Read(path, maxFileBytes)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	var file unitsFile
	if err := yaml.Unmarshal(text, &file); err != nil {
		return fmt.Errorf("%q is not an MSP's config.yaml: %w; %s", path, err, textfile.YAMLAdvice(text))
	}
	var faults []error
	read := func(entry *unitEntry) *mspproto.FabricOUIdentifier {
		identifier, err := entry.read(dir)
		if err != nil {
			faults = append(faults, fmt.Errorf("%q, OU %q: %w", path, entry.Name, err))
		}
		return identifier
	}
	for _, entry := range file.Units {
		if identifier := read(entry); identifier != nil {
			config.OrganizationalUnitIdentifiers = append(config.OrganizationalUnitIdentifiers, identifier)
		}
	}
	if ous := file.NodeOUs; ous.Enable {
		config.FabricNodeOus = &mspproto.FabricNodeOUs{
			Enable:             true,
			ClientOuIdentifier: read(ous.Client), PeerOuIdentifier: read(ous.Peer),
			AdminOuIdentifier: read(ous.Admin), OrdererOuIdentifier: read(ous.Orderer),
		}
	}
	return errors.Join(faults...)
}

// read returns nil for an entry that names no OU.
func (e *unitEntry) read(dir string) (*mspproto.FabricOUIdentifier, error) {
	if e == nil || e.Name == "" {
		return nil, nil
	}
	identifier := &mspproto.FabricOUIdentifier{OrganizationalUnitIdentifier: e.Name}
	if e.Certificate == "" {
		return identifier, nil
	}
	// cryptogen on Windows writes backslashes.
	path := filepath.Join(dir, strings.ReplaceAll(e.Certificate, `\`, "/"))
	blocks, err := readPEM(path, certificateBlock)
	if err != nil {
		return nil, err
	}
	if len(blocks) == 0 {
		return nil, fmt.Errorf("%q: %w", path, errNoPEM)
	}
	identifier.Certificate = pem.EncodeToMemory(blocks[0])
	return identifier, nil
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
