package msprules

import (
	"crypto"
	"crypto/x509"
	"fmt"
	"slices"
	"sync"
	"time"

	mspproto "github.com/hyperledger/fabric-protos-go-apiv2/msp"

	"github.com/rcanopus/rcanopus/internal/pki"
)

// identity is what an MSP has found out about a certificate or a pseudonym.
type identity struct {
	msp         *MSP
	name        string
	fingerprint fingerprint
	key         crypto.PublicKey
	expires     time.Time
	// units and certifiers are set only if the chain of CAs is good.
	units      []string
	certifiers string
	// invalid says why this is no member. Fabric lets even such an identity
	// meet two principals: a listed admin, and the nominal one.
	invalid error
	// pseudonym stands for key, expires, units and certifiers, in an Idemix MSP.
	pseudonym *Pseudonym
	// alone remembers whether this signer alone meets a policy: *ChannelPolicy to bool.
	alone sync.Map
}

// newIdentity fails only for a certificate that no policy may count.
func (m *MSP) newIdentity(certificate *x509.Certificate) (*identity, error) {
	certificate, chain, err := m.authorities.normalise(certificate)
	if err != nil {
		return nil, err
	}
	id := &identity{
		msp:         m,
		name:        pki.Describe(certificate),
		fingerprint: fingerprintOf(certificate),
		key:         certificate.PublicKey,
		expires:     certificate.NotAfter,
	}
	if chain == nil {
		chain, id.invalid = m.authorities.chain(certificate)
	}
	if id.invalid == nil {
		id.invalid = m.validate(id, certificate, chain[1:])
	}
	return id, nil
}

func (m *MSP) validate(id *identity, certificate *x509.Certificate, cas []*x509.Certificate) error {
	if certificate.IsCA || len(cas) == 0 {
		return fmt.Errorf("%s is a CA's and cannot be an identity; sign with one that the CA issued", id.name)
	}
	if m.parents[fingerprintOf(cas[0])] {
		return fmt.Errorf("%s comes from a CA that has intermediate CAs; enrol with one of those", id.name)
	}
	id.units, id.certifiers = certificate.Subject.OrganizationalUnit, m.hashChain(cas)
	switch algorithm := certificate.PublicKeyAlgorithm; {
	case algorithm == x509.Ed25519 && m.version < Version30:
		return fmt.Errorf("%s has an Ed25519 key; enable channel capability V3_0, or use ECDSA", id.name)
	case algorithm != x509.Ed25519 && algorithm != x509.ECDSA:
		return pki.UnsupportedKey(id.key)
	}
	if err := m.checkRevocation(certificate, cas[0]); err != nil {
		return err
	}
	return m.checkUnits(id)
}

func (id *identity) verify(message, signature []byte) error {
	if id.pseudonym != nil {
		return id.pseudonym.Verify(message, signature)
	}
	return pki.VerifyAsPeer(id.key, id.msp.useSHA3, message, signature)
}

func (id *identity) is(other *identity) bool {
	return id.msp == other.msp && id.fingerprint == other.fingerprint
}

func (id *identity) inUnit(u unit) bool {
	return u.certifiers == id.certifiers && slices.Contains(id.units, u.name)
}

func (id *identity) hasNodeRole(role mspproto.MSPRole_MSPRoleType) bool {
	u, ok := id.msp.nodeUnit(role)
	return ok && slices.Contains(id.units, u.name)
}

func (id *identity) hasRole(role mspproto.MSPRole_MSPRoleType) bool {
	if role == mspproto.MSPRole_ADMIN && id.msp.admins[id.fingerprint] {
		return true
	}
	return id.invalid == nil && (role == mspproto.MSPRole_MEMBER || id.hasNodeRole(role))
}
