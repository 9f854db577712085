package channels

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"

	"github.com/rcanopus/rcanopus/internal/configname"
	"github.com/rcanopus/rcanopus/internal/datadir"
	"github.com/rcanopus/rcanopus/internal/vfs"
)

const formatVersion = "1"

// The files that record an unfinished operation. A join's holds its block, and stays until the ledger has that.
const (
	joinIntent   = "join"
	removeIntent = "remove"
)

// Store is the locked data folder. It writes only under LOCATION/rcanopus, a
// name that a stock orderer does not use:
//
//	lock, format
//	ledgers/CHANNEL/
//	pending/CHANNEL/{join,remove,discarded/}
//	consensus/
//	migrations/CHANNEL/ (see package datadir)
type Store struct {
	disk           vfs.FS
	layout         datadir.Dir
	location, root string
	lock           io.Closer
}

// OpenStore makes or opens the data folder under location, and locks it.
// It refuses a location with a stock ledger that was not migrated.
func OpenStore(disk vfs.FS, location string) (*Store, error) {
	layout := datadir.Dir{Disk: disk, Location: location}
	if err := layout.CheckStock(); err != nil {
		return nil, err
	}
	s := &Store{disk: disk, layout: layout, location: location, root: layout.Root()}
	if err := disk.MkdirAll(s.root); err != nil {
		return nil, fmt.Errorf("%w; name a folder that this user can write to", err)
	}
	var err error
	if s.lock, err = disk.Lock(filepath.Join(s.root, "lock")); err != nil {
		return nil, err
	}
	if err := s.prepare(); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

func (s *Store) prepare() error {
	path := filepath.Join(s.root, "format")
	format, err := vfs.ReadFile(s.disk, path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		err = vfs.WriteFileAtomic(s.disk, path, []byte(formatVersion+"\n"))
	case err == nil && strings.TrimSpace(string(format)) != formatVersion:
		err = fmt.Errorf("%q names format %.20q and this release reads format %s; run the release that wrote the folder", path, format, formatVersion)
	}
	if err != nil {
		return err
	}
	return errors.Join(s.disk.MkdirAll(s.ledgerDir("")), s.disk.MkdirAll(s.pendingDir("")), s.disk.MkdirAll(s.ConsenterDir()))
}

// ConsenterDir returns the consenter's own folder.
func (s *Store) ConsenterDir() string { return s.layout.Consensus("") }

// Close releases the lock.
func (s *Store) Close() error { return s.lock.Close() }

func (s *Store) ledgerDir(channel string) string  { return s.layout.Ledger(channel) }
func (s *Store) pendingDir(channel string) string { return filepath.Join(s.root, "pending", channel) }
func (s *Store) stockDir() string                 { return filepath.Join(s.location, "chains") }

// channelsIn returns the names in a folder that can be a channel's. The folder may be absent.
func (s *Store) channelsIn(dir string) ([]string, error) {
	names, err := s.disk.List(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return slices.DeleteFunc(names, func(name string) bool { return configname.CheckChannel(name) != nil }), err
}

func (s *Store) writeIntent(channel, intent string, data []byte) error {
	if err := s.disk.MkdirAll(s.pendingDir(channel)); err != nil {
		return err
	}
	return vfs.WriteFileAtomic(s.disk, filepath.Join(s.pendingDir(channel), intent), data)
}

func (s *Store) readIntent(channel, intent string) (data []byte, found bool, err error) {
	data, err = vfs.ReadFile(s.disk, filepath.Join(s.pendingDir(channel), intent))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, false, nil
	}
	return data, err == nil, err
}

func (s *Store) dropIntent(channel, intent string) error {
	if err := s.removeDurably(filepath.Join(s.pendingDir(channel), intent)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// clearIntents drops a join's record first: left alone, it would undo a removal.
func (s *Store) clearIntents(channel string) error {
	if err := s.dropIntent(channel, joinIntent); err != nil {
		return err
	}
	return s.removeDurably(s.pendingDir(channel))
}

// discardLedger deletes the ledger of an unfinished join, if it has one. It moves it first, so that a crash leaves all of it or none.
func (s *Store) discardLedger(channel string) error {
	aside := filepath.Join(s.pendingDir(channel), "discarded")
	if err := s.removeDurably(aside); err != nil {
		return err
	}
	if err := s.disk.Rename(s.ledgerDir(channel), aside); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := s.disk.SyncDir(s.ledgerDir("")); err != nil {
		return err
	}
	return s.removeDurably(aside)
}

func (s *Store) removeDurably(path string) error {
	if err := s.disk.RemoveAll(path); err != nil {
		return err
	}
	return s.disk.SyncDir(filepath.Dir(path))
}
