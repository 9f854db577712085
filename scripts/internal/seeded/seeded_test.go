package seeded

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestAnotherRuntimeIsRefusedByName(t *testing.T) {
	root := t.TempDir()
	file := filepath.Join(root, "src", edits[0].File)
	if err := os.MkdirAll(filepath.Dir(file), 0o700); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(file, []byte("package runtime\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	_, err := edited(root, "go9.9")
	for _, want := range []string{"go9.9", edits[0].File, edits[0].Old} {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("the error does not name %q: %v", want, err)
		}
	}
}
