package idemix

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	library "github.com/IBM/idemix"
	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	mspproto "github.com/hyperledger/fabric-protos-go-apiv2/msp"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/internal/idemixtest"
	"github.com/rcanopus/rcanopus/internal/msprules"
	"github.com/rcanopus/rcanopus/internal/msptest"
	"github.com/rcanopus/rcanopus/msp"
)

func managerOf(tb testing.TB, org *idemixtest.Org, version msprules.Version) *msprules.Manager {
	member, err := msprules.NewIdemix(org.Wrapped().Config, version)
	msptest.WantError(tb, err, "")
	return msprules.NewManager(member)
}

func signed(tb testing.TB, signer *idemixtest.Signer) msp.SignedData {
	signature, err := signer.Sign([]byte("message"))
	msptest.WantError(tb, err, "")
	return msp.SignedData{Identity: signer.Identity, Message: []byte("message"), Signature: signature}
}

func principal(kind mspproto.MSPPrincipal_Classification, content proto.Message) *mspproto.MSPPrincipal {
	return &mspproto.MSPPrincipal{PrincipalClassification: kind, Principal: msptest.Marshal(content)}
}

func role(mspID string, role mspproto.MSPRole_MSPRoleType) *mspproto.MSPPrincipal {
	return principal(mspproto.MSPPrincipal_ROLE, &mspproto.MSPRole{MspIdentifier: mspID, Role: role})
}

// policyOf asks for count signers who meet p.
func policyOf(tb testing.TB, manager *msprules.Manager, count int, p *mspproto.MSPPrincipal) *msprules.ChannelPolicy {
	all := &common.SignaturePolicy_NOutOf{N: int32(count)}
	for range count {
		all.Rules = append(all.Rules, &common.SignaturePolicy{Type: &common.SignaturePolicy_SignedBy{}})
	}
	policy, err := manager.SignaturePolicy(&common.SignaturePolicyEnvelope{
		Rule: &common.SignaturePolicy{Type: &common.SignaturePolicy_NOutOf_{NOutOf: all}}, Identities: []*mspproto.MSPPrincipal{p},
	})
	msptest.WantError(tb, err, "")
	return policy
}

func TestPrincipalsAreMetAsInTheLibrary(t *testing.T) {
	org := idemixtest.NewOrg(t, "A")
	user, admin := org.Enrol(t, "sales", library.MEMBER), org.Enrol(t, "audit", library.ADMIN)
	sales := principal(mspproto.MSPPrincipal_ORGANIZATION_UNIT, &mspproto.OrganizationUnit{MspIdentifier: "A", OrganizationalUnitIdentifier: "sales"})
	principals := []*mspproto.MSPPrincipal{
		role("A", mspproto.MSPRole_MEMBER), role("A", mspproto.MSPRole_ADMIN), role("A", mspproto.MSPRole_CLIENT),
		role("A", mspproto.MSPRole_PEER), role("A", mspproto.MSPRole_ORDERER), role("B", mspproto.MSPRole_MEMBER), sales,
		principal(mspproto.MSPPrincipal_ORGANIZATION_UNIT, &mspproto.OrganizationUnit{MspIdentifier: "B", OrganizationalUnitIdentifier: "sales"}),
		principal(mspproto.MSPPrincipal_ANONYMITY, &mspproto.MSPIdentityAnonymity{AnonymityType: mspproto.MSPIdentityAnonymity_ANONYMOUS}),
		principal(mspproto.MSPPrincipal_ANONYMITY, &mspproto.MSPIdentityAnonymity{AnonymityType: mspproto.MSPIdentityAnonymity_NOMINAL}),
		principal(mspproto.MSPPrincipal_COMBINED, &mspproto.CombinedPrincipal{Principals: []*mspproto.MSPPrincipal{role("A", mspproto.MSPRole_MEMBER), sales}}),
		principal(mspproto.MSPPrincipal_COMBINED, &mspproto.CombinedPrincipal{}),
		{PrincipalClassification: mspproto.MSPPrincipal_IDENTITY, Principal: user.Identity},
		{PrincipalClassification: mspproto.MSPPrincipal_ROLE, Principal: []byte{0xff}},
	}
	met := 0
	for version, theirs := range map[msprules.Version]library.MSPVersion{msprules.Version11: library.MSPv1_1, msprules.Version143: library.MSPv1_3} {
		reference, err := library.NewIdemixMsp(theirs)
		msptest.WantError(t, err, "")
		msptest.WantError(t, reference.Setup(org.Wrapped()), "")
		manager := managerOf(t, org, version)
		for _, signer := range []*idemixtest.Signer{user, admin} {
			identity, err := reference.DeserializeIdentity(signer.Identity)
			msptest.WantError(t, err, "")
			data := signed(t, signer)
			for i, p := range principals {
				got, want := policyOf(t, manager, 1, p).Evaluate(data), identity.SatisfiesPrincipal(p)
				if (got == nil) != (want == nil) {
					t.Errorf("version %d, principal %d: got %v; the library says %v", version, i, got, want)
				} else if got == nil {
					met++
				}
			}
		}
	}
	if met != 15 {
		t.Errorf("%d principals were met; want 15", met)
	}
}

func TestWhoIsAMember(t *testing.T) {
	org := idemixtest.NewOrg(t, "A")
	manager := managerOf(t, org, msprules.Version143)
	user, other := org.Enrol(t, "sales", library.MEMBER), org.Enrol(t, "sales", library.MEMBER)
	var otherProof []byte
	other.Edited(t, func(id *mspproto.SerializedIdemixIdentity) { otherProof = id.Proof })
	one := policyOf(t, manager, 1, role("A", mspproto.MSPRole_MEMBER))
	for want, edit := range map[string]func(*mspproto.SerializedIdemixIdentity){
		"":                       func(*mspproto.SerializedIdemixIdentity) {},
		"not an Idemix identity": func(id *mspproto.SerializedIdemixIdentity) { id.NymX = nil },
		"proof is damaged":       func(id *mspproto.SerializedIdemixIdentity) { id.Proof = id.Proof[:50] },
		"another pseudonym":      func(id *mspproto.SerializedIdemixIdentity) { id.Proof = otherProof },
		"does not prove":         func(id *mspproto.SerializedIdemixIdentity) { id.Role = role("A", mspproto.MSPRole_ADMIN).Principal },
	} {
		data := signed(t, user.Edited(t, edit))
		msptest.WantError(t, manager.Verify(data), want)
		msptest.WantError(t, one.Evaluate(data), want)
	}
	msptest.WantError(t, manager.Validate(idemixtest.NewOrg(t, "A").Enrol(t, "sales", library.MEMBER).Identity), "enrol with that issuer")
	msptest.WantError(t, manager.Validate(msptest.NewCA("root").Issue("user").As("A").Serialize()), "not an Idemix identity")
	data := signed(t, user)
	msptest.WantError(t, one.Evaluate(msp.SignedData{Identity: data.Identity, Message: []byte("other"), Signature: data.Signature}), "does not match")
	if end, ends := manager.ExpiresAt(user.Identity); ends {
		t.Errorf("a pseudonym expires at %v", end)
	}
	two := policyOf(t, manager, 2, role("A", mspproto.MSPRole_MEMBER))
	msptest.WantError(t, two.Evaluate(data, signed(t, user)), "1 distinct signers")
	msptest.WantError(t, two.Evaluate(data, signed(t, other)), "")
}

func TestConfigs(t *testing.T) {
	org, dir := idemixtest.NewOrg(t, "A"), t.TempDir()
	_, err := msprules.LoadIdemixConfig(dir, "A")
	msptest.WantError(t, err, "holds msp/IssuerPublicKey")
	msptest.WantError(t, os.Mkdir(filepath.Join(dir, "msp"), 0o700), "")
	msptest.WantError(t, os.WriteFile(filepath.Join(dir, "msp/IssuerPublicKey"), org.Config.Ipk, 0o600), "")
	msptest.WantError(t, os.WriteFile(filepath.Join(dir, "msp/RevocationPublicKey"), fmt.Appendf(nil, "\uFEFF%s", org.Config.RevocationPk), 0o600), "")
	if config, err := msprules.LoadIdemixConfig(dir, "A"); err != nil || !proto.Equal(config, org.Config) {
		t.Fatalf("the folder gave another config, or %v", err)
	}
	for _, c := range []struct {
		config  *mspproto.IdemixMSPConfig
		version msprules.Version
		want    string
	}{
		{org.Config, msprules.Version30, "capability V3_0"},
		{org.Config, msprules.Version10, "capability V1_1"},
		{&mspproto.IdemixMSPConfig{}, msprules.Version143, "with a name"},
		{&mspproto.IdemixMSPConfig{Name: "A"}, msprules.Version143, "keys cannot be used"},
		{&mspproto.IdemixMSPConfig{Name: "A", Ipk: org.Config.Ipk[:100], RevocationPk: org.Config.RevocationPk}, msprules.Version143, "keys cannot be used"},
		{&mspproto.IdemixMSPConfig{Name: "A", Ipk: org.Config.Ipk}, msprules.Version143, "keys cannot be used"},
	} {
		_, err := msprules.NewIdemix(msptest.Marshal(c.config), c.version)
		msptest.WantError(t, err, c.want)
	}
}

func BenchmarkVerify(b *testing.B) {
	org := idemixtest.NewOrg(b, "A")
	data := signed(b, org.Enrol(b, "sales", library.MEMBER))
	member, err := msprules.NewIdemix(org.Wrapped().Config, msprules.Version143)
	msptest.WantError(b, err, "")
	known := msprules.NewManager(member)
	for name, manager := range map[string]func() *msprules.Manager{
		"new pseudonym":   func() *msprules.Manager { return msprules.NewManager(member) },
		"known pseudonym": func() *msprules.Manager { return known },
	} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				msptest.WantError(b, manager().Verify(data), "")
			}
		})
	}
}
