package netgen

import (
	"crypto/ecdsa"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"net"
	"slices"
	"time"

	mspproto "github.com/hyperledger/fabric-protos-go-apiv2/msp"

	"github.com/rcanopus/rcanopus/internal/pki"
	"github.com/rcanopus/rcanopus/msp"
)

// Role is the organisational unit by which NodeOUs classify an identity.
type Role string

// The roles of NodeOUs.
const (
	RoleAdmin   Role = "admin"
	RoleClient  Role = "client"
	RolePeer    Role = "peer"
	RoleOrderer Role = "orderer"
)

// Org is an organisation with NodeOUs.
type Org struct {
	MSPID string
	// Domain names its folder and ends its members' common names.
	Domain    string
	CA, TLSCA *CA

	orderer bool
	members []*Identity
}

// Identity is a member of an organisation, with its keys.
type Identity struct {
	Name string
	Role Role
	Org  *Org
	// Certificate is the enrolment certificate, in PEM, and Key is its key.
	Certificate []byte
	Key         *ecdsa.PrivateKey
	Signer      *msp.Signer
	// TLS serves as a client's and as a server's certificate.
	TLS tls.Certificate
}

// NewOrg makes an organisation whose certificates are valid for ten years from now.
func NewOrg(mspID, domain string, now time.Time) (*Org, error) {
	return newOrg(mspID, domain, now, validYears)
}

func newOrg(mspID, domain string, now time.Time, years int) (*Org, error) {
	ca, err := newCA("ca."+domain, domain, now, years)
	if err != nil {
		return nil, err
	}
	tlsCA, err := newCA("tlsca."+domain, domain, now, years)
	if err != nil {
		return nil, err
	}
	return &Org{MSPID: mspID, Domain: domain, CA: ca, TLSCA: tlsCA}, nil
}

// Enrol adds a member. Its TLS certificate names 127.0.0.1, localhost and
// hosts. Enrol is not safe for concurrent use.
func (o *Org) Enrol(name string, role Role, hosts ...string) (*Identity, error) {
	identity := &Identity{Name: name, Role: role, Org: o}
	var err error
	if identity.Key, err = newKey(); err != nil {
		return nil, err
	}
	certificate, err := o.CA.Issue(&x509.Certificate{
		Subject:               pkix.Name{CommonName: identity.commonName(), OrganizationalUnit: []string{string(role)}},
		KeyUsage:              x509.KeyUsageDigitalSignature,
		BasicConstraintsValid: true,
	}, identity.Key.Public())
	if err != nil {
		return nil, err
	}
	identity.Certificate = pki.Encode(certificate)
	if identity.Signer, err = msp.NewSigner(o.MSPID, identity.Certificate, identity.Key); err != nil {
		return nil, err
	}
	if identity.TLS, err = o.issueTLS(identity.commonName(), hosts); err != nil {
		return nil, err
	}
	o.members = append(o.members, identity)
	return identity, nil
}

func (o *Org) issueTLS(name string, hosts []string) (tls.Certificate, error) {
	key, err := newKey()
	if err != nil {
		return tls.Certificate{}, err
	}
	template := &x509.Certificate{
		Subject:               pkix.Name{CommonName: name},
		KeyUsage:              x509.KeyUsageDigitalSignature,
		ExtKeyUsage:           []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
		BasicConstraintsValid: true,
	}
	hosts = append([]string{"127.0.0.1", "localhost"}, hosts...)
	slices.Sort(hosts)
	for _, host := range slices.Compact(hosts) {
		if ip := net.ParseIP(host); ip != nil {
			template.IPAddresses = append(template.IPAddresses, ip)
		} else if host != "" {
			template.DNSNames = append(template.DNSNames, host)
		}
	}
	certificate, err := o.TLSCA.Issue(template, key.Public())
	if err != nil {
		return tls.Certificate{}, err
	}
	return tls.Certificate{Certificate: [][]byte{certificate.Raw}, PrivateKey: key, Leaf: certificate}, nil
}

// hostOf returns "" for a bad address, which topology.New then refuses.
func hostOf(address string) string {
	host, _, _ := net.SplitHostPort(address)
	return host
}

func (i *Identity) isServer() bool { return i.Role == RolePeer || i.Role == RoleOrderer }

func (i *Identity) commonName() string {
	if i.isServer() {
		return i.Name + "." + i.Org.Domain
	}
	return i.Name + "@" + i.Org.Domain
}

// MSPConfig returns the organisation's definition for a channel config.
func (o *Org) MSPConfig() *mspproto.FabricMSPConfig {
	unit := func(role Role) *mspproto.FabricOUIdentifier {
		return &mspproto.FabricOUIdentifier{Certificate: o.CA.PEM, OrganizationalUnitIdentifier: string(role)}
	}
	return &mspproto.FabricMSPConfig{
		Name:         o.MSPID,
		RootCerts:    [][]byte{o.CA.PEM},
		TlsRootCerts: [][]byte{o.TLSCA.PEM},
		CryptoConfig: &mspproto.FabricCryptoConfig{SignatureHashFamily: "SHA2", IdentityIdentifierHashFunction: "SHA256"},
		FabricNodeOus: &mspproto.FabricNodeOUs{
			Enable:              true,
			AdminOuIdentifier:   unit(RoleAdmin),
			ClientOuIdentifier:  unit(RoleClient),
			PeerOuIdentifier:    unit(RolePeer),
			OrdererOuIdentifier: unit(RoleOrderer),
		},
	}
}
