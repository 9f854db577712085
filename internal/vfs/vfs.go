// Package vfs is the seam between stored data and the disk, so that tests can
// run the real code on a disk that loses unsynced writes, fills up or fails.
package vfs

import "io"

// FS is a file system. Errors match fs.ErrNotExist and syscall.ENOSPC as the
// operating system's do.
type FS interface {
	// Create opens a file for reading and writing, and makes it if it is missing.
	Create(path string) (File, error)
	// Open opens an existing file for reading.
	Open(path string) (File, error)
	// List returns the sorted names in a folder.
	List(dir string) ([]string, error)
	// MkdirAll makes a folder and its parents, durably.
	MkdirAll(dir string) error
	Rename(from, to string) error
	Remove(path string) error
	RemoveAll(dir string) error
	// SyncDir makes the creations, renames and removals in a folder durable.
	SyncDir(dir string) error
	// Lock takes an exclusive lock that ends with the process or with Close.
	Lock(path string) (io.Closer, error)
}

// File is an open file. Writes are durable only after Sync.
type File interface {
	io.ReaderAt
	io.WriterAt
	io.Closer
	Size() (int64, error)
	Truncate(size int64) error
	Sync() error
}
