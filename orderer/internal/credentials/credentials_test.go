package credentials

import (
	"bytes"
	"context"
	"crypto/x509"
	"encoding/pem"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hyperledger/fabric-lib-go/common/flogging"
	"github.com/hyperledger/fabric-lib-go/common/metrics/disabled"

	"github.com/rcanopus/rcanopus/internal/msptest"
	"github.com/rcanopus/rcanopus/msp"
	"github.com/rcanopus/rcanopus/orderer/internal/localconfig"
)

func keyPEM(tb testing.TB, holder *msptest.Certificate) []byte {
	der, err := x509.MarshalPKCS8PrivateKey(holder.Key)
	msptest.WantError(tb, err, "")
	return pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der})
}

func write(tb testing.TB, path string, content []byte) string {
	msptest.WantError(tb, os.MkdirAll(filepath.Dir(path), 0o700), "")
	msptest.WantError(tb, os.WriteFile(path, content, 0o600), "")
	return path
}

func TestKeyPairKeepsTheLastGoodOne(t *testing.T) {
	ca, dir := msptest.NewCA("root"), t.TempDir()
	old, renewed := ca.Issue("old"), ca.Issue("renewed")
	certificate, key := write(t, dir+"/crt", old.PEM()), write(t, dir+"/key", keyPEM(t, old))
	pair, err := LoadKeyPair(certificate, key)
	msptest.WantError(t, err, "")
	for _, step := range []struct {
		path    string
		content []byte
		want    string
	}{
		{certificate, renewed.PEM()[:100], "old"},
		{certificate, renewed.PEM(), "old"},
		{key, keyPEM(t, renewed), "renewed"},
		{key, nil, "renewed"},
	} {
		write(t, step.path, step.content)
		if got := pair.Current().Leaf.Subject.CommonName; got != step.want {
			t.Fatalf("got the %s certificate; want the %s one", got, step.want)
		}
	}
}

func TestReadCertificates(t *testing.T) {
	ca := msptest.NewCA("root")
	path := filepath.Join(t.TempDir(), "ca.crt")
	for text, want := range map[string]string{
		"\uFEFF" + strings.ReplaceAll(string(ca.PEM()), "\n", "\r\n"): "",
		"Subject: root\n" + string(keyPEM(t, ca)) + string(ca.PEM()):  "",
		string(ca.PEM()) + string(ca.PEM()[:200]):                     "cut short",
		string(keyPEM(t, ca)): "holds no certificate",
		string(ca.X509.Raw):   "cannot read",
	} {
		certificates, err := ReadCertificates(write(t, path, []byte(text)))
		if msptest.WantError(t, err, want); err == nil && (len(certificates) != 1 || !certificates[0].Equal(ca.X509)) {
			t.Fatalf("%q gave %d certificates, or another one", text, len(certificates))
		}
	}
}

func FuzzKeyPair(f *testing.F) {
	holder := msptest.NewCA("root")
	f.Add(holder.PEM(), keyPEM(f, holder))
	f.Add(slices.Concat(holder.PEM(), holder.PEM()[:90]), holder.PEM())
	dir := f.TempDir()
	f.Fuzz(func(t *testing.T, certificate, key []byte) {
		pair, err := LoadKeyPair(write(t, dir+"/crt", certificate), write(t, dir+"/key", key))
		if err != nil {
			msptest.WantError(t, err, dir)
		} else if current := pair.Current(); !bytes.Equal(current.Leaf.Raw, current.Certificate[0]) {
			t.Fatal("the leaf is not the certificate that is sent")
		}
	})
}

// signerConfig has an MSP folder with holder's certificate and no key.
func signerConfig(t *testing.T, holder *msptest.Certificate, bccsp localconfig.BCCSP) *localconfig.Config {
	dir := t.TempDir()
	write(t, dir+"/signcerts/cert.pem", holder.PEM())
	return &localconfig.Config{General: localconfig.General{LocalMSPDir: dir, LocalMSPID: "Org1MSP", BCCSP: bccsp}}
}

func wantSigner(t *testing.T, config *localconfig.Config, holder *msptest.Certificate) {
	t.Helper()
	signer, err := LoadSigner(config)
	msptest.WantError(t, err, "")
	// Half of all ECDSA signatures have a high S unless that is mended.
	for range 16 {
		signature, err := signer.Sign([]byte("message"))
		msptest.WantError(t, err, "")
		msptest.WantError(t, msp.Verify(holder.Key.Public(), []byte("message"), signature), "")
	}
}

func TestSignerFromAnotherKeyStore(t *testing.T) {
	ca := msptest.NewCA("root")
	for _, holder := range []*msptest.Certificate{ca.Issue("node"), ca.Issue("node", msptest.P384), ca.Issue("node", msptest.Ed25519)} {
		keys := filepath.Join(t.TempDir(), "keys")
		config := signerConfig(t, holder, localconfig.BCCSP{Default: "SW", KeyStore: keys})
		_, err := LoadSigner(config)
		msptest.WantError(t, err, "General.BCCSP.SW.FileKeyStore.KeyStore: ")
		write(t, keys+"/other_sk", keyPEM(t, ca))
		_, err = LoadSigner(config)
		msptest.WantError(t, err, "General.BCCSP.SW.FileKeyStore.KeyStore: ")
		write(t, keys+"/priv_sk", keyPEM(t, holder))
		wantSigner(t, config, holder)
	}
}

func TestExpiryIsAnnouncedDaily(t *testing.T) {
	var log bytes.Buffer
	defer flogging.SetWriter(flogging.SetWriter(&log))
	synctest.Test(t, func(t *testing.T) {
		const day = 24 * time.Hour
		certificate := &x509.Certificate{NotAfter: time.Now().Add(10 * day)}
		ctx, cancel := context.WithTimeout(t.Context(), 11*day+time.Hour)
		defer cancel()
		WatchExpiry(ctx, &disabled.Provider{}, 3*day, func() []Expiring { return []Expiring{Own("tls", certificate)} })
	})
	if ahead, after := strings.Count(log.String(), "tls certificate expires at"), strings.Count(log.String(), "tls certificate expired at"); ahead != 3 || after != 2 {
		t.Fatalf("want 3 warnings and then 2 errors; got:\n%s", &log)
	}
}
