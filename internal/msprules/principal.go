package msprules

import (
	"slices"

	mspproto "github.com/hyperledger/fabric-protos-go-apiv2/msp"
	"google.golang.org/protobuf/proto"
)

// principal tells whether an identity is one that a policy asks for.
type principal func(*identity) bool

// nobody stands for a malformed principal: to Fabric that is no error, but nobody meets it.
func nobody(*identity) bool { return false }

func (m *Manager) compilePrincipal(p *mspproto.MSPPrincipal, depth int) (principal, error) {
	if p.GetPrincipalClassification() == mspproto.MSPPrincipal_COMBINED {
		return m.combinedPrincipal(p.Principal, depth)
	}
	certified, anonymous := m.certifiedPrincipal(p), anonymousPrincipal(p)
	return func(id *identity) bool {
		if id.pseudonym != nil {
			return id.invalid == nil && anonymous(id)
		}
		return certified(id)
	}, nil
}

// certifiedPrincipal is a principal as X.509 identities meet it.
func (m *Manager) certifiedPrincipal(p *mspproto.MSPPrincipal) principal {
	switch p.GetPrincipalClassification() {
	case mspproto.MSPPrincipal_ROLE:
		return rolePrincipal(p.GetPrincipal())
	case mspproto.MSPPrincipal_ORGANIZATION_UNIT:
		return unitPrincipal(p.Principal)
	case mspproto.MSPPrincipal_IDENTITY:
		return m.identityPrincipal(p.Principal)
	case mspproto.MSPPrincipal_ANONYMITY:
		return anonymityPrincipal(p.Principal)
	}
	return nobody
}

func rolePrincipal(raw []byte) principal {
	var role mspproto.MSPRole
	if proto.Unmarshal(raw, &role) != nil {
		return nobody
	}
	return func(id *identity) bool { return id.msp.id == role.MspIdentifier && id.hasRole(role.Role) }
}

func unitPrincipal(raw []byte) principal {
	var ou mspproto.OrganizationUnit
	if proto.Unmarshal(raw, &ou) != nil {
		return nobody
	}
	wanted := unit{ou.OrganizationalUnitIdentifier, string(ou.CertifiersIdentifier)}
	return func(id *identity) bool {
		return id.msp.id == ou.MspIdentifier && id.invalid == nil && id.inUnit(wanted)
	}
}

func (m *Manager) identityPrincipal(serialized []byte) principal {
	wanted, err := m.identity(serialized)
	if err != nil || wanted.invalid != nil {
		return nobody
	}
	return wanted.is
}

// anonymityPrincipal knows that every X.509 identity is nominal and none anonymous.
func anonymityPrincipal(raw []byte) principal {
	var anonymity mspproto.MSPIdentityAnonymity
	if proto.Unmarshal(raw, &anonymity) != nil || anonymity.AnonymityType != mspproto.MSPIdentityAnonymity_NOMINAL {
		return nobody
	}
	return func(id *identity) bool { return id.msp.version >= Version13 }
}

func (m *Manager) combinedPrincipal(raw []byte, depth int) (principal, error) {
	if depth > MaxPolicyDepth {
		return nil, errTooDeep
	}
	var combined mspproto.CombinedPrincipal
	if proto.Unmarshal(raw, &combined) != nil || len(combined.Principals) == 0 {
		return nobody, nil //nolint:nilerr // as in Fabric, a malformed principal is one that nobody meets
	}
	parts := make([]principal, len(combined.Principals))
	for i, part := range combined.Principals {
		var err error
		if parts[i], err = m.compilePrincipal(part, depth+1); err != nil {
			return nil, err
		}
	}
	return func(id *identity) bool {
		return id.msp.version >= Version13 && !slices.ContainsFunc(parts, func(part principal) bool { return !part(id) })
	}, nil
}
