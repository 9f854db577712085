package ledger

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/syndtr/goleveldb/leveldb/storage"

	"github.com/rcanopus/rcanopus/internal/vfs"
)

// levelFS is goleveldb's storage over a vfs folder, with goleveldb's own file names.
type levelFS struct {
	fs  vfs.FS
	dir string
}

const currentName = "CURRENT"

// noLock is enough, as the ledger's lock covers the index.
type noLock struct{}

func (noLock) Unlock() {}

func (levelFS) Lock() (storage.Locker, error) { return noLock{}, nil }
func (levelFS) Log(string)                    {}
func (levelFS) Close() error                  { return nil }

func (s levelFS) path(fd storage.FileDesc) string { return filepath.Join(s.dir, fd.String()) }

func parseLevelName(name string) (storage.FileDesc, bool) {
	digits, _, _ := strings.Cut(strings.TrimPrefix(name, "MANIFEST-"), ".")
	number, err := strconv.ParseInt(digits, 10, 64)
	for _, kind := range []storage.FileType{storage.TypeManifest, storage.TypeJournal, storage.TypeTable, storage.TypeTemp} {
		if fd := (storage.FileDesc{Type: kind, Num: number}); err == nil && number >= 0 && fd.String() == name {
			return fd, true
		}
	}
	return storage.FileDesc{}, false
}

func (s levelFS) SetMeta(fd storage.FileDesc) error {
	return vfs.WriteFileAtomic(s.fs, filepath.Join(s.dir, currentName), []byte(fd.String()+"\n"))
}

func (s levelFS) GetMeta() (storage.FileDesc, error) {
	content, err := vfs.ReadFile(s.fs, filepath.Join(s.dir, currentName))
	if errors.Is(err, fs.ErrNotExist) {
		return storage.FileDesc{}, os.ErrNotExist
	}
	if err != nil {
		return storage.FileDesc{}, err
	}
	fd, ok := parseLevelName(string(bytes.TrimSpace(content)))
	if !ok || fd.Type != storage.TypeManifest {
		return storage.FileDesc{}, &storage.ErrCorrupted{Err: errors.New(currentName + " names no manifest")}
	}
	return fd, nil
}

func (s levelFS) List(kinds storage.FileType) ([]storage.FileDesc, error) {
	names, err := s.fs.List(s.dir)
	var fds []storage.FileDesc
	for _, name := range names {
		if fd, ok := parseLevelName(name); ok && fd.Type&kinds != 0 {
			fds = append(fds, fd)
		}
	}
	return fds, err
}

type levelReader struct {
	*io.SectionReader
	io.Closer
}

func (s levelFS) Open(fd storage.FileDesc) (storage.Reader, error) {
	file, err := s.fs.Open(s.path(fd))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, &storage.ErrCorrupted{Fd: fd, Err: errors.New("the file is missing")}
	}
	if err != nil {
		return nil, err
	}
	size, err := file.Size()
	if err != nil {
		_ = file.Close()
		return nil, err
	}
	return levelReader{io.NewSectionReader(file, 0, size), file}, nil
}

type levelWriter struct {
	io.Writer
	io.Closer
	file   vfs.File
	parent levelFS
}

// Sync covers the file's name too, since a manifest is about to refer to it.
func (w levelWriter) Sync() error {
	if err := w.file.Sync(); err != nil {
		return err
	}
	return w.parent.fs.SyncDir(w.parent.dir)
}

func (s levelFS) Create(fd storage.FileDesc) (storage.Writer, error) {
	file, err := s.fs.Create(s.path(fd))
	if err != nil {
		return nil, err
	}
	if err := file.Truncate(0); err != nil {
		_ = file.Close()
		return nil, err
	}
	return levelWriter{io.NewOffsetWriter(file, 0), file, file, s}, nil
}

func (s levelFS) Remove(fd storage.FileDesc) error { return s.fs.Remove(s.path(fd)) }

func (s levelFS) Rename(from, to storage.FileDesc) error {
	return s.fs.Rename(s.path(from), s.path(to))
}
