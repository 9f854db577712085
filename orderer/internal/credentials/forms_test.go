package credentials

import (
	"crypto/ecdsa"
	"crypto/rsa"
	"crypto/x509"
	"encoding/binary"
	"encoding/pem"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/rcanopus/rcanopus/internal/msptest"
	"github.com/rcanopus/rcanopus/orderer/internal/localconfig"
)

func asUTF16(order binary.AppendByteOrder, text string) string {
	var raw []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		raw = order.AppendUint16(raw, unit)
	}
	return string(raw)
}

func withCRLF(text string) string { return strings.ReplaceAll(text, "\n", "\r\n") }

var waysToSave = map[string]func(string) string{
	"plain":             func(text string) string { return text },
	"byte-order mark":   func(text string) string { return "\uFEFF" + text },
	"CRLF":              withCRLF,
	"UTF-16":            func(text string) string { return asUTF16(binary.LittleEndian, "\uFEFF"+withCRLF(text)) },
	"UTF-16 big-endian": func(text string) string { return asUTF16(binary.BigEndian, "\uFEFF"+text) },
	"UTF-16 unmarked":   func(text string) string { return asUTF16(binary.LittleEndian, text) },
	"text around":       func(text string) string { return "Bag Attributes\n    friendlyName: nœud\n" + text + "\nThat is all." },
	"no last line end":  strings.TrimSpace,
}

func TestEveryFormOfEveryFileIsRead(t *testing.T) {
	ca := msptest.NewCA("root", msptest.RSA)
	holder, rsaHolder := ca.Issue("node"), ca.Issue("node", msptest.RSA)
	der, err := x509.MarshalECPrivateKey(holder.Key.(*ecdsa.PrivateKey))
	msptest.WantError(t, err, "")
	sec1 := slices.Concat(
		pem.EncodeToMemory(&pem.Block{Type: "EC PARAMETERS", Bytes: []byte{6, 8, 42, 134, 72, 206, 61, 3, 1, 7}}),
		pem.EncodeToMemory(&pem.Block{Type: "EC PRIVATE KEY", Bytes: der}))
	pkcs1 := pem.EncodeToMemory(&pem.Block{Type: "RSA PRIVATE KEY", Bytes: x509.MarshalPKCS1PrivateKey(rsaHolder.Key.(*rsa.PrivateKey))})
	for way, save := range waysToSave {
		for form, key := range map[string][]byte{"PKCS#8": keyPEM(t, holder), "SEC1": sec1, "PKCS#1": pkcs1} {
			t.Run(way+", "+form, func(t *testing.T) {
				owner := holder
				if form == "PKCS#1" {
					owner = rsaHolder
				}
				config := signerConfig(t, owner, localconfig.BCCSP{Default: "SW"})
				dir := config.General.LocalMSPDir
				certificateFile := write(t, dir+"/signcerts/cert.pem", []byte(save(string(owner.PEM())+string(ca.PEM()))))
				pair, err := LoadKeyPair(certificateFile, write(t, dir+"/keystore/key", []byte(save(string(key)))))
				msptest.WantError(t, err, "")
				if current := pair.Current(); !current.Leaf.Equal(owner.X509) || len(current.Certificate) != 2 {
					t.Errorf("the pair has %d certificates, or another leaf", len(current.Certificate))
				}
				// RSA serves for TLS and for CAs, but signs nothing in Fabric.
				if owner == rsaHolder {
					return
				}
				wantSigner(t, config, owner)
				config.General.BCCSP.KeyStore = dir + "/keystore"
				wantSigner(t, config, owner)
			})
		}
	}
}
