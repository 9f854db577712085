package msp

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/x509"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"testing"

	mspproto "github.com/hyperledger/fabric-protos-go-apiv2/msp"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/internal/msptest"
)

// files maps a path to its content; nil leaves the file out.
type files map[string][]byte

func (f files) write(tb testing.TB, changes files) string {
	tb.Helper()
	dir, all := tb.TempDir(), maps.Clone(f)
	maps.Copy(all, changes)
	for name, content := range all {
		if path := filepath.Join(dir, name); content != nil {
			msptest.WantError(tb, os.MkdirAll(filepath.Dir(path), 0o700), "")
			msptest.WantError(tb, os.WriteFile(path, content, 0o600), "")
		}
	}
	return dir
}

func pkcs8(tb testing.TB, c *msptest.Certificate) []byte {
	der, err := x509.MarshalPKCS8PrivateKey(c.Key)
	msptest.WantError(tb, err, "")
	return pemOf("PRIVATE KEY", der)
}

func TestLoadSigner(t *testing.T) {
	const certificate, key = "signcerts/cert.pem", "keystore/priv_sk"
	root := msptest.NewCA("root")
	user, edwards := root.Issue("user"), root.Issue("user", msptest.Ed25519)
	sec1, err := x509.MarshalECPrivateKey(user.Key.(*ecdsa.PrivateKey))
	msptest.WantError(t, err, "")
	usual := files{certificate: user.PEM(), key: pkcs8(t, user)}
	for _, c := range []struct {
		name    string
		changes files
		want    string
	}{
		{"PKCS#8", nil, ""},
		{"SEC1 after its parameters", files{key: append(pemOf("EC PARAMETERS", []byte{6, 0}), pemOf("EC PRIVATE KEY", sec1)...)}, ""},
		{"SEC1 under the wrong label", files{key: pemOf("PRIVATE KEY", sec1)}, ""},
		{"Ed25519", files{certificate: edwards.PEM(), key: pkcs8(t, edwards)}, ""},
		{"an old key comes first", files{"keystore/a_sk": pkcs8(t, root)}, ""},
		{"stray files", files{"keystore/.DS_Store": {0, 0, 0, 1}, "signcerts/README": []byte("hello"), "signcerts/a/b": root.PEM()}, ""},
		{"saved on Windows", files{certificate: append([]byte("\uFEFF"), bytes.ReplaceAll(user.PEM(), []byte("\n"), []byte("\r\n"))...)}, ""},
		{"no certificate", files{certificate: nil}, `signcerts"; name an MSP folder`},
		{"DER certificate", files{certificate: user.X509.Raw}, "no PEM certificate in"},
		{"certificate cut short", files{certificate: user.PEM()[:200]}, `cert.pem" has a PEM block that is cut short`},
		{"damaged certificate", files{certificate: pemOf(certificateBlock, []byte("junk"))}, `signcerts": the certificate is damaged`},
		{"signcerts is a file", files{certificate: nil, "signcerts": user.PEM()}, "cannot list"},
		{"no key", files{key: nil}, "none of the 0 keys"},
		{"another key", files{key: pkcs8(t, root)}, "none of the 1 keys"},
		{"encrypted key", files{key: pemOf("ENCRYPTED PRIVATE KEY", []byte("secret"))}, "unencrypted"},
	} {
		t.Run(c.name, func(t *testing.T) {
			signer, err := LoadSigner(usual.write(t, c.changes), "A")
			msptest.WantError(t, err, c.want)
			if err != nil {
				return
			}
			signature, err := signer.Sign(nil)
			msptest.WantError(t, err, "")
			msptest.WantError(t, managerOf(t, Version30, msptest.Config("A", root)).Verify(SignedData{signer.Serialize(), nil, signature}), "")
		})
	}
}

func TestLoadSignerFollowsTheLinksOfAMountedSecret(t *testing.T) {
	user := msptest.NewCA("root").Issue("user")
	dir := files{"signcerts/..2026/file": user.PEM(), "keystore/..2026/file": pkcs8(t, user)}.write(t, nil)
	for _, folder := range []string{"signcerts", "keystore"} {
		msptest.WantError(t, os.Symlink("..2026", filepath.Join(dir, folder, "..data")), "")
		msptest.WantError(t, os.Symlink("..data/file", filepath.Join(dir, folder, "file")), "")
	}
	_, err := LoadSigner(dir, "A")
	msptest.WantError(t, err, "")
}

const unitsYAML = `OrganizationalUnitIdentifiers:
  - Certificate: intermediatecerts/ca.pem
    OrganizationalUnitIdentifier: sales
NodeOUs:
  Enable: true
  ClientOUIdentifier:
    Certificate: intermediatecerts\ca.pem
    OrganizationalUnitIdentifier: client
  AdminOUIdentifier:
    OrganizationalUnitIdentifier: admin
`

func TestLoadConfig(t *testing.T) {
	root, second, tlsRoot := msptest.NewCA("root"), msptest.NewCA("second"), msptest.NewCA("tls")
	ca, tlsCA := root.Issue("ca", msptest.AsCA), tlsRoot.Issue("tls ca", msptest.AsCA)
	admin, crl := ca.Issue("admin", msptest.OU("client", "sales")), ca.Revoke(ca.Issue("gone"))
	usual := files{
		"cacerts/a.pem": root.PEM(), "cacerts/bundle.pem": slices.Concat(root.PEM(), second.PEM()), "intermediatecerts/ca.pem": ca.PEM(),
		"tlscacerts/ca.pem": tlsRoot.PEM(), "tlsintermediatecerts/ca.pem": tlsCA.PEM(),
		"admincerts/admin.pem": admin.PEM(), "crls/crl.pem": crl, "config.yaml": []byte(unitsYAML), "keystore/priv_sk": pkcs8(t, admin),
	}
	got, err := LoadConfig(usual.write(t, nil), "A")
	msptest.WantError(t, err, "")
	want := &mspConfig{
		Name: "A", RootCerts: [][]byte{root.PEM(), second.PEM()}, IntermediateCerts: [][]byte{ca.PEM()},
		TlsRootCerts: [][]byte{tlsRoot.PEM()}, TlsIntermediateCerts: [][]byte{tlsCA.PEM()},
		Admins: [][]byte{admin.PEM()}, RevocationList: [][]byte{crl},
		CryptoConfig:                  &mspproto.FabricCryptoConfig{SignatureHashFamily: "SHA2", IdentityIdentifierHashFunction: "SHA256"},
		OrganizationalUnitIdentifiers: []*mspproto.FabricOUIdentifier{ca.Unit("sales")},
		FabricNodeOus: &mspproto.FabricNodeOUs{
			Enable: true, ClientOuIdentifier: ca.Unit("client"),
			AdminOuIdentifier: &mspproto.FabricOUIdentifier{OrganizationalUnitIdentifier: "admin"},
		},
	}
	if !proto.Equal(got, want) {
		t.Errorf("got %v\nwant %v", got, want)
	}
	msptest.WantError(t, managerOf(t, Version30, got).Validate(admin.As("A").Serialize()), "")

	for want, changes := range map[string]files{
		"root CA there":                   {"cacerts/a.pem": nil, "cacerts/bundle.pem": nil},
		`crl.pem" has a PEM block`:        {"crls/crl.pem": crl[:100]},
		`config.yaml", line 1`:            {"config.yaml": []byte("NodeOUs: [")},
		"save the file as UTF-8":          {"config.yaml": {'#', 0xe9}},
		`line 2: OU "sales": cannot read`: {"intermediatecerts/ca.pem": nil},
		"no PEM certificate found":        {"intermediatecerts/ca.pem": []byte("junk")},
		"larger than":                     {"cacerts/huge": make([]byte, maxFileBytes+1)},
	} {
		_, err := LoadConfig(usual.write(t, changes), "A")
		msptest.WantError(t, err, want)
	}
}

func FuzzFolder(f *testing.F) {
	root := msptest.NewCA("root")
	f.Add(root.PEM(), pkcs8(f, root), []byte(unitsYAML))
	f.Add(root.PEM()[:90], []byte{0xff, 0xfe}, []byte("OrganizationalUnitIdentifiers: [null]"))
	f.Fuzz(func(t *testing.T, certificate, key, units []byte) {
		if bytes.Contains(units, []byte("..")) {
			t.Skip("it may name a file outside the test's folder")
		}
		dir := files{
			"cacerts/ca.pem": certificate, "intermediatecerts/ca.pem": certificate, "signcerts/cert.pem": certificate,
			"keystore/key": key, "config.yaml": units,
		}.write(t, nil)
		if config, err := LoadConfig(dir, "A"); err == nil && len(config.RootCerts) == 0 {
			t.Error("a config has no root")
		}
		if signer, err := LoadSigner(dir, "A"); err == nil && !isKeyOf(signer.Certificate(), signer.key) {
			t.Error("a signer has another's key")
		}
	})
}
