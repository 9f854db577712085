package msp

import (
	"bytes"
	"crypto/ed25519"
	"testing"

	"github.com/rcanopus/rcanopus/internal/msptest"
	"github.com/rcanopus/rcanopus/internal/pki"
)

func TestSignAndVerify(t *testing.T) {
	root, message := msptest.NewCA("root"), []byte("message")
	for _, user := range []*msptest.Certificate{root.Issue("P-256"), root.Issue("P-384", msptest.P384), root.Issue("Ed25519", msptest.Ed25519)} {
		signer, err := NewSigner("A", append(user.PEM(), root.PEM()...), user.Key)
		msptest.WantError(t, err, "")
		if !bytes.Equal(signer.Serialize(), user.As("A").Serialize()) {
			t.Error("the identity is not the first certificate alone")
		}
		key, err := PublicKey(signer.Serialize())
		msptest.WantError(t, err, "")
		for range 20 { // half of all ECDSA signatures start with a high S
			signature, err := signer.Sign(message)
			msptest.WantError(t, err, "")
			msptest.WantError(t, Verify(key, message, signature), "")
			msptest.WantError(t, pki.VerifyAsPeer(key, false, message, signature), "")
			msptest.WantError(t, Verify(key, message[1:], signature), "does not match")
			msptest.WantError(t, Verify(key, message, append(signature, 0)), "does not match")
		}
	}
}

func TestVerifyRefuses(t *testing.T) {
	user := msptest.NewCA("root").Issue("user")
	high := sign(t, &msptest.Signer{Certificate: user, HighS: true})
	msptest.WantError(t, Verify(user.Key.Public(), high.Message, high.Signature), "high S")
	msptest.WantError(t, Verify(user.Key.Public(), nil, nil), "missing")
	msptest.WantError(t, Verify(user.Key.Public(), nil, []byte("junk")), "DER")
	msptest.WantError(t, Verify(ed25519.PublicKey{1}, nil, nil), "does not match")
	msptest.WantError(t, Verify(nil, nil, nil), "cannot sign")
}

func TestNewSignerRefuses(t *testing.T) {
	root := msptest.NewCA("root")
	user, rsa := root.Issue("user"), root.Issue("rsa", msptest.RSA)
	refusal := func(_ *Signer, err error) error { return err }
	msptest.WantError(t, refusal(NewSigner("", user.PEM(), user.Key)), "MSP ID is empty")
	msptest.WantError(t, refusal(NewSigner("A", user.X509.Raw, user.Key)), "no PEM")
	msptest.WantError(t, refusal(NewSigner("A", user.PEM(), root.Key)), "does not belong")
	msptest.WantError(t, refusal(NewSigner("A", user.PEM(), nil)), "does not belong")
	msptest.WantError(t, refusal(NewSigner("A", rsa.PEM(), rsa.Key)), "cannot sign")
}

// FuzzVerify shows that nobody can turn a signature into a second one.
func FuzzVerify(f *testing.F) {
	user := msptest.NewCA("root").Issue("user")
	good := sign(f, user.As("A"))
	f.Add(uint8(0), []byte{})
	f.Add(uint8(len(good.Signature)), []byte{0})
	f.Fuzz(func(t *testing.T, keep uint8, tail []byte) {
		signature := append(bytes.Clone(good.Signature[:min(int(keep), len(good.Signature))]), tail...)
		if err := Verify(user.Key.Public(), good.Message, signature); (err == nil) != bytes.Equal(signature, good.Signature) {
			t.Errorf("signature %x: %v", signature, err)
		}
	})
}

func sign(tb testing.TB, signer *msptest.Signer) SignedData {
	tb.Helper()
	signature, err := signer.Sign([]byte("message"))
	msptest.WantError(tb, err, "")
	return SignedData{signer.Serialize(), []byte("message"), signature}
}
