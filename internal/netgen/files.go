package netgen

import (
	"crypto"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/rcanopus/rcanopus/internal/pki"
)

// keyFile is cryptogen's name for a private key.
const keyFile = "priv_sk"

// WriteCrypto writes every organisation under dir in cryptogen's layout, CA
// keys included.
func (n *Network) WriteCrypto(dir string) error {
	w := writer{root: dir}
	for _, org := range n.Orgs() {
		w.authority(filepath.Join(org.Dir(), "ca"), org.CA)
		w.authority(filepath.Join(org.Dir(), "tlsca"), org.TLSCA)
		w.publicMSP(filepath.Join(org.Dir(), "msp"), org)
		for _, member := range org.members {
			w.member(member)
		}
	}
	if w.err != nil {
		return fmt.Errorf("writing the crypto material: %w", w.err)
	}
	return nil
}

// Dir is the organisation's folder, relative to that given to WriteCrypto.
func (o *Org) Dir() string {
	if o.orderer {
		return filepath.Join("ordererOrganizations", o.Domain)
	}
	return filepath.Join("peerOrganizations", o.Domain)
}

// MSPDir is the member's MSP folder, relative to that given to WriteCrypto.
func (i *Identity) MSPDir() string { return filepath.Join(i.dir(), "msp") }

// TLSDir is the member's TLS folder, relative to that given to WriteCrypto. It
// holds ca.crt, and server.crt and server.key for a peer or an orderer, or else
// client.crt and client.key.
func (i *Identity) TLSDir() string { return filepath.Join(i.dir(), "tls") }

func (i *Identity) dir() string {
	folder := "users"
	if i.isServer() {
		folder = string(i.Role) + "s"
	}
	return filepath.Join(i.Org.Dir(), folder, i.commonName())
}

// writer does nothing after its first error.
type writer struct {
	root string
	err  error
}

func (w *writer) folder(dir string) {
	if w.err == nil {
		w.err = os.MkdirAll(filepath.Join(w.root, dir), 0o755)
	}
}

func (w *writer) file(dir, name string, content []byte, mode os.FileMode) {
	if w.folder(dir); w.err == nil {
		w.err = os.WriteFile(filepath.Join(w.root, dir, name), content, mode)
	}
}

func (w *writer) public(dir, name string, content []byte) { w.file(dir, name, content, 0o644) }

func (w *writer) key(dir, name string, key crypto.PrivateKey) {
	der, err := x509.MarshalPKCS8PrivateKey(key)
	if w.err == nil {
		w.err = err
	}
	w.file(dir, name, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}), 0o600)
}

func (ca *CA) fileName() string { return ca.Certificate.Subject.CommonName + "-cert.pem" }

func (w *writer) authority(dir string, ca *CA) {
	w.public(dir, ca.fileName(), ca.PEM)
	w.key(dir, keyFile, ca.Key)
}

func (w *writer) publicMSP(dir string, org *Org) {
	w.folder(filepath.Join(dir, "admincerts"))
	w.public(filepath.Join(dir, "cacerts"), org.CA.fileName(), org.CA.PEM)
	w.public(filepath.Join(dir, "tlscacerts"), org.TLSCA.fileName(), org.TLSCA.PEM)
	config := "NodeOUs:\n  Enable: true\n"
	for _, role := range []string{"Client", "Peer", "Admin", "Orderer"} {
		config += fmt.Sprintf("  %sOUIdentifier:\n    Certificate: cacerts/%s\n    OrganizationalUnitIdentifier: %s\n",
			role, org.CA.fileName(), strings.ToLower(role))
	}
	w.public(dir, "config.yaml", []byte(config))
}

func (w *writer) member(member *Identity) {
	w.publicMSP(member.MSPDir(), member.Org)
	w.public(filepath.Join(member.MSPDir(), "signcerts"), member.commonName()+"-cert.pem", member.Certificate)
	w.key(filepath.Join(member.MSPDir(), "keystore"), keyFile, member.Key)
	side := "client"
	if member.isServer() {
		side = "server"
	}
	w.public(member.TLSDir(), "ca.crt", member.Org.TLSCA.PEM)
	w.public(member.TLSDir(), side+".crt", pki.Encode(member.TLS.Leaf))
	w.key(member.TLSDir(), side+".key", member.TLS.PrivateKey)
}
