package msprules

import (
	"strings"
	"testing"
	"time"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	mspproto "github.com/hyperledger/fabric-protos-go-apiv2/msp"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/internal/msptest"
	"github.com/rcanopus/rcanopus/internal/pki"
	"github.com/rcanopus/rcanopus/msp"
)

type mspConfig = mspproto.FabricMSPConfig

func TestCases(t *testing.T) {
	for _, c := range msptest.Cases() {
		t.Run(c.Name, func(t *testing.T) {
			manager := managerOf(t, Version30, c.Config)
			members := compile(t, manager, by(0), role(c.Config.Name, mspproto.MSPRole_MEMBER))
			admins := compile(t, manager, by(0), role(c.Config.Name, mspproto.MSPRole_ADMIN))
			signed := sign(t, c.Signer)[0]
			if c.Writer != (c.Reason == "") {
				t.Fatal("a case gives a reason exactly if it is refused")
			}
			for range 2 { // the second time, from the caches
				if err := manager.Validate(signed.Identity); (err == nil) != c.Member {
					t.Errorf("Validate: %v; want member = %t", err, c.Member)
				}
				msptest.WantError(t, manager.Verify(signed), c.Reason)
				msptest.WantError(t, members.Evaluate(signed), c.Reason)
				if err := admins.Evaluate(signed); (err == nil) != c.Admin {
					t.Errorf("admin policy: %v; want admin = %t", err, c.Admin)
				}
				if expires, ok := manager.ExpiresAt(signed.Identity); !ok || expires.Before(time.Now()) != c.Expired {
					t.Errorf("ExpiresAt = %v, %t; want expired = %t", expires, ok, c.Expired)
				}
			}
		})
	}
}

func TestNew(t *testing.T) {
	root, other := msptest.NewCA("root"), msptest.NewCA("other")
	intermediate, user := root.Issue("intermediate", msptest.AsCA), root.Issue("user")
	list := func(c *msptest.Certificate) [][]byte { return [][]byte{c.PEM()} }
	junk := [][]byte{[]byte("junk")}
	for _, c := range []struct {
		name    string
		version Version
		change  func(*mspConfig)
		want    string
	}{
		{"no name", Version30, func(c *mspConfig) { c.Name = "" }, "no ID"},
		{"no root", Version30, func(c *mspConfig) { c.RootCerts = nil }, "no root CA"},
		{"root not PEM", Version30, func(c *mspConfig) { c.RootCerts = junk }, "CA 0: no PEM"},
		{"member as root", Version30, func(c *mspConfig) { c.RootCerts = append(c.RootCerts, user.PEM()) }, "CA 1"},
		{"intermediate as root", Version30, func(c *mspConfig) { c.RootCerts = list(intermediate) }, "not self-signed"},
		{"member as intermediate", Version30, func(c *mspConfig) { c.IntermediateCerts = list(user) }, "not a CA certificate"},
		{"foreign intermediate", Version30, func(c *mspConfig) { c.IntermediateCerts = list(other.Issue("x", msptest.AsCA)) }, "not validly issued"},
		{"revoked intermediate", Version30, func(c *mspConfig) {
			c.IntermediateCerts, c.RevocationList = list(intermediate), [][]byte{root.Revoke(intermediate)}
		}, "revoked"},
		{"root renewed with its key", Version30, func(c *mspConfig) {
			c.RootCerts = append(c.RootCerts, msptest.NewCA("root", func(d *msptest.Draft) { d.Key = root.Key }).PEM())
		}, "2 paths"},
		{"damaged CRL", Version30, func(c *mspConfig) { c.RevocationList = junk }, "not a CRL"},
		{"member as TLS CA", Version30, func(c *mspConfig) { c.TlsRootCerts = list(user) }, "TLS CA 0"},
		{"TLS intermediate without its root", Version30, func(c *mspConfig) { c.TlsIntermediateCerts = list(intermediate) }, "TLS CA 0"},
		{"TLS chain", Version30, func(c *mspConfig) { c.TlsRootCerts, c.TlsIntermediateCerts = list(root), list(intermediate) }, ""},
		{"private key", Version30, func(c *mspConfig) { c.SigningIdentity = &mspproto.SigningIdentityInfo{} }, "remove signing_identity"},
		{"hash family", Version30, func(c *mspConfig) { c.CryptoConfig = &mspproto.FabricCryptoConfig{SignatureHashFamily: "MD5"} }, `"MD5"`},
		{"hash function", Version30, func(c *mspConfig) {
			c.CryptoConfig = &mspproto.FabricCryptoConfig{IdentityIdentifierHashFunction: "MD5"}
		}, `"MD5"`},
		{"no admin", Version143, func(c *mspConfig) { c.Admins = nil }, "no administrator"},
		{"no admin before 1.4.3", Version13, func(c *mspConfig) { c.Admins = nil }, ""},
		{"admins by OU only", Version143, func(c *mspConfig) { c.Admins, c.FabricNodeOus = nil, msptest.NodeOUs(root) }, ""},
		{"foreign admin", Version30, func(c *mspConfig) { c.Admins = list(other.Issue("x")) }, "admin 0"},
		{"revoked admin", Version30, func(c *mspConfig) { c.Admins, c.RevocationList = list(user), [][]byte{root.Revoke(user)} }, "revoked"},
		{"peer as admin", Version30, func(c *mspConfig) {
			c.Admins, c.FabricNodeOus = list(root.Issue("x", msptest.OU("peer"))), msptest.NodeOUs(root)
		}, "neither the client nor the admin OU"},
		{"NodeOUs of a foreign CA", Version30, func(c *mspConfig) { c.FabricNodeOus = msptest.NodeOUs(other) }, "not one of the MSP's CAs"},
		{"NodeOUs without a peer OU before 1.4.3", Version13, func(c *mspConfig) {
			c.FabricNodeOus = &mspproto.FabricNodeOUs{ClientOuIdentifier: root.Unit("client")}
		}, "both a client and a peer"},
		{"OU without a CA", Version30, func(c *mspConfig) {
			c.OrganizationalUnitIdentifiers = []*mspproto.FabricOUIdentifier{{OrganizationalUnitIdentifier: "sales"}}
		}, `OU "sales"`},
	} {
		t.Run(c.name, func(t *testing.T) {
			config := msptest.Config("A", root)
			c.change(config)
			_, err := New(config, c.version)
			msptest.WantError(t, err, c.want)
		})
	}
}

func TestVersionsDecideWhoIsAMember(t *testing.T) {
	root := msptest.NewCA("root")
	config := msptest.Config("A", root)
	config.FabricNodeOus = msptest.NodeOUs(root)
	for _, c := range []struct {
		name         string
		user         *msptest.Certificate
		first, until Version
	}{
		{"no OU", root.Issue("user"), Version10, Version10},
		{"client", root.Issue("user", msptest.OU("client")), Version10, Version30},
		{"client and admin", root.Issue("user", msptest.OU("client", "admin")), Version10, Version13},
		{"Ed25519", root.Issue("user", msptest.OU("client"), msptest.Ed25519), Version30, Version30},
	} {
		for version := Version10; version <= Version30; version++ {
			err := managerOf(t, version, config).Validate(c.user.As("A").Serialize())
			if want := c.first <= version && version <= c.until; (err == nil) != want {
				t.Errorf("%s under version %d: %v; want member = %t", c.name, version, err, want)
			}
		}
	}
}

func TestMalformedIdentities(t *testing.T) {
	manager := managerOf(t, Version30, msptest.Config("A", msptest.NewCA("root")))
	holding := func(text string) []byte {
		return msptest.Marshal(&mspproto.SerializedIdentity{Mspid: "A", IdBytes: []byte(text)})
	}
	for want, serialized := range map[string][]byte{
		"is missing":       nil,
		"not a marshalled": {0xff},
		"no PEM":           holding("junk"),
		"damaged":          holding("-----BEGIN CERTIFICATE-----\nanVuaw==\n-----END CERTIFICATE-----\n"),
	} {
		msptest.WantError(t, manager.Validate(serialized), want)
		_, err := msp.PublicKey(serialized)
		msptest.WantError(t, err, want)
		if _, ok := manager.ExpiresAt(serialized); ok {
			t.Errorf("%s: it has an expiry", want)
		}
	}
}

func TestErrorsQuoteAndCutNames(t *testing.T) {
	manager := managerOf(t, Version30, msptest.Config("A", msptest.NewCA("root")))
	name := "line\nbreak" + strings.Repeat("x", 5000)
	stranger := msptest.NewCA(name).Issue(name)
	for _, mspID := range []string{"A", name} {
		if text := manager.Validate(stranger.As(mspID).Serialize()).Error(); strings.Contains(text, "\n") || len(text) > 1000 {
			t.Errorf("error %q", text)
		}
	}
}

func TestCacheIsBounded(t *testing.T) {
	root := msptest.NewCA("root")
	manager := managerOf(t, Version30, msptest.Config("A", root))
	// Text after a certificate does not count, so one member can show many identities.
	padded := func(c *msptest.Certificate, padding int) []byte {
		return msptest.Marshal(&mspproto.SerializedIdentity{Mspid: "A", IdBytes: append(c.PEM(), make([]byte, padding)...)})
	}
	user := root.Issue("user")
	msptest.WantError(t, manager.Validate(padded(user, maxCachedIdentityBytes)), "")
	msptest.WantError(t, manager.Validate(padded(root, 0)), "cannot be an identity")
	if count := len(manager.cache.entries); count != 0 {
		t.Fatalf("%d oversized or invalid identities are cached", count)
	}
	const shown = 1300
	for i := range shown {
		msptest.WantError(t, manager.Validate(padded(user, 14000+i)), "")
	}
	cost := 0
	for key := range manager.cache.entries {
		cost += len(key) + cacheEntryBytes
	}
	if count := len(manager.cache.entries); count == shown || cost > cacheBytes || cost < cacheBytes/2 || cost+manager.cache.free != cacheBytes {
		t.Errorf("%d entries cost %d bytes and leave %d, of %d", count, cost, manager.cache.free, cacheBytes)
	}
}

func FuzzNew(f *testing.F) {
	for _, c := range msptest.Cases() {
		f.Add(msptest.Marshal(c.Config), c.Signer.Serialize(), uint8(Version30))
	}
	f.Fuzz(func(t *testing.T, raw, identity []byte, version uint8) {
		var config mspConfig
		if proto.Unmarshal(raw, &config) != nil {
			return
		}
		member, err := New(&config, Version(version)%(Version30+1))
		if err != nil {
			return
		}
		manager := NewManager(member)
		if first, again := manager.Validate(identity), manager.Validate(identity); (first == nil) != (again == nil) {
			t.Errorf("first %v, then %v", first, again)
		}
	})
}

func FuzzCertificate(f *testing.F) {
	root := msptest.NewCA("root")
	member, err := New(msptest.Config("A", root), Version30)
	msptest.WantError(f, err, "")
	user := root.Issue("user")
	f.Add(user.WithS(true).X509.Raw)
	f.Add(user.WithS(false).X509.Raw)
	f.Add(root.X509.Raw)
	f.Fuzz(func(t *testing.T, der []byte) {
		certificate, err := pki.ParseCertificate(msptest.PEM(pki.CertificateBlock, der))
		if err != nil {
			return
		}
		id, err := member.newIdentity(certificate)
		if err == nil && id.invalid == nil && id.fingerprint != fingerprintOf(user.WithS(false).X509) {
			t.Errorf("%x is a member that the CA never made", der)
		}
	})
}

func managerOf(tb testing.TB, version Version, configs ...*mspConfig) *Manager {
	tb.Helper()
	msps := make([]*MSP, len(configs))
	for i, config := range configs {
		var err error
		msps[i], err = New(config, version)
		msptest.WantError(tb, err, "")
	}
	return NewManager(msps...)
}

func compile(tb testing.TB, manager *Manager, rule *common.SignaturePolicy, principals ...*mspproto.MSPPrincipal) *ChannelPolicy {
	tb.Helper()
	policy, err := manager.SignaturePolicy(&common.SignaturePolicyEnvelope{Rule: rule, Identities: principals})
	msptest.WantError(tb, err, "")
	return policy
}

func by(principal int32) *common.SignaturePolicy {
	return &common.SignaturePolicy{Type: &common.SignaturePolicy_SignedBy{SignedBy: principal}}
}

func role(mspID string, role mspproto.MSPRole_MSPRoleType) *mspproto.MSPPrincipal {
	return &mspproto.MSPPrincipal{Principal: msptest.Marshal(&mspproto.MSPRole{MspIdentifier: mspID, Role: role})}
}

func sign(tb testing.TB, signers ...*msptest.Signer) []msp.SignedData {
	tb.Helper()
	signed := make([]msp.SignedData, len(signers))
	for i, signer := range signers {
		signature, err := signer.Sign([]byte("message"))
		msptest.WantError(tb, err, "")
		signed[i] = msp.SignedData{Identity: signer.Serialize(), Message: []byte("message"), Signature: signature}
	}
	return signed
}
