package memfs

import (
	"bytes"
	"errors"
	"io/fs"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/rcanopus/rcanopus/internal/vfs"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// withFile returns a disk whose file "f" durably holds content.
func withFile(t *testing.T, content string) (*FS, vfs.File) {
	disk := New()
	if err := vfs.WriteFileAtomic(disk, "f", []byte(content)); err != nil {
		t.Fatal(err)
	}
	return disk, must(disk.Create("f"))
}

// outcomes describes the disks that many crashes leave, without repeats.
func outcomes(disk *FS, describe func(*FS) string) []string {
	seen := map[string]bool{}
	for seed := range uint64(300) {
		seen[describe(disk.Crash(rand.New(rand.NewPCG(seed, 0))))] = true
	}
	return slices.Sorted(maps.Keys(seen))
}

func content(disk *FS) string { return string(must(vfs.ReadFile(disk, "f"))) }

func TestCrashWithoutLuckKeepsOnlyWhatWasSynced(t *testing.T) {
	disk, file := withFile(t, "synced")
	must(disk.Lock("f"))
	must(file.WriteAt([]byte("XXXXXXXX"), 3))
	if err := errors.Join(file.Truncate(1), must(disk.Create("unnamed")).Sync()); err != nil {
		t.Fatal(err)
	}
	found := disk.Crash(nil)
	if _, err := found.Open("unnamed"); content(found) != "synced" || !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("found %q, and %v for a name that was not synced", content(found), err)
	}
	if _, err := found.Lock("f"); err != nil || !errors.Is(file.Sync(), syscall.EIO) {
		t.Errorf("the old process lives on: %v", err)
	}
}

func TestCrashLosesKeepsTearsAndReordersWrites(t *testing.T) {
	disk, file := withFile(t, "old")
	written := bytes.Repeat([]byte("n"), 3*sectorBytes)
	must(file.WriteAt(written, 3))
	got := outcomes(disk, func(found *FS) string {
		added, ok := strings.CutPrefix(content(found), "old")
		switch {
		case !ok || len(added) > len(written) || strings.Trim(added, "n\x00") != "":
			return "wrong"
		case added == "":
			return "lost"
		case added == string(written):
			return "kept"
		case strings.Contains(added, "\x00n"):
			return "reordered"
		}
		return "torn"
	})
	if want := []string{"kept", "lost", "reordered", "torn"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestRenameIsAtomicInACrash(t *testing.T) {
	disk, _ := withFile(t, "x")
	if err := disk.Rename("f", "g"); err != nil {
		t.Fatal(err)
	}
	got := outcomes(disk, func(found *FS) string { return strings.Join(must(found.List("/")), "+") })
	if !slices.Equal(got, []string{"f", "g"}) {
		t.Errorf("got %q", got)
	}
}

func TestSeedGivesTheSameDisk(t *testing.T) {
	disk, file := withFile(t, "")
	must(file.WriteAt(bytes.Repeat([]byte("n"), 5000), 0))
	if first, again := outcomes(disk, content), outcomes(disk, content); !slices.Equal(first, again) {
		t.Error("the same seeds gave other disks")
	}
}

func TestFullAndFailingDisk(t *testing.T) {
	disk, file := withFile(t, "abcd")
	disk.SetFull(true)
	must(file.WriteAt([]byte("A"), 0))
	n, writeErr := file.WriteAt([]byte("efgh"), 4)
	_, createErr := disk.Create("g")
	for _, err := range []error{writeErr, createErr, disk.MkdirAll("d")} {
		if !errors.Is(err, syscall.ENOSPC) {
			t.Errorf("a full disk gave %v", err)
		}
	}
	disk.SetFailing(true)
	if _, err := file.ReadAt(make([]byte, 1), 0); !errors.Is(err, syscall.EIO) {
		t.Errorf("a failing disk gave %v", err)
	}
	disk.SetFailing(false)
	if n != 2 || content(disk) != "Abcdef" || disk.Usage("/") != 6 {
		t.Errorf("wrote %d bytes, and the disk holds %q in %d", n, content(disk), disk.Usage("/"))
	}
}

func TestSyncDelay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		disk, file := withFile(t, "")
		disk.SetSyncDelay(time.Second)
		start := time.Now()
		if err := errors.Join(file.Sync(), disk.SyncDir("/")); err != nil || time.Since(start) != 2*time.Second {
			t.Errorf("two syncs took %v of fake time: %v", time.Since(start), err)
		}
	})
}

func TestImageHoldsWhatWasSyncedAndSharesNothing(t *testing.T) {
	disk, file := withFile(t, "synced")
	must(file.WriteAt([]byte("S"), 0))
	image := disk.Image()
	must(file.WriteAt([]byte("D"), 5))
	must(0, file.Sync())
	if live, kept := content(disk), content(image); live != "SynceD" || kept != "synced" {
		t.Errorf("the disk holds %q, and its earlier image %q", live, kept)
	}
}
