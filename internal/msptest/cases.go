package msptest

import (
	"crypto/x509"
	"fmt"
	"slices"
	"time"

	mspproto "github.com/hyperledger/fabric-protos-go-apiv2/msp"
)

// Case is an organisation, someone who signs in its name, and Fabric's verdict
// under channel capability V3_0.
type Case struct {
	Name string
	// Config is valid, and its MSP ID is the case's own, so one channel can hold all cases.
	Config *mspproto.FabricMSPConfig
	Signer *Signer
	// Member tells whether the MSP vouches for the signer's certificate.
	Member bool
	// Writer tells whether the signer's signature meets the policy "a member".
	// If not, Broadcast answers FORBIDDEN, and Reason is part of our error.
	Writer bool
	Reason string
	// Admin tells whether the signature meets the policy "an admin".
	Admin bool
	// Expired means that Broadcast answers BAD_REQUEST, before it looks at a policy.
	Expired bool
}

// scene is a case being set up. It starts as a root CA with a listed admin.
type scene struct {
	root   *Certificate
	config *mspproto.FabricMSPConfig
	signer *Signer
}

// recipe sets a scene, and returns the certificate that signs.
type recipe struct {
	name    string
	verdict Case
	set     func(*scene) *Certificate
}

var (
	writer = Case{Member: true, Writer: true}
	admin  = Case{Member: true, Writer: true, Admin: true}
)

func stranger(reason string) Case     { return Case{Reason: reason} }
func badSignature(reason string) Case { return Case{Member: true, Reason: reason} }

// Cases returns all cases, with fresh keys.
func Cases() []Case {
	var cases []Case
	for i, r := range slices.Concat(chainRecipes, unitRecipes, adminRecipes, revocationRecipes, keyRecipes) {
		mspID := fmt.Sprintf("Case%dMSP", i+1)
		s := &scene{root: NewCA("root"), signer: &Signer{MSPID: mspID}}
		s.config = Config(mspID, s.root)
		s.signer.Certificate = r.set(s)
		c := r.verdict
		c.Name, c.Config, c.Signer = r.name, s.config, s.signer
		cases = append(cases, c)
	}
	return cases
}

// under replaces the scene's CAs, and returns the lowest.
func (s *scene) under(root *Certificate, intermediates ...*Certificate) *Certificate {
	s.root, s.config = root, Config(s.config.Name, root, intermediates...)
	if len(intermediates) == 0 {
		return root
	}
	return intermediates[len(intermediates)-1]
}

func (s *scene) intermediate() *Certificate {
	return s.under(s.root, s.root.Issue("intermediate", AsCA))
}

func (s *scene) secondRoot() *Certificate {
	second := NewCA("second root")
	s.config.RootCerts = append(s.config.RootCerts, second.PEM())
	return second
}

func (s *scene) listAdmin(c *Certificate) *Certificate {
	s.config.Admins = [][]byte{c.PEM()}
	return c
}

func (s *scene) revoke(by, c *Certificate) *Certificate {
	s.config.RevocationList = append(s.config.RevocationList, by.Revoke(c))
	return c
}

func (s *scene) onlyUnit(name string) {
	s.config.OrganizationalUnitIdentifiers = []*mspproto.FabricOUIdentifier{s.root.Unit(name)}
	s.listAdmin(s.root.Issue("listed admin", OU(name)))
}

func plain(options ...Option) func(*scene) *Certificate {
	return func(s *scene) *Certificate { return s.root.Issue("user", options...) }
}

func withNodeOUs(options ...Option) func(*scene) *Certificate {
	return func(s *scene) *Certificate {
		s.config.FabricNodeOus = NodeOUs(s.root)
		return s.root.Issue("user", options...)
	}
}

func underNameConstraints(options ...Option) func(*scene) *Certificate {
	return func(s *scene) *Certificate {
		root := NewCA("root", func(d *Draft) { d.PermittedDNSDomains = []string{"example.com"} })
		return s.under(root).Issue("user.example.com", options...)
	}
}

const foreign = "not validly issued"

var chainRecipes = []recipe{
	{"issued by the root", writer, plain()},
	{"issued by a second root", writer, func(s *scene) *Certificate { return s.secondRoot().Issue("user") }},
	{"foreign CA", stranger(foreign), func(*scene) *Certificate { return NewCA("other").Issue("user") }},
	{"foreign CA with the root's name", stranger(foreign), func(*scene) *Certificate { return NewCA("root").Issue("user") }},
	{"unknown MSP ID", stranger("not on the channel"), func(s *scene) *Certificate {
		s.signer.MSPID = "UnknownMSP"
		return s.root.Issue("user")
	}},
	{"issued by an intermediate", writer, func(s *scene) *Certificate { return s.intermediate().Issue("user") }},
	{"issued by a second-level intermediate", writer, func(s *scene) *Certificate {
		upper := s.root.Issue("upper", AsCA)
		return s.under(s.root, upper, upper.Issue("lower", AsCA)).Issue("user")
	}},
	{"issued by an unlisted intermediate", stranger(foreign), func(s *scene) *Certificate {
		return s.root.Issue("intermediate", AsCA).Issue("user")
	}},
	{"issued by a root that has an intermediate", stranger("has intermediate CAs"), func(s *scene) *Certificate {
		s.intermediate()
		return s.root.Issue("user")
	}},
	{"issued by a member", stranger(foreign), func(s *scene) *Certificate { return s.root.Issue("member").Issue("user") }},
	{"root CA as a leaf", stranger("cannot be an identity"), func(s *scene) *Certificate { return s.root }},
	{"intermediate CA as a leaf", stranger("cannot be an identity"), (*scene).intermediate},
	{"unlisted CA as a leaf", stranger("cannot be an identity"), plain(AsCA)},
	{"expired", Case{Member: true, Writer: true, Expired: true}, plain(Expired)},
	{"not yet valid", writer, plain(func(d *Draft) { d.NotBefore = time.Now().Add(year) })},
	{"root expired since", writer, func(s *scene) *Certificate { return s.under(NewCA("root", Expired)).Issue("user") }},
	{"older than its root", stranger(foreign), plain(func(d *Draft) { d.NotBefore = time.Now().Add(-5 * year) })},
	{"only for TLS clients", stranger(foreign), plain(func(d *Draft) { d.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth} })},
	{"within name constraints", writer, underNameConstraints(func(d *Draft) { d.DNSNames = []string{"user.example.com"} })},
	{"outside name constraints", stranger(foreign), underNameConstraints(func(d *Draft) { d.DNSNames = []string{"user.example.org"} })},
	{"name constraints and only a common name", stranger("subject alternative name"), underNameConstraints()},
}

var unitRecipes = []recipe{
	{"NodeOU client", writer, withNodeOUs(OU("client"))},
	{"NodeOU peer", writer, withNodeOUs(OU("peer"))},
	{"NodeOU orderer", writer, withNodeOUs(OU("orderer"))},
	{"NodeOU admin", admin, withNodeOUs(OU("admin"))},
	{"NodeOU beside another OU", writer, withNodeOUs(OU("client", "sales"))},
	{"no NodeOU", stranger("has 0 of"), withNodeOUs(OU("sales"))},
	{"two NodeOUs", stranger("has 2 of"), withNodeOUs(OU("client", "admin"))},
	{"NodeOU from the wrong CA", stranger("may not give it"), func(s *scene) *Certificate {
		s.config.FabricNodeOus = NodeOUs(s.root)
		return s.secondRoot().Issue("user", OU("admin"))
	}},
	{"NodeOU open to any CA", writer, func(s *scene) *Certificate {
		s.config.FabricNodeOus = NodeOUs(s.root)
		s.config.FabricNodeOus.ClientOuIdentifier.Certificate = nil
		return s.secondRoot().Issue("user", OU("client"))
	}},
	{"NodeOU under an intermediate", writer, func(s *scene) *Certificate {
		ca := s.intermediate()
		s.config.FabricNodeOus = NodeOUs(ca)
		return ca.Issue("user", OU("client"))
	}},
	{"NodeOUs switched off", writer, func(s *scene) *Certificate {
		s.config.FabricNodeOus = NodeOUs(s.root)
		s.config.FabricNodeOus.Enable = false
		return s.root.Issue("user", OU("admin", "peer"))
	}},
	{"in a listed OU", writer, func(s *scene) *Certificate {
		s.onlyUnit("sales")
		return s.root.Issue("user", OU("legal", "sales"))
	}},
	{"in an unlisted OU", stranger("organisational units"), func(s *scene) *Certificate {
		s.onlyUnit("sales")
		return s.root.Issue("user", OU("legal"))
	}},
	{"listed OU from the wrong CA", stranger("organisational units"), func(s *scene) *Certificate {
		s.onlyUnit("sales")
		return s.secondRoot().Issue("user", OU("sales"))
	}},
}

var adminRecipes = []recipe{
	{"listed admin", admin, func(s *scene) *Certificate { return s.listAdmin(s.root.Issue("user")) }},
	{"listed admin under NodeOUs", admin, func(s *scene) *Certificate { return s.listAdmin(withNodeOUs(OU("client"))(s)) }},
	{"admin listed with a high S", admin, func(s *scene) *Certificate { return s.listAdmin(s.root.Issue("user").WithS(true)).WithS(false) }},
	{"admin who shows a high S", admin, func(s *scene) *Certificate { return s.listAdmin(s.root.Issue("user").WithS(false)).WithS(true) }},
	{"admin's key in a renewed certificate", writer, func(s *scene) *Certificate {
		old := s.listAdmin(s.root.Issue("user"))
		return s.root.Issue("user", func(d *Draft) { d.Key = old.Key })
	}},
}

var revocationRecipes = []recipe{
	{"revoked", stranger("revoked"), func(s *scene) *Certificate { return s.revoke(s.root, s.root.Issue("user")) }},
	{"revoked, with S flipped", stranger("revoked"), func(s *scene) *Certificate {
		return s.revoke(s.root, s.root.Issue("user").WithS(false)).WithS(true)
	}},
	{"revoked by its intermediate", stranger("revoked"), func(s *scene) *Certificate {
		ca := s.intermediate()
		return s.revoke(ca, ca.Issue("user"))
	}},
	{"another member revoked", writer, func(s *scene) *Certificate {
		s.revoke(s.root, s.root.Issue("other"))
		return s.root.Issue("user")
	}},
	{"revoked by a CA that did not issue it", writer, func(s *scene) *Certificate { return s.revoke(s.secondRoot(), s.root.Issue("user")) }},
	{"revoked by a forged list", writer, func(s *scene) *Certificate {
		forger := NewCA("root", func(d *Draft) { d.SubjectKeyId = s.root.X509.SubjectKeyId })
		return s.revoke(forger, s.root.Issue("user"))
	}},
	{"revoked but still a listed admin", Case{Reason: "revoked", Admin: true}, func(s *scene) *Certificate {
		return s.revoke(s.root, s.listAdmin(withNodeOUs(OU("client"))(s)))
	}},
}

var keyRecipes = []recipe{
	{"high-S signature", badSignature("high S"), func(s *scene) *Certificate {
		s.signer.HighS = true
		return s.root.Issue("user")
	}},
	{"bytes after the signature", writer, func(s *scene) *Certificate {
		s.signer.Trailer = []byte{0}
		return s.root.Issue("user")
	}},
	{"signed with another key", badSignature("does not match"), func(s *scene) *Certificate {
		return &Certificate{s.root.Issue("user").X509, s.root.Key}
	}},
	{"high S in every certificate", writer, func(s *scene) *Certificate {
		ca := s.under(s.root.WithS(true), s.root.Issue("intermediate", AsCA).WithS(true))
		s.config.FabricNodeOus = NodeOUs(ca.WithS(false))
		return ca.Issue("user", OU("client")).WithS(true)
	}},
	{"SHA-3 MSP and signature", writer, func(s *scene) *Certificate {
		s.config.CryptoConfig, s.signer.SHA3 = &mspproto.FabricCryptoConfig{SignatureHashFamily: "SHA3"}, true
		return s.root.Issue("user")
	}},
	{"SHA-3 MSP and SHA-2 signature", badSignature("does not match"), func(s *scene) *Certificate {
		s.config.CryptoConfig = &mspproto.FabricCryptoConfig{SignatureHashFamily: "SHA3"}
		return s.root.Issue("user")
	}},
	{"P-384", writer, func(s *scene) *Certificate { return s.under(NewCA("root", P384)).Issue("user", P384) }},
	{"Ed25519 member", writer, plain(Ed25519)},
	{"Ed25519 CA and member", writer, func(s *scene) *Certificate { return s.under(NewCA("root", Ed25519)).Issue("user", Ed25519) }},
	{"foreign Ed25519 CA", stranger(foreign), func(*scene) *Certificate { return NewCA("root", Ed25519).Issue("user") }},
	{"bytes after an Ed25519 signature", badSignature("does not match"), func(s *scene) *Certificate {
		s.signer.Trailer = []byte{0}
		return s.root.Issue("user", Ed25519)
	}},
	{"RSA CA", writer, func(s *scene) *Certificate { return s.under(NewCA("root", RSA)).Issue("user") }},
	{"RSA root above an ECDSA intermediate", writer, func(s *scene) *Certificate {
		s.root = NewCA("root", RSA)
		return s.intermediate().Issue("user")
	}},
	{"RSA member", stranger("cannot sign in Fabric"), plain(RSA)},
}
