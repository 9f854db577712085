package vfs_test

import (
	"errors"
	"io"
	"io/fs"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"syscall"
	"testing"

	"github.com/rcanopus/rcanopus/internal/vfs"
	"github.com/rcanopus/rcanopus/internal/vfs/memfs"
)

func want(t *testing.T, got, wanted error) {
	t.Helper()
	if !errors.Is(got, wanted) {
		t.Fatalf("got the error %v, want %v", got, wanted)
	}
}

func errorOf[T any](_ T, err error) error { return err }

func wantContent(t *testing.T, disk vfs.FS, path, content string) {
	t.Helper()
	if got, err := vfs.ReadFile(disk, path); err != nil || string(got) != content {
		t.Fatalf("%s holds %q (%v), want %q", path, got, err, content)
	}
}

// onBoth holds the disk in memory to what the real one does.
func onBoth(t *testing.T, test func(t *testing.T, disk vfs.FS, at func(string) string)) {
	for name, disk := range map[string]vfs.FS{"os": vfs.OS, "memfs": memfs.New()} {
		t.Run(name, func(t *testing.T) {
			root := t.TempDir()
			want(t, disk.MkdirAll(root), nil)
			test(t, disk, func(name string) string { return filepath.Join(root, name) })
		})
	}
}

func TestFiles(t *testing.T) {
	onBoth(t, func(t *testing.T, disk vfs.FS, at func(string) string) {
		want(t, errorOf(disk.Open(at("f"))), fs.ErrNotExist)
		want(t, errorOf(disk.Create(at("none/f"))), fs.ErrNotExist)
		want(t, vfs.WriteFileAtomic(disk, at("f"), []byte("abcdef")), nil)
		file, err := disk.Create(at("f"))
		want(t, err, nil)
		want(t, errors.Join(file.Truncate(2), errorOf(file.WriteAt([]byte("z"), 4)), file.Truncate(6), file.Sync()), nil)
		wantContent(t, disk, at("f"), "ab\x00\x00z\x00")

		reader, err := disk.Open(at("f"))
		want(t, err, nil)
		defer reader.Close()
		want(t, errorOf(reader.WriteAt([]byte("x"), 0)), syscall.EBADF)
		want(t, disk.Remove(at("f")), nil)
		if n, err := reader.ReadAt(make([]byte, 4), 4); n != 2 || !errors.Is(err, io.EOF) {
			t.Errorf("a read past the end of a removed file gave %d, %v", n, err)
		}
		want(t, file.Close(), nil)
		want(t, file.Sync(), fs.ErrClosed)
	})
}

func TestFolders(t *testing.T) {
	onBoth(t, func(t *testing.T, disk vfs.FS, at func(string) string) {
		want(t, errors.Join(disk.MkdirAll(at("a/z/deep")), disk.MkdirAll(at("a")), vfs.WriteFileAtomic(disk, at("a/b"), []byte("x"))), nil)
		want(t, disk.MkdirAll(at("a/b/c")), syscall.ENOTDIR)
		want(t, errorOf(disk.Create(at("a"))), syscall.EISDIR)
		want(t, disk.Remove(at("a")), syscall.ENOTEMPTY)
		want(t, disk.Rename(at("a/b"), at("a/z")), fs.ErrExist)
		want(t, disk.Rename(at("a"), at("a/z/in")), syscall.EINVAL)
		want(t, disk.Rename(at("a"), at("moved")), nil)
		if names, err := disk.List(at("moved")); !slices.Equal(names, []string{"b", "z"}) {
			t.Errorf("List gave %q, %v", names, err)
		}
		want(t, errors.Join(disk.RemoveAll(at("moved")), disk.RemoveAll(at("moved/z"))), nil)
		for _, err := range []error{errorOf(disk.List(at("moved"))), disk.SyncDir(at("moved")), disk.Remove(at("a")), disk.Rename(at("a"), at("b"))} {
			want(t, err, fs.ErrNotExist)
		}
	})
}

func TestLock(t *testing.T) {
	onBoth(t, func(t *testing.T, disk vfs.FS, at func(string) string) {
		for range 2 {
			lock, err := disk.Lock(at("lock"))
			want(t, err, nil)
			want(t, errorOf(disk.Lock(at("lock"))), vfs.ErrLocked)
			want(t, lock.Close(), nil)
		}
	})
}

func TestWriteFileAtomicKeepsOldOrNew(t *testing.T) {
	for seed := range uint64(20) {
		disk := memfs.New()
		want(t, vfs.WriteFileAtomic(disk, "f.tmp", []byte("a long leftover")), nil)
		want(t, vfs.WriteFileAtomic(disk, "f", []byte("old")), nil)
		disk.SetFull(true)
		want(t, vfs.WriteFileAtomic(disk, "f", []byte("new")), syscall.ENOSPC)
		wantContent(t, disk.Crash(rand.New(rand.NewPCG(seed, 0))), "f", "old")
	}
}
