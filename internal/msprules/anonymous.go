package msprules

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	mspproto "github.com/hyperledger/fabric-protos-go-apiv2/msp"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/internal/textfile"
)

// maxIssuerKeyBytes is far above the 1 KiB of an Idemix issuer's public key.
const maxIssuerKeyBytes = 1 << 20

// Pseudonym is an Idemix identity, and what it discloses of its holder.
type Pseudonym struct {
	// Key tells it from others. Serialized is the identity in the form that Fabric writes.
	Key, Serialized []byte
	Unit            string
	Admin           bool
	// Invalid says why the issuer does not vouch for it.
	Invalid error
	Verify  func(message, signature []byte) error
}

// Issuer reads the marshalled SerializedIdentity of a member of one Idemix organisation.
type Issuer func(serialized []byte) (*Pseudonym, error)

var openIssuer = func([]byte) (Issuer, error) {
	return func([]byte) (*Pseudonym, error) {
		return nil, errors.New(`this program cannot check Idemix identities; build it with import _ "github.com/rcanopus/rcanopus/msp/idemix"`)
	}, nil
}

// RegisterIdemix is for the init function of package idemix, which keeps
// its cryptography out of the programs that do not import it.
func RegisterIdemix(open func(config []byte) (Issuer, error)) { openIssuer = open }

// NewIdemix checks a marshalled IdemixMSPConfig as a stock peer does. Unless
// package idemix is imported, its keys go unchecked and it has no members.
func NewIdemix(config []byte, version Version) (*MSP, error) {
	var parsed mspproto.IdemixMSPConfig
	switch {
	case version == Version30:
		return nil, errors.New("peers refuse that under channel capability V3_0; use V2_0, or remove the organisation")
	case version == Version10:
		return nil, errors.New("peers refuse that before channel capability V1_1; enable V2_0")
	case proto.Unmarshal(config, &parsed) != nil || parsed.Name == "":
		return nil, errors.New("its MSP is not an IdemixMSPConfig with a name; encode it again")
	}
	issuer, err := openIssuer(config)
	if err != nil {
		return nil, fmt.Errorf("MSP %.100q: %w", parsed.Name, err)
	}
	return &MSP{id: parsed.Name, version: version, issuer: issuer}, nil
}

// LoadIdemixConfig reads the public part of a folder that idemixgen wrote.
func LoadIdemixConfig(dir, mspID string) (*mspproto.IdemixMSPConfig, error) {
	issuerFile := filepath.Join(dir, "msp", "IssuerPublicKey")
	if info, err := os.Stat(issuerFile); err != nil || info.Size() > maxIssuerKeyBytes {
		return nil, fmt.Errorf("there is no Idemix issuer's key at %q; name the folder that holds msp/IssuerPublicKey", issuerFile)
	}
	issuerKey, err := os.ReadFile(issuerFile)
	if err != nil {
		return nil, err
	}
	revocationKey, err := textfile.Read(filepath.Join(dir, "msp", "RevocationPublicKey"), maxIssuerKeyBytes)
	return &mspproto.IdemixMSPConfig{Name: mspID, Ipk: issuerKey, RevocationPk: revocationKey}, err
}

func (m *MSP) newAnonymous(serialized []byte) (*identity, error) {
	pseudonym, err := m.issuer(serialized)
	if err != nil {
		return nil, err
	}
	return &identity{msp: m, name: "the Idemix identity", fingerprint: sha256.Sum256(pseudonym.Key), invalid: pseudonym.Invalid, pseudonym: pseudonym}, nil
}

// anonymousPrincipal is a principal as valid Idemix identities meet it. The
// library would check an identity's proof again for each principal.
func anonymousPrincipal(p *mspproto.MSPPrincipal) principal {
	var (
		role      mspproto.MSPRole
		ou        mspproto.OrganizationUnit
		anonymity mspproto.MSPIdentityAnonymity
	)
	switch kind, raw := p.GetPrincipalClassification(), p.GetPrincipal(); {
	case kind == mspproto.MSPPrincipal_ROLE && proto.Unmarshal(raw, &role) == nil:
		return func(id *identity) bool {
			return id.msp.id == role.MspIdentifier && (role.Role == mspproto.MSPRole_MEMBER ||
				role.Role == mspproto.MSPRole_ADMIN && id.pseudonym.Admin || role.Role == mspproto.MSPRole_CLIENT && id.msp.version >= Version13)
		}
	case kind == mspproto.MSPPrincipal_ORGANIZATION_UNIT && proto.Unmarshal(raw, &ou) == nil:
		return func(id *identity) bool {
			return id.msp.id == ou.MspIdentifier && id.pseudonym.Unit == ou.OrganizationalUnitIdentifier
		}
	case kind == mspproto.MSPPrincipal_IDENTITY:
		return func(id *identity) bool { return bytes.Equal(id.pseudonym.Serialized, raw) }
	case kind == mspproto.MSPPrincipal_ANONYMITY && proto.Unmarshal(raw, &anonymity) == nil:
		return func(id *identity) bool {
			return id.msp.version >= Version13 && anonymity.AnonymityType == mspproto.MSPIdentityAnonymity_ANONYMOUS
		}
	}
	return nobody
}
