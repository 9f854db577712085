package node

import (
	"bytes"
	"encoding/hex"
	"testing"

	"github.com/rcanopus/rcanopus/internal/msptest"
	"github.com/rcanopus/rcanopus/internal/vfs"
	"github.com/rcanopus/rcanopus/internal/vfs/memfs"
)

func TestFolderBelongsToOneChain(t *testing.T) {
	disk, first, second := memfs.New(), bytes.Repeat([]byte{1}, 32), bytes.Repeat([]byte{2}, 32)
	for range 2 {
		if err := claimFolder(disk, "logs", first); err != nil {
			t.Fatal(err)
		}
	}
	disk = disk.Crash(nil)
	msptest.WantError(t, claimFolder(disk, "logs", second), hex.EncodeToString(first))
	if err := vfs.WriteFileAtomic(disk, "logs/genesis", append([]byte{genesisVersion + 1}, first...)); err != nil {
		t.Fatal(err)
	}
	msptest.WantError(t, claimFolder(disk, "logs", first), "later release")
}
