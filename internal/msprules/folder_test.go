package msprules

import (
	"bytes"
	"slices"
	"testing"

	mspproto "github.com/hyperledger/fabric-protos-go-apiv2/msp"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/internal/msptest"
	"github.com/rcanopus/rcanopus/internal/pki"
)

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
	usual := msptest.Files{
		"cacerts/a.pem": root.PEM(), "cacerts/bundle.pem": slices.Concat(root.PEM(), second.PEM()), "intermediatecerts/ca.pem": ca.PEM(),
		"tlscacerts/ca.pem": tlsRoot.PEM(), "tlsintermediatecerts/ca.pem": tlsCA.PEM(),
		"admincerts/admin.pem": admin.PEM(), "crls/crl.pem": crl, "config.yaml": []byte(unitsYAML), "keystore/priv_sk": msptest.PKCS8(t, admin),
	}
	got, err := LoadConfig(usual.Write(t, nil), "A")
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

	for want, changes := range map[string]msptest.Files{
		"root CA there":                   {"cacerts/a.pem": nil, "cacerts/bundle.pem": nil},
		`crl.pem" has a PEM block`:        {"crls/crl.pem": crl[:100]},
		`config.yaml", line 1`:            {"config.yaml": []byte("NodeOUs: [")},
		"save the file as UTF-8":          {"config.yaml": {'#', 0xe9}},
		`line 2: OU "sales": cannot read`: {"intermediatecerts/ca.pem": nil},
		"no PEM certificate found":        {"intermediatecerts/ca.pem": []byte("junk")},
		"larger than":                     {"cacerts/huge": make([]byte, pki.MaxFileBytes+1)},
	} {
		_, err := LoadConfig(usual.Write(t, changes), "A")
		msptest.WantError(t, err, want)
	}
}

func FuzzLoadConfig(f *testing.F) {
	root := msptest.NewCA("root")
	f.Add(root.PEM(), []byte(unitsYAML))
	f.Add(root.PEM()[:90], []byte("OrganizationalUnitIdentifiers: [null]"))
	f.Fuzz(func(t *testing.T, certificate, units []byte) {
		if bytes.Contains(units, []byte("..")) {
			t.Skip("it may name a file outside the test's folder")
		}
		dir := msptest.Files{"cacerts/ca.pem": certificate, "intermediatecerts/ca.pem": certificate, "config.yaml": units}.Write(t, nil)
		if config, err := LoadConfig(dir, "A"); err == nil && len(config.RootCerts) == 0 {
			t.Error("a config has no root")
		}
	})
}
