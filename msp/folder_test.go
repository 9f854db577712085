package msp

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/x509"
	"os"
	"path/filepath"
	"testing"

	"github.com/rcanopus/rcanopus/internal/msptest"
	"github.com/rcanopus/rcanopus/internal/pki"
)

func TestLoadSigner(t *testing.T) {
	const certificate, key = "signcerts/cert.pem", "keystore/priv_sk"
	root := msptest.NewCA("root")
	user, edwards := root.Issue("user"), root.Issue("user", msptest.Ed25519)
	sec1, err := x509.MarshalECPrivateKey(user.Key.(*ecdsa.PrivateKey))
	msptest.WantError(t, err, "")
	usual := msptest.Files{certificate: user.PEM(), key: msptest.PKCS8(t, user)}
	for _, c := range []struct {
		name    string
		changes msptest.Files
		want    string
	}{
		{"PKCS#8", nil, ""},
		{"SEC1 after its parameters", msptest.Files{key: append(msptest.PEM("EC PARAMETERS", []byte{6, 0}), msptest.PEM("EC PRIVATE KEY", sec1)...)}, ""},
		{"SEC1 under the wrong label", msptest.Files{key: msptest.PEM("PRIVATE KEY", sec1)}, ""},
		{"Ed25519", msptest.Files{certificate: edwards.PEM(), key: msptest.PKCS8(t, edwards)}, ""},
		{"an old key comes first", msptest.Files{"keystore/a_sk": msptest.PKCS8(t, root)}, ""},
		{"stray files", msptest.Files{"keystore/.DS_Store": {0, 0, 0, 1}, "signcerts/README": []byte("hello"), "signcerts/a/b": root.PEM()}, ""},
		{"saved on Windows", msptest.Files{certificate: append([]byte("\uFEFF"), bytes.ReplaceAll(user.PEM(), []byte("\n"), []byte("\r\n"))...)}, ""},
		{"no certificate", msptest.Files{certificate: nil}, `signcerts"; name an MSP folder`},
		{"DER certificate", msptest.Files{certificate: user.X509.Raw}, "no PEM certificate in"},
		{"certificate cut short", msptest.Files{certificate: user.PEM()[:200]}, `cert.pem" has a PEM block that is cut short`},
		{"damaged certificate", msptest.Files{certificate: msptest.PEM(pki.CertificateBlock, []byte("junk"))}, `signcerts": the certificate is damaged`},
		{"signcerts is a file", msptest.Files{certificate: nil, "signcerts": user.PEM()}, "cannot list"},
		{"no key", msptest.Files{key: nil}, "none of the 0 keys"},
		{"another key", msptest.Files{key: msptest.PKCS8(t, root)}, "none of the 1 keys"},
		{"encrypted key", msptest.Files{key: msptest.PEM("ENCRYPTED PRIVATE KEY", []byte("secret"))}, "unencrypted"},
	} {
		t.Run(c.name, func(t *testing.T) {
			signer, err := LoadSigner(usual.Write(t, c.changes), "A")
			msptest.WantError(t, err, c.want)
			if err != nil {
				return
			}
			signature, err := signer.Sign(nil)
			msptest.WantError(t, err, "")
			msptest.WantError(t, Verify(signer.Certificate().PublicKey, nil, signature), "")
		})
	}
}

func TestLoadSignerFollowsTheLinksOfAMountedSecret(t *testing.T) {
	user := msptest.NewCA("root").Issue("user")
	dir := msptest.Files{"signcerts/..2026/file": user.PEM(), "keystore/..2026/file": msptest.PKCS8(t, user)}.Write(t, nil)
	for _, folder := range []string{"signcerts", "keystore"} {
		msptest.WantError(t, os.Symlink("..2026", filepath.Join(dir, folder, "..data")), "")
		msptest.WantError(t, os.Symlink("..data/file", filepath.Join(dir, folder, "file")), "")
	}
	_, err := LoadSigner(dir, "A")
	msptest.WantError(t, err, "")
}

func FuzzLoadSigner(f *testing.F) {
	root := msptest.NewCA("root")
	f.Add(root.PEM(), msptest.PKCS8(f, root))
	f.Add(root.PEM()[:90], []byte{0xff, 0xfe})
	f.Fuzz(func(t *testing.T, certificate, key []byte) {
		dir := msptest.Files{"signcerts/cert.pem": certificate, "keystore/key": key}.Write(t, nil)
		if signer, err := LoadSigner(dir, "A"); err == nil && !isKeyOf(signer.Certificate(), signer.key) {
			t.Error("a signer has another's key")
		}
	})
}
