package msprules

import (
	"crypto/x509"
	"errors"
	"fmt"
	"slices"

	mspproto "github.com/hyperledger/fabric-protos-go-apiv2/msp"

	"github.com/rcanopus/rcanopus/internal/pki"
)

// unit is an organisational unit (OU) under one chain of CAs.
type unit struct {
	name string
	// certifiers is the hash of the chain. In a nodeUnit it may be empty, for any chain.
	certifiers string
}

// nodeUnit is an OU that gives its members a role.
type nodeUnit struct {
	unit
	role mspproto.MSPRole_MSPRoleType
}

func (m *MSP) loadUnits(config *mspproto.FabricMSPConfig) error {
	for _, identifier := range config.OrganizationalUnitIdentifiers {
		u, err := m.newUnit(identifier)
		if err != nil {
			return err
		}
		m.units = append(m.units, u)
	}
	return nil
}

func (m *MSP) loadNodeUnits(config *mspproto.FabricMSPConfig) error {
	ous := config.FabricNodeOus
	if ous == nil || m.version < Version11 {
		return nil
	}
	type entry struct {
		role       mspproto.MSPRole_MSPRoleType
		identifier *mspproto.FabricOUIdentifier
	}
	// Where two roles share a name, Fabric checks the CA of the one listed first here.
	client, peer := entry{mspproto.MSPRole_CLIENT, ous.ClientOuIdentifier}, entry{mspproto.MSPRole_PEER, ous.PeerOuIdentifier}
	entries := []entry{{mspproto.MSPRole_ORDERER, ous.OrdererOuIdentifier}, {mspproto.MSPRole_ADMIN, ous.AdminOuIdentifier}, peer, client}
	if m.version < Version143 {
		entries = []entry{client, peer}
	}
	for _, e := range entries {
		u := unit{name: e.identifier.GetOrganizationalUnitIdentifier()}
		if m.version < Version143 && u.name == "" {
			return errors.New("before channel capability V1_4_3, NodeOUs need both a client and a peer OU; name them")
		}
		if len(e.identifier.GetCertificate()) > 0 {
			var err error
			if u, err = m.newUnit(e.identifier); err != nil {
				return err
			}
		}
		if ous.Enable && e.identifier != nil {
			m.nodeUnits = append(m.nodeUnits, nodeUnit{u, e.role})
		}
	}
	return nil
}

func (m *MSP) newUnit(identifier *mspproto.FabricOUIdentifier) (unit, error) {
	name := identifier.GetOrganizationalUnitIdentifier()
	chain, err := m.chainOfOwnCA(identifier.GetCertificate())
	if err != nil {
		return unit{}, fmt.Errorf("OU %.100q: %w", name, err)
	}
	return unit{name, m.hashChain(chain)}, nil
}

func (m *MSP) chainOfOwnCA(text []byte) ([]*x509.Certificate, error) {
	ca, err := pki.ParseCertificate(text)
	if err != nil {
		return nil, err
	}
	if ca, _, err = m.authorities.normalise(ca); err != nil {
		return nil, err
	}
	if !slices.ContainsFunc(m.cas, ca.Equal) {
		return nil, fmt.Errorf("%s is not one of the MSP's CAs; name a root or an intermediate", pki.Describe(ca))
	}
	chain, err := m.authorities.chain(ca)
	if err == nil && len(chain) > 1 && m.parents[fingerprintOf(ca)] {
		return nil, fmt.Errorf("%s has CAs below it and so issues no identities; name one of those", pki.Describe(ca))
	}
	return chain, err
}

func (m *MSP) hashChain(chain []*x509.Certificate) string {
	digest := m.chainHash()
	for _, ca := range chain {
		digest.Write(ca.Raw)
	}
	return string(digest.Sum(nil))
}

func (m *MSP) nodeUnit(role mspproto.MSPRole_MSPRoleType) (unit, bool) {
	for _, u := range m.nodeUnits {
		if u.role == role {
			return u.unit, true
		}
	}
	return unit{}, false
}

// checkUnits requires one of the MSP's OUs, if it lists any, and exactly one NodeOU.
func (m *MSP) checkUnits(id *identity) error {
	if len(m.units) > 0 && !slices.ContainsFunc(m.units, id.inUnit) {
		return fmt.Errorf("%s is in none of the MSP's organisational units; enrol in one of them", id.name)
	}
	if len(m.nodeUnits) == 0 {
		return nil
	}
	roles := 0
	for _, name := range id.units {
		index := slices.IndexFunc(m.nodeUnits, func(u nodeUnit) bool { return u.name == name })
		if index < 0 {
			continue
		}
		if certifiers := m.nodeUnits[index].certifiers; certifiers != "" && certifiers != id.certifiers {
			return fmt.Errorf("%s has OU %q from a CA that may not give it; enrol with the CA that the NodeOU names", id.name, name)
		}
		roles++
	}
	if roles != 1 {
		return fmt.Errorf("%s has %d of the MSP's NodeOUs and needs exactly one; enrol as a client, peer, admin or orderer", id.name, roles)
	}
	return nil
}
