package msprules

import (
	"crypto/sha256"
	"slices"
	"sync"
	"testing"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	mspproto "github.com/hyperledger/fabric-protos-go-apiv2/msp"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/internal/msptest"
	"github.com/rcanopus/rcanopus/msp"
)

type (
	signers    = []*msptest.Signer
	principals = []*mspproto.MSPPrincipal
)

// people are members of A, which has NodeOUs, and of B.
type people struct {
	root                          *msptest.Certificate
	configs                       []*mspConfig
	admin, client, peer, outsider *msptest.Signer
}

func newPeople() people {
	root, other := msptest.NewCA("a").WithS(false), msptest.NewCA("b")
	config := msptest.Config("A", root)
	config.FabricNodeOus = msptest.NodeOUs(root)
	enrol := func(units ...string) *msptest.Signer {
		return root.Issue(units[0], msptest.OU(units...)).WithS(false).As("A")
	}
	return people{
		root, []*mspConfig{config, msptest.Config("B", other)},
		enrol("admin"), enrol("client", "sales"), enrol("peer"), other.Issue("b", msptest.OU("client")).As("B"),
	}
}

func nOutOf(n int32, rules ...*common.SignaturePolicy) *common.SignaturePolicy {
	return &common.SignaturePolicy{Type: &common.SignaturePolicy_NOutOf_{NOutOf: &common.SignaturePolicy_NOutOf{N: n, Rules: rules}}}
}

func principalOf(kind mspproto.MSPPrincipal_Classification, content proto.Message) *mspproto.MSPPrincipal {
	return &mspproto.MSPPrincipal{PrincipalClassification: kind, Principal: msptest.Marshal(content)}
}

func combined(parts ...*mspproto.MSPPrincipal) *mspproto.MSPPrincipal {
	return principalOf(mspproto.MSPPrincipal_COMBINED, &mspproto.CombinedPrincipal{Principals: parts})
}

func TestSignaturePolicies(t *testing.T) {
	p := newPeople()
	manager := managerOf(t, Version30, p.configs...)
	member, admin, memberOfB := by(0), by(1), by(2)
	known := principals{role("A", mspproto.MSPRole_MEMBER), role("A", mspproto.MSPRole_ADMIN), role("B", mspproto.MSPRole_MEMBER)}
	forged := (&msptest.Certificate{X509: p.admin.X509, Key: p.client.Key}).As("A")
	for _, c := range []struct {
		name    string
		rule    *common.SignaturePolicy
		signers signers
		want    string
	}{
		{"nobody signs", member, nil, "nobody signed"},
		{"0 of nothing", nOutOf(0), nil, ""},
		{"1 of nothing", nOutOf(1), signers{p.admin}, "not enough"},
		{"wrong role", admin, signers{p.client}, "is valid, but is not enough"},
		{"either organisation", nOutOf(1, member, memberOfB), signers{p.outsider}, ""},
		{"both organisations", nOutOf(2, member, memberOfB), signers{p.outsider, p.peer}, ""},
		{"one of both", nOutOf(2, member, memberOfB), signers{p.client, p.peer}, "2 distinct signers"},
		{"one signer for two roles", nOutOf(2, admin, member), signers{p.admin}, "not enough"},
		{"one signer twice", nOutOf(2, member, member), signers{p.peer, p.peer}, "1 distinct signers"},
		{"one signer with both forms of S", nOutOf(2, member, member), signers{p.peer, p.peer.WithS(true).As("A")}, "1 distinct signers"},
		{"forgery", admin, signers{p.client, forged}, "does not match"},
		{"a forgery does not use up its victim", admin, signers{forged, p.admin}, ""},
		{"the member rule takes the client", nOutOf(2, member, admin), signers{p.client, p.admin}, ""},
		{"the member rule takes the admin", nOutOf(2, member, admin), signers{p.admin, p.client}, "not enough"},
		{"a failed branch gives back its signers", nOutOf(1, nOutOf(2, member, memberOfB), admin), signers{p.admin}, ""},
		{"a met branch goes on taking signers", nOutOf(2, nOutOf(1, member, member), admin), signers{p.client, p.admin}, "not enough"},
	} {
		t.Run(c.name, func(t *testing.T) {
			msptest.WantError(t, compile(t, manager, c.rule, known...).Evaluate(sign(t, c.signers...)...), c.want)
		})
	}
}

func TestPrincipals(t *testing.T) {
	p := newPeople()
	everyone := signers{p.admin, p.client, p.peer, p.outsider}
	chain := sha256.Sum256(p.root.X509.Raw)
	sales := func(certifiers []byte) *mspproto.MSPPrincipal {
		return principalOf(mspproto.MSPPrincipal_ORGANIZATION_UNIT,
			&mspproto.OrganizationUnit{MspIdentifier: "A", OrganizationalUnitIdentifier: "sales", CertifiersIdentifier: certifiers})
	}
	identity := func(c *msptest.Certificate) *mspproto.MSPPrincipal {
		return &mspproto.MSPPrincipal{PrincipalClassification: mspproto.MSPPrincipal_IDENTITY, Principal: c.As("A").Serialize()}
	}
	anonymity := func(kind mspproto.MSPIdentityAnonymity_MSPIdentityAnonymityType) *mspproto.MSPPrincipal {
		return principalOf(mspproto.MSPPrincipal_ANONYMITY, &mspproto.MSPIdentityAnonymity{AnonymityType: kind})
	}
	renewed := p.root.Issue("peer", msptest.OU("peer"), func(d *msptest.Draft) { d.Key = p.peer.Key })
	member := role("A", mspproto.MSPRole_MEMBER)
	for _, c := range []struct {
		name      string
		version   Version
		principal *mspproto.MSPPrincipal
		metBy     signers
	}{
		{"member", Version30, member, signers{p.admin, p.client, p.peer}},
		{"client", Version30, role("A", mspproto.MSPRole_CLIENT), signers{p.client}},
		{"peer", Version30, role("A", mspproto.MSPRole_PEER), signers{p.peer}},
		{"admin by OU", Version143, role("A", mspproto.MSPRole_ADMIN), signers{p.admin}},
		{"admin by OU before 1.4.3", Version13, role("A", mspproto.MSPRole_ADMIN), nil},
		{"client without NodeOUs", Version30, role("B", mspproto.MSPRole_CLIENT), nil},
		{"unknown role", Version30, role("A", 99), nil},
		{"unknown MSP", Version30, role("C", mspproto.MSPRole_MEMBER), nil},
		{"OU", Version30, sales(chain[:]), signers{p.client}},
		{"OU of another chain", Version30, sales(nil), nil},
		{"identity", Version30, identity(p.peer.Certificate), signers{p.peer}},
		{"identity with a high S", Version30, identity(p.peer.WithS(true)), signers{p.peer}},
		{"identity renewed", Version30, identity(renewed), nil},
		{"nominal", Version13, anonymity(mspproto.MSPIdentityAnonymity_NOMINAL), everyone},
		{"nominal before 1.3", Version11, anonymity(mspproto.MSPIdentityAnonymity_NOMINAL), nil},
		{"anonymous", Version30, anonymity(mspproto.MSPIdentityAnonymity_ANONYMOUS), nil},
		{"combined", Version13, combined(member, combined(sales(chain[:]))), signers{p.client}},
		{"combined before 1.3", Version11, combined(member), nil},
		{"combined of nothing", Version30, combined(), nil},
		{"malformed", Version30, &mspproto.MSPPrincipal{Principal: []byte{0xff}}, nil},
		{"unknown kind", Version30, &mspproto.MSPPrincipal{PrincipalClassification: 99}, nil},
	} {
		policy := compile(t, managerOf(t, c.version, p.configs...), by(0), c.principal)
		for _, signer := range everyone {
			if err, want := policy.Evaluate(sign(t, signer)...), slices.Contains(c.metBy, signer); (err == nil) != want {
				t.Errorf("%s, signed by %s: %v; want met = %t", c.name, signer.X509.Subject.CommonName, err, want)
			}
		}
	}
}

func TestMalformedPolicies(t *testing.T) {
	one := principals{role("A", mspproto.MSPRole_MEMBER)}
	deepRule, deepPrincipal := by(0), one[0]
	for range MaxPolicyDepth - 1 {
		deepRule, deepPrincipal = nOutOf(1, deepRule), combined(deepPrincipal)
	}
	for _, c := range []struct {
		envelope *common.SignaturePolicyEnvelope
		want     string
	}{
		{nil, "rule is empty"},
		{&common.SignaturePolicyEnvelope{Version: 1, Rule: by(0), Identities: one}, "version 1"},
		{&common.SignaturePolicyEnvelope{Rule: by(1), Identities: one}, "principal 1"},
		{&common.SignaturePolicyEnvelope{Rule: by(-1), Identities: one}, "principal -1"},
		{&common.SignaturePolicyEnvelope{Rule: nOutOf(1, &common.SignaturePolicy{})}, "rule is empty"},
		{&common.SignaturePolicyEnvelope{Rule: deepRule, Identities: principals{combined(deepPrincipal)}}, ""},
		{&common.SignaturePolicyEnvelope{Rule: nOutOf(1, deepRule), Identities: one}, "nests more than"},
		{&common.SignaturePolicyEnvelope{Rule: by(0), Identities: principals{combined(combined(deepPrincipal))}}, "nests more than"},
	} {
		_, err := NewManager().SignaturePolicy(c.envelope)
		msptest.WantError(t, err, c.want)
	}
}

func TestImplicitMetaPolicies(t *testing.T) {
	p := newPeople()
	manager := managerOf(t, Version30, p.configs...)
	met, unmet := compile(t, manager, by(0), role("A", mspproto.MSPRole_MEMBER)), compile(t, manager, by(0), role("B", mspproto.MSPRole_MEMBER))
	for _, c := range []struct {
		parts              []*ChannelPolicy
		any, majority, all bool
	}{
		{nil, true, true, true},
		{[]*ChannelPolicy{nil}, false, false, false},
		{[]*ChannelPolicy{unmet}, false, false, false},
		{[]*ChannelPolicy{met, met}, true, true, true},
		{[]*ChannelPolicy{unmet, met}, true, false, false},
		{[]*ChannelPolicy{met, nil, met}, true, true, false},
		{[]*ChannelPolicy{met, unmet, unmet, met}, true, false, false},
	} {
		for rule, want := range map[common.ImplicitMetaPolicy_Rule]bool{
			common.ImplicitMetaPolicy_ANY: c.any, common.ImplicitMetaPolicy_MAJORITY: c.majority, common.ImplicitMetaPolicy_ALL: c.all,
		} {
			policy, err := manager.ImplicitMetaPolicy(rule, c.parts)
			msptest.WantError(t, err, "")
			if err := policy.Evaluate(sign(t, p.client)...); (err == nil) != want {
				t.Errorf("%s of %v: %v; want met = %t", rule, c.parts, err, want)
			}
		}
	}
	_, err := manager.ImplicitMetaPolicy(3, nil)
	msptest.WantError(t, err, "rule 3 is unknown")
}

func TestAKnownSignerStillNeedsAGoodSignature(t *testing.T) {
	p := newPeople()
	policy := compile(t, managerOf(t, Version30, p.configs...), by(0), role("A", mspproto.MSPRole_MEMBER))
	good := sign(t, p.client)[0]
	bad := msp.SignedData{Identity: good.Identity, Message: []byte("another message"), Signature: good.Signature}
	var group sync.WaitGroup
	for range 8 {
		group.Go(func() {
			if first, second := policy.Evaluate(good), policy.Evaluate(bad); first != nil || second == nil {
				t.Errorf("good: %v; bad: %v", first, second)
			}
		})
	}
	group.Wait()
}

func FuzzSignaturePolicy(f *testing.F) {
	p := newPeople()
	f.Add(msptest.Marshal(&common.SignaturePolicyEnvelope{
		Rule:       nOutOf(2, by(0), nOutOf(1, by(1))),
		Identities: principals{role("A", mspproto.MSPRole_ADMIN), combined(role("A", mspproto.MSPRole_MEMBER))},
	}))
	good := sign(f, p.admin, p.client)
	noise := append([]msp.SignedData{{Identity: good[1].Identity, Signature: good[1].Signature}}, good[0], good[0], good[1])
	f.Fuzz(func(t *testing.T, raw []byte) {
		var envelope common.SignaturePolicyEnvelope
		if proto.Unmarshal(raw, &envelope) != nil {
			return
		}
		policy, err := managerOf(t, Version30, p.configs[0]).SignaturePolicy(&envelope)
		if err == nil && (policy.Evaluate(good...) == nil) != (policy.Evaluate(noise...) == nil) {
			t.Error("a bad or a repeated signature changes the verdict")
		}
	})
}
