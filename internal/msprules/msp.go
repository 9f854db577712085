package msprules

import (
	"cmp"
	"crypto/sha256"
	"crypto/sha3"
	"crypto/sha512"
	"crypto/x509"
	"errors"
	"fmt"
	"hash"
	"slices"

	mspproto "github.com/hyperledger/fabric-protos-go-apiv2/msp"

	"github.com/rcanopus/rcanopus/internal/pki"
)

// Version selects the rules of a Fabric release. A channel's capabilities decide it.
type Version int

// Each version keeps the features of those before it.
const (
	Version10  Version = iota // members, admin certificates and OU identifiers
	Version11                 // client and peer NodeOUs
	Version13                 // combined and anonymity principals
	Version143                // admin and orderer NodeOUs
	Version30                 // Ed25519 identities
)

// chainHashes are the values of identity_identifier_hash_function.
var chainHashes = map[string]func() hash.Hash{
	"SHA256":   sha256.New,
	"SHA384":   sha512.New384,
	"SHA3_256": func() hash.Hash { return sha3.New256() },
	"SHA3_384": func() hash.Hash { return sha3.New384() },
}

// MSP is one organisation's rules for who its members are. It is immutable.
type MSP struct {
	id        string
	version   Version
	useSHA3   bool
	chainHash func() hash.Hash

	authorities authorities
	cas         []*x509.Certificate
	// parents are the CAs that have CAs below them, and so may issue no identity.
	parents     map[fingerprint]bool
	revocations []*revocationList
	admins      map[fingerprint]bool
	// listedAdmins are the certificates of admins, as the config gives them.
	listedAdmins []*x509.Certificate
	// units, if any, are those of which a member needs one.
	units []unit
	// nodeUnits is empty unless NodeOUs are in force.
	nodeUnits []nodeUnit

	tlsRoots, tlsIntermediates []*x509.Certificate

	// issuer stands for all of the above but id and version, in an Idemix MSP.
	issuer Issuer
}

// fingerprint is the SHA-256 of a normalised certificate.
type fingerprint [sha256.Size]byte

func fingerprintOf(certificate *x509.Certificate) fingerprint { return sha256.Sum256(certificate.Raw) }

// New checks an organisation's MSP config as a stock peer does.
func New(config *mspproto.FabricMSPConfig, version Version) (*MSP, error) {
	if config.GetName() == "" {
		return nil, errors.New("the MSP has no ID; set its name")
	}
	m := &MSP{id: config.Name, version: version, parents: map[fingerprint]bool{}, admins: map[fingerprint]bool{}}
	for _, load := range []func(*mspproto.FabricMSPConfig) error{
		m.loadCrypto, m.loadRevocations, m.loadCAs, m.loadTLSCAs, m.loadUnits, m.loadNodeUnits, m.loadAdmins,
	} {
		if err := load(config); err != nil {
			return nil, fmt.Errorf("MSP %.100q: %w", m.id, err)
		}
	}
	return m, nil
}

// ID returns the MSP ID.
func (m *MSP) ID() string { return m.id }

// TLSRoots returns the organisation's root CAs for TLS.
func (m *MSP) TLSRoots() []*x509.Certificate { return slices.Clone(m.tlsRoots) }

// TLSIntermediates returns the organisation's intermediate CAs for TLS.
func (m *MSP) TLSIntermediates() []*x509.Certificate { return slices.Clone(m.tlsIntermediates) }

// UsesSHA3 tells whether peers check the members' ECDSA signatures against a SHA3 digest.
func (m *MSP) UsesSHA3() bool { return m.useSHA3 }

// Ed25519Certificates returns the CAs and listed admins with such a key. A peer imports their keys when it loads the MSP.
func (m *MSP) Ed25519Certificates() []*x509.Certificate {
	return slices.DeleteFunc(slices.Concat(m.cas, m.listedAdmins), func(c *x509.Certificate) bool { return c.PublicKeyAlgorithm != x509.Ed25519 })
}

func (m *MSP) loadCrypto(config *mspproto.FabricMSPConfig) error {
	if config.SigningIdentity != nil {
		return errors.New("it holds a signing identity, which is private to one node; remove signing_identity")
	}
	family := cmp.Or(config.CryptoConfig.GetSignatureHashFamily(), "SHA2")
	if family != "SHA2" && family != "SHA3" {
		return fmt.Errorf("signature hash family %.100q is unknown; use SHA2 or SHA3", family)
	}
	m.useSHA3 = family == "SHA3"
	function := cmp.Or(config.CryptoConfig.GetIdentityIdentifierHashFunction(), "SHA256")
	if m.chainHash = chainHashes[function]; m.chainHash == nil {
		return fmt.Errorf("identity hash function %.100q is unknown; use SHA256", function)
	}
	return nil
}

func (m *MSP) loadRevocations(config *mspproto.FabricMSPConfig) error {
	for i, raw := range config.RevocationList {
		crl, err := parseRevocationList(raw)
		if err != nil {
			return fmt.Errorf("revocation list %d: %w", i, err)
		}
		m.revocations = append(m.revocations, crl)
	}
	return nil
}

func (m *MSP) loadCAs(config *mspproto.FabricMSPConfig) error {
	roots := len(config.RootCerts)
	if roots == 0 {
		return errors.New("it has no root CA; add one to cacerts")
	}
	cas, err := parseCertificates("CA", slices.Concat(config.RootCerts, config.IntermediateCerts))
	if err != nil {
		return err
	}
	asGiven := newAuthorities(cas[:roots], cas[roots:])
	for i, ca := range cas {
		if cas[i], _, err = asGiven.normalise(ca); err != nil {
			return fmt.Errorf("CA %d: %w", i, err)
		}
	}
	m.cas, m.authorities = cas, newAuthorities(cas[:roots], cas[roots:])
	for i, ca := range cas {
		chain, err := m.checkCA(m.authorities, ca)
		if err != nil {
			return fmt.Errorf("CA %d: %w", i, err)
		}
		for _, parent := range chain[1:] {
			m.parents[fingerprintOf(parent)] = true
		}
	}
	return nil
}

func (m *MSP) loadTLSCAs(config *mspproto.FabricMSPConfig) error {
	cas, err := parseCertificates("TLS CA", slices.Concat(config.TlsRootCerts, config.TlsIntermediateCerts))
	if err != nil {
		return err
	}
	m.tlsRoots, m.tlsIntermediates = cas[:len(config.TlsRootCerts)], cas[len(config.TlsRootCerts):]
	trusted := newAuthorities(m.tlsRoots, m.tlsIntermediates)
	for i, ca := range cas {
		if _, err := m.checkCA(trusted, ca); err != nil {
			return fmt.Errorf("TLS CA %d: %w", i, err)
		}
	}
	return nil
}

func (m *MSP) checkCA(trusted authorities, ca *x509.Certificate) ([]*x509.Certificate, error) {
	if !ca.IsCA {
		return nil, fmt.Errorf("%s is not a CA certificate; list its issuer instead", pki.Describe(ca))
	}
	if len(ca.SubjectKeyId) == 0 {
		return nil, fmt.Errorf("%s has no subject key identifier; issue it again with one", pki.Describe(ca))
	}
	chain, err := trusted.chain(ca)
	if err != nil || len(chain) == 1 {
		return chain, err
	}
	return chain, m.checkRevocation(ca, chain[1])
}

func (m *MSP) loadAdmins(config *mspproto.FabricMSPConfig) error {
	admins, err := parseCertificates("admin", config.Admins)
	if err != nil {
		return err
	}
	if _, byUnit := m.nodeUnit(mspproto.MSPRole_ADMIN); m.version >= Version143 && len(admins) == 0 && !byUnit {
		return errors.New("it has no administrator; add one to admincerts, or enable NodeOUs with an admin OU")
	}
	for i, certificate := range admins {
		admin, err := m.newIdentity(certificate)
		if err == nil {
			err = m.checkAdmin(admin)
		}
		if err != nil {
			return fmt.Errorf("admin %d: %w", i, err)
		}
		m.admins[admin.fingerprint] = true
	}
	m.listedAdmins = admins
	return nil
}

// checkAdmin follows Fabric, which from 1.4.3 on asks only for the right OU
// when NodeOUs are in force.
func (m *MSP) checkAdmin(admin *identity) error {
	if len(m.nodeUnits) == 0 || (m.version < Version143 && admin.invalid != nil) {
		return admin.invalid
	}
	if admin.hasNodeRole(mspproto.MSPRole_CLIENT) || admin.hasNodeRole(mspproto.MSPRole_ADMIN) {
		return nil
	}
	return cmp.Or(admin.invalid, fmt.Errorf("%s has neither the client nor the admin OU; use one that has", admin.name))
}

func parseCertificates(kind string, texts [][]byte) ([]*x509.Certificate, error) {
	certificates := make([]*x509.Certificate, len(texts))
	for i, text := range texts {
		var err error
		if certificates[i], err = pki.ParseCertificate(text); err != nil {
			return nil, fmt.Errorf("%s %d: %w", kind, i, err)
		}
	}
	return certificates, nil
}
