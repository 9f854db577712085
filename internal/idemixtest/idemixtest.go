// Package idemixtest makes Idemix organisations and their members for tests, as idemixgen does.
//
// It uses nothing of package msp, so it can judge that package.
package idemixtest

import (
	"crypto/ecdsa"
	"crypto/x509"
	"encoding/pem"
	"testing"

	"github.com/IBM/idemix"
	scheme "github.com/IBM/idemix/bccsp/schemes/dlog/crypto"
	"github.com/IBM/idemix/bccsp/schemes/dlog/crypto/translator/amcl"
	"github.com/IBM/idemix/tools/idemixgen/idemixca"
	math "github.com/IBM/mathlib"
	mspproto "github.com/hyperledger/fabric-protos-go-apiv2/msp"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/internal/msptest"
)

var (
	curve      = math.Curves[math.FP256BN_AMCL]
	algorithms = &scheme.Idemix{Curve: curve}
	translator = &amcl.Fp256bn{C: curve}
)

// Org is an Idemix issuer.
type Org struct {
	Config *mspproto.IdemixMSPConfig

	secret        []byte
	revocationKey *ecdsa.PrivateKey
}

// NewOrg makes an issuer with fresh keys.
func NewOrg(tb testing.TB, mspID string) *Org {
	secret, public, err := idemixca.GenerateIssuerKey(algorithms, translator)
	msptest.WantError(tb, err, "")
	revocationKey, err := algorithms.GenerateLongTermRevocationKey()
	msptest.WantError(tb, err, "")
	der, err := x509.MarshalPKIXPublicKey(revocationKey.Public())
	msptest.WantError(tb, err, "")
	config := &mspproto.IdemixMSPConfig{Name: mspID, Ipk: public, RevocationPk: pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: der})}
	return &Org{config, secret, revocationKey}
}

// Wrapped returns the organisation's MSP as a channel config holds it.
func (o *Org) Wrapped() *mspproto.MSPConfig { return wrap(o.Config) }

func wrap(config *mspproto.IdemixMSPConfig) *mspproto.MSPConfig {
	return &mspproto.MSPConfig{Type: int32(idemix.IDEMIX), Config: msptest.Marshal(config)}
}

// Signer is a chain.Signer under one pseudonym. A test may change its Identity.
type Signer struct {
	idemix.SigningIdentity
	Identity []byte
}

// Serialize returns Identity.
func (s *Signer) Serialize() []byte { return s.Identity }

// Enrol issues a credential for a unit and a role.
func (o *Org) Enrol(tb testing.TB, unit string, role idemix.Role) *Signer {
	credential, err := idemixca.GenerateSignerConfig(int(role), unit, "user", "1", o.secret, o.Config.Ipk, o.revocationKey, algorithms, translator)
	msptest.WantError(tb, err, "")
	config := proto.CloneOf(o.Config)
	config.Signer = &mspproto.IdemixMSPSignerConfig{}
	msptest.WantError(tb, proto.Unmarshal(credential, config.Signer), "")
	own, err := idemix.NewIdemixMsp(idemix.MSPv1_3)
	msptest.WantError(tb, err, "")
	msptest.WantError(tb, own.Setup(wrap(config)), "")
	signer, err := own.GetDefaultSigningIdentity()
	msptest.WantError(tb, err, "")
	identity, err := signer.Serialize()
	msptest.WantError(tb, err, "")
	return &Signer{signer, identity}
}

// Edited returns the signer with changes to what its identity says.
func (s *Signer) Edited(tb testing.TB, edit func(*mspproto.SerializedIdemixIdentity)) *Signer {
	var outer mspproto.SerializedIdentity
	var inner mspproto.SerializedIdemixIdentity
	msptest.WantError(tb, proto.Unmarshal(s.Identity, &outer), "")
	msptest.WantError(tb, proto.Unmarshal(outer.IdBytes, &inner), "")
	edit(&inner)
	outer.IdBytes = msptest.Marshal(&inner)
	return &Signer{s.SigningIdentity, msptest.Marshal(&outer)}
}
