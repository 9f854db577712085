package vfs

import (
	"errors"
	"io"
	"path/filepath"
)

// ErrLocked is what Lock's error matches when the lock is taken.
var ErrLocked = errors.New("another process holds the lock; stop that process, or give this one a folder of its own")

// ReadFile returns the whole of a file.
func ReadFile(fs FS, path string) ([]byte, error) {
	file, err := fs.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	size, err := file.Size()
	if err != nil {
		return nil, err
	}
	data := make([]byte, size)
	if _, err := io.ReadFull(io.NewSectionReader(file, 0, size), data); err != nil {
		return nil, err
	}
	return data, nil
}

// WriteFileAtomic durably replaces a file: after a crash it holds the old data
// or the new. A crash may leave path + ".tmp" behind, which the next call reuses.
func WriteFileAtomic(fs FS, path string, data []byte) error {
	temporary := path + ".tmp"
	err := writeSynced(fs, temporary, data)
	if err == nil {
		err = fs.Rename(temporary, path)
	}
	if err != nil {
		_ = fs.Remove(temporary) // Only to give the space back.
		return err
	}
	return fs.SyncDir(filepath.Dir(path))
}

func writeSynced(fs FS, path string, data []byte) error {
	file, err := fs.Create(path)
	if err != nil {
		return err
	}
	if err = file.Truncate(0); err == nil {
		_, err = file.WriteAt(data, 0)
	}
	if err == nil {
		err = file.Sync()
	}
	return errors.Join(err, file.Close())
}
