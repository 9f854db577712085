package msptest

import (
	"crypto/x509"
	"encoding/pem"
	"maps"
	"os"
	"path/filepath"
	"testing"
)

// Files maps a path to its content; nil leaves the file out.
type Files map[string][]byte

// Write returns a temporary folder with the files, and with changes made to them.
func (f Files) Write(tb testing.TB, changes Files) string {
	tb.Helper()
	dir, all := tb.TempDir(), maps.Clone(f)
	maps.Copy(all, changes)
	for name, content := range all {
		if path := filepath.Join(dir, name); content != nil {
			WantError(tb, os.MkdirAll(filepath.Dir(path), 0o700), "")
			WantError(tb, os.WriteFile(path, content, 0o600), "")
		}
	}
	return dir
}

// PKCS8 returns a certificate's key as PEM.
func PKCS8(tb testing.TB, c *Certificate) []byte {
	der, err := x509.MarshalPKCS8PrivateKey(c.Key)
	WantError(tb, err, "")
	return PEM("PRIVATE KEY", der)
}

// PEM returns one PEM block.
func PEM(label string, der []byte) []byte {
	return pem.EncodeToMemory(&pem.Block{Type: label, Bytes: der})
}
