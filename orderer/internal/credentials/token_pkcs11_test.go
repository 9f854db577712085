//go:build pkcs11

package credentials

import (
	"crypto/ecdsa"
	"crypto/sha256"
	"encoding/hex"
	"os"
	"os/exec"
	"testing"

	"github.com/rcanopus/rcanopus/internal/msptest"
	"github.com/rcanopus/rcanopus/orderer/internal/localconfig"
)

func TestSignerInAToken(t *testing.T) {
	const library = "/usr/lib/softhsm/libsofthsm2.so"
	if _, err := os.Stat(library); err != nil {
		t.Skip("install Debian's package softhsm2 to run this test")
	}
	dir, holder := t.TempDir(), msptest.NewCA("root").Issue("node")
	t.Setenv("SOFTHSM2_CONF", write(t, dir+"/softhsm2.conf", []byte("directories.tokendir = "+t.TempDir()+"\n")))
	point, err := holder.Key.Public().(*ecdsa.PublicKey).Bytes()
	msptest.WantError(t, err, "")
	ski := sha256.Sum256(point)
	for _, arguments := range [][]string{
		{"--init-token", "--free", "--label", "orderer", "--so-pin", "9876", "--pin", "0123"},
		{"--import", write(t, dir+"/key", keyPEM(t, holder)), "--token", "orderer", "--label", "node", "--id", hex.EncodeToString(ski[:]), "--pin", "0123"},
	} {
		if output, err := exec.Command("softhsm2-util", arguments...).CombinedOutput(); err != nil {
			t.Fatalf("%v: %s", err, output)
		}
	}
	token := localconfig.PKCS11{Library: library, Label: "other", Pin: "0123", Hash: "SHA2", Security: 256}
	_, err = LoadSigner(signerConfig(t, holder, localconfig.BCCSP{Default: "PKCS11", PKCS11: token}))
	msptest.WantError(t, err, "check Library, Label and Pin")
	token.Label = "orderer"
	wantSigner(t, signerConfig(t, holder, localconfig.BCCSP{Default: "PKCS11", PKCS11: token}), holder)
}
