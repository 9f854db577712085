// Package msptest makes CAs, identities and MSP configs in memory for tests,
// and lists the cases on which we and a stock Fabric orderer must agree.
//
// It uses nothing of package msp, so it can judge that package.
package msptest

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/sha3"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/pem"
	"math/big"
	"slices"
	"sync"
	"time"

	mspproto "github.com/hyperledger/fabric-protos-go-apiv2/msp"
)

const year = 365 * 24 * time.Hour

// Certificate is a certificate with its key: a CA's or a member's.
type Certificate struct {
	X509 *x509.Certificate
	Key  crypto.Signer
}

// Draft is a certificate about to be issued. Its key is P-256 unless an Option sets one.
type Draft struct {
	x509.Certificate
	Key crypto.Signer
}

// Option changes a Draft.
type Option func(*Draft)

// OU puts the subject in organisational units.
func OU(names ...string) Option { return func(d *Draft) { d.Subject.OrganizationalUnit = names } }

// AsCA makes the subject a CA.
func AsCA(d *Draft) {
	d.IsCA, d.KeyUsage = true, d.KeyUsage|x509.KeyUsageCertSign|x509.KeyUsageCRLSign
	d.NotBefore = d.NotBefore.Add(-year)
}

// Expired ends the certificate an hour ago.
func Expired(d *Draft) { d.NotAfter = time.Now().Add(-time.Hour) }

// P384 gives the subject a P-384 key.
func P384(d *Draft) { d.Key = must(ecdsa.GenerateKey(elliptic.P384(), rand.Reader)) }

// Ed25519 gives the subject an Ed25519 key.
func Ed25519(d *Draft) {
	seed := make([]byte, ed25519.SeedSize)
	rand.Read(seed)
	d.Key = ed25519.NewKeyFromSeed(seed)
}

// RSA gives the subject an RSA key; always the same one, since they are slow to make.
func RSA(d *Draft) { d.Key = rsaKey() }

var rsaKey = sync.OnceValue(func() *rsa.PrivateKey { return must(rsa.GenerateKey(rand.Reader, 2048)) })

// NewCA returns a root CA.
func NewCA(name string, options ...Option) *Certificate {
	return issue(nil, name, append([]Option{AsCA}, options...))
}

// Issue returns a certificate that c signed, valid from a year ago for ten more.
func (c *Certificate) Issue(name string, options ...Option) *Certificate {
	return issue(c, name, options)
}

func issue(issuer *Certificate, name string, options []Option) *Certificate {
	draft := &Draft{Certificate: x509.Certificate{
		Subject:   pkix.Name{CommonName: name},
		NotBefore: time.Now().Add(-year), NotAfter: time.Now().Add(10 * year),
		KeyUsage: x509.KeyUsageDigitalSignature, BasicConstraintsValid: true,
	}}
	for _, option := range options {
		option(draft)
	}
	if draft.Key == nil {
		draft.Key = must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	}
	if issuer == nil {
		issuer = &Certificate{&draft.Certificate, draft.Key}
	}
	der := must(x509.CreateCertificate(rand.Reader, &draft.Certificate, issuer.X509, draft.Key.Public(), issuer.Key))
	return &Certificate{must(x509.ParseCertificate(der)), draft.Key}
}

// PEM returns the certificate as text.
func (c *Certificate) PEM() []byte {
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: c.X509.Raw})
}

// WithS returns the same certificate with a high or a low S in its issuer's P-256 signature.
func (c *Certificate) WithS(high bool) *Certificate {
	var outer struct {
		Signed, Algorithm asn1.RawValue
		Signature         asn1.BitString
	}
	must(asn1.Unmarshal(c.X509.Raw, &outer))
	signature := withS(elliptic.P256(), c.X509.Signature, high)
	outer.Signature = asn1.BitString{Bytes: signature, BitLength: 8 * len(signature)}
	return &Certificate{must(x509.ParseCertificate(must(asn1.Marshal(outer)))), c.Key}
}

// Revoke returns a CRL in PEM, signed by c, that lists the certificates.
func (c *Certificate) Revoke(certificates ...*Certificate) []byte {
	list := &x509.RevocationList{Number: big.NewInt(1), ThisUpdate: time.Now(), NextUpdate: time.Now().Add(year)}
	for _, revoked := range certificates {
		list.RevokedCertificateEntries = append(list.RevokedCertificateEntries,
			x509.RevocationListEntry{SerialNumber: revoked.X509.SerialNumber, RevocationTime: time.Now()})
	}
	return pem.EncodeToMemory(&pem.Block{Type: "X509 CRL", Bytes: must(x509.CreateRevocationList(rand.Reader, list, c.X509, c.Key))})
}

// Unit names an organisational unit under CA c.
func (c *Certificate) Unit(name string) *mspproto.FabricOUIdentifier {
	return &mspproto.FabricOUIdentifier{Certificate: c.PEM(), OrganizationalUnitIdentifier: name}
}

// As returns the holder of the certificate, claiming to be of an MSP.
func (c *Certificate) As(mspID string) *Signer { return &Signer{Certificate: c, MSPID: mspID} }

// Signer is a chain.Signer that checks nothing, and can sign in unusual ways.
type Signer struct {
	*Certificate
	MSPID string
	// HighS and SHA3 change how ECDSA signs.
	HighS, SHA3 bool
	// Trailer is appended to each signature.
	Trailer []byte
}

// Serialize returns the marshalled SerializedIdentity.
func (s *Signer) Serialize() []byte {
	return Marshal(&mspproto.SerializedIdentity{Mspid: s.MSPID, IdBytes: s.PEM()})
}

// Sign signs a message.
func (s *Signer) Sign(message []byte) ([]byte, error) {
	if key, ok := s.Key.(ed25519.PrivateKey); ok {
		return slices.Concat(ed25519.Sign(key, message), s.Trailer), nil
	}
	digest := sha256.Sum256(message)
	if s.SHA3 {
		digest = sha3.Sum256(message)
	}
	signature, err := s.Key.Sign(rand.Reader, digest[:], crypto.SHA256)
	if key, ok := s.Key.(*ecdsa.PrivateKey); ok && err == nil {
		signature = withS(key.Curve, signature, s.HighS)
	}
	return slices.Concat(signature, s.Trailer), err
}

func withS(curve elliptic.Curve, signature []byte, high bool) []byte {
	var parts struct{ R, S *big.Int }
	must(asn1.Unmarshal(signature, &parts))
	if other := new(big.Int).Sub(curve.Params().N, parts.S); (other.Cmp(parts.S) > 0) == high {
		parts.S = other
	}
	return must(asn1.Marshal(parts))
}

// Config returns an MSP with one root, a chain of intermediates, and one listed
// admin from the last of these CAs. It has no NodeOUs.
func Config(mspID string, root *Certificate, intermediates ...*Certificate) *mspproto.FabricMSPConfig {
	config := &mspproto.FabricMSPConfig{Name: mspID, RootCerts: [][]byte{root.PEM()}}
	issuer := root
	for _, issuer = range intermediates {
		config.IntermediateCerts = append(config.IntermediateCerts, issuer.PEM())
	}
	config.Admins = [][]byte{issuer.Issue("listed admin", OU("client")).PEM()}
	return config
}

// NodeOUs returns the four usual roles, given by ca alone.
func NodeOUs(ca *Certificate) *mspproto.FabricNodeOUs {
	return &mspproto.FabricNodeOUs{
		Enable:             true,
		ClientOuIdentifier: ca.Unit("client"), PeerOuIdentifier: ca.Unit("peer"),
		AdminOuIdentifier: ca.Unit("admin"), OrdererOuIdentifier: ca.Unit("orderer"),
	}
}

// must panics: a fixture fails only by a mistake in the test that asked for it.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
