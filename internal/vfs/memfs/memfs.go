// Package memfs is a disk in memory that can lose power, fill up, fail and be slow.
//
// It keeps only what vfs promises: a write is safe after its file's Sync, and a
// name after its folder's SyncDir. It starts no goroutine, and works under
// testing/synctest. Relative paths start at the root.
package memfs

import (
	"errors"
	"io"
	"io/fs"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/rcanopus/rcanopus/internal/vfs"
)

// FS is a vfs.FS. It is safe for concurrent use.
type FS struct {
	mu                     sync.Mutex
	root                   *node
	full, failing, crashed bool
	syncDelay              time.Duration
}

// node is a folder if it has entries, or else a file.
type node struct {
	entries, durableEntries map[string]*node
	unsyncedNames           []nameChange

	data           []byte
	unsyncedWrites []write
	locked         bool
}

// nameChange is one atomic change to a folder. Either name may be empty.
type nameChange struct {
	removed, added string
	node           *node
}

func (c nameChange) applyTo(entries map[string]*node) {
	delete(entries, c.removed)
	if c.added != "" {
		entries[c.added] = c.node
	}
}

func newFolder() *node {
	return &node{entries: map[string]*node{}, durableEntries: map[string]*node{}}
}

func (n *node) isFolder() bool { return n.entries != nil }

func (n *node) change(c nameChange) {
	c.applyTo(n.entries)
	n.unsyncedNames = append(n.unsyncedNames, c)
}

func (n *node) syncNames() {
	for _, c := range n.unsyncedNames {
		c.applyTo(n.durableEntries)
	}
	n.unsyncedNames = nil
}

// New returns an empty disk.
func New() *FS { return &FS{root: newFolder()} }

// SetFull makes whatever needs more space fail with ENOSPC. A write may land in part.
func (m *FS) SetFull(full bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.full = full
}

// SetFailing makes every operation, reads too, fail with EIO.
func (m *FS) SetFailing(failing bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.failing = failing
}

// SetSyncDelay makes Sync and SyncDir take that long. Under synctest, time stands
// still while a goroutine waits for a sync.Mutex, so hold no contended one across them.
func (m *FS) SetSyncDelay(delay time.Duration) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.syncDelay = delay
}

// Usage returns the bytes in the files at and below dir.
func (m *FS) Usage(dir string) int64 {
	m.mu.Lock()
	defer m.mu.Unlock()
	n, err := m.find(split(dir))
	if err != nil {
		return 0
	}
	return n.usage()
}

func (n *node) usage() int64 {
	total := int64(len(n.data))
	for _, child := range n.entries {
		total += child.usage()
	}
	return total
}

// do runs one operation on a working disk, and gives its error the OS's form.
func (m *FS) do(op, path string, run func() error) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	var err error = syscall.EIO
	if !m.failing && !m.crashed {
		err = run()
	}
	if err != nil {
		return &fs.PathError{Op: op, Path: path, Err: err}
	}
	return nil
}

func (m *FS) waitForSync() {
	m.mu.Lock()
	delay := m.syncDelay
	m.mu.Unlock()
	time.Sleep(delay)
}

func split(path string) []string {
	return strings.FieldsFunc(filepath.Clean("/"+path), func(r rune) bool { return r == '/' })
}

func (m *FS) find(names []string) (*node, error) {
	n := m.root
	for _, name := range names {
		if !n.isFolder() {
			return nil, syscall.ENOTDIR
		}
		if n = n.entries[name]; n == nil {
			return nil, syscall.ENOENT
		}
	}
	return n, nil
}

func (m *FS) findFolder(names []string) (*node, error) {
	n, err := m.find(names)
	if err == nil && !n.isFolder() {
		return nil, syscall.ENOTDIR
	}
	return n, err
}

func (m *FS) findParent(path string) (parent *node, name string, err error) {
	names := split(path)
	if len(names) == 0 {
		return nil, "", syscall.EINVAL
	}
	parent, err = m.findFolder(names[:len(names)-1])
	return parent, names[len(names)-1], err
}

func (m *FS) findFile(path string, create bool) (*node, error) {
	parent, name, err := m.findParent(path)
	if err != nil {
		return nil, err
	}
	n := parent.entries[name]
	switch {
	case n == nil && !create:
		return nil, syscall.ENOENT
	case n == nil && m.full:
		return nil, syscall.ENOSPC
	case n == nil:
		n = &node{}
		parent.change(nameChange{added: name, node: n})
	case n.isFolder():
		return nil, syscall.EISDIR
	}
	return n, nil
}

// Create implements vfs.FS.
func (m *FS) Create(path string) (vfs.File, error) { return m.open(path, true) }

// Open implements vfs.FS.
func (m *FS) Open(path string) (vfs.File, error) { return m.open(path, false) }

func (m *FS) open(path string, writable bool) (vfs.File, error) {
	f := &file{disk: m, path: path, writable: writable}
	err := m.do("open", path, func() (err error) {
		f.node, err = m.findFile(path, writable)
		return err
	})
	if err != nil {
		return nil, err
	}
	return f, nil
}

// List implements vfs.FS.
func (m *FS) List(dir string) (names []string, err error) {
	err = m.do("open", dir, func() error {
		folder, err := m.findFolder(split(dir))
		if err == nil {
			names = slices.Sorted(maps.Keys(folder.entries))
		}
		return err
	})
	return names, err
}

// MkdirAll implements vfs.FS.
func (m *FS) MkdirAll(dir string) error {
	return m.do("mkdir", dir, func() error {
		folder := m.root
		for _, name := range split(dir) {
			if folder.entries[name] == nil {
				if m.full {
					return syscall.ENOSPC
				}
				folder.change(nameChange{added: name, node: newFolder()})
				folder.syncNames()
			}
			if folder = folder.entries[name]; !folder.isFolder() {
				return syscall.ENOTDIR
			}
		}
		return nil
	})
}

// Rename implements vfs.FS. Only within one folder is it atomic in a crash.
func (m *FS) Rename(from, to string) error {
	return m.do("rename", from, func() error {
		source, oldName, err := m.findParent(from)
		if err != nil {
			return err
		}
		target, newName, err := m.findParent(to)
		if err != nil {
			return err
		}
		moved, replaced := source.entries[oldName], target.entries[newName]
		switch {
		case moved == nil:
			return syscall.ENOENT
		case replaced != nil && replaced.isFolder():
			return syscall.EEXIST
		case replaced != nil && moved.isFolder():
			return syscall.ENOTDIR
		case strings.HasPrefix(filepath.Clean("/"+to), filepath.Clean("/"+from)+"/"):
			return syscall.EINVAL
		case source == target:
			source.change(nameChange{removed: oldName, added: newName, node: moved})
		default:
			source.change(nameChange{removed: oldName})
			target.change(nameChange{added: newName, node: moved})
		}
		return nil
	})
}

// Remove implements vfs.FS.
func (m *FS) Remove(path string) error {
	return m.do("remove", path, func() error {
		parent, name, err := m.findParent(path)
		switch {
		case err != nil:
			return err
		case parent.entries[name] == nil:
			return syscall.ENOENT
		case len(parent.entries[name].entries) > 0:
			return syscall.ENOTEMPTY
		}
		parent.change(nameChange{removed: name})
		return nil
	})
}

// RemoveAll implements vfs.FS. Until the parent is synced, a crash may bring back any part.
func (m *FS) RemoveAll(dir string) error {
	return m.do("remove", dir, func() error {
		parent, name, err := m.findParent(dir)
		if err == nil && parent.entries[name] != nil {
			parent.removeTree(name)
		}
		if errors.Is(err, syscall.ENOENT) {
			return nil
		}
		return err
	})
}

func (n *node) removeTree(name string) {
	child := n.entries[name]
	for _, below := range slices.Sorted(maps.Keys(child.entries)) {
		child.removeTree(below)
	}
	n.change(nameChange{removed: name})
}

// SyncDir implements vfs.FS.
func (m *FS) SyncDir(dir string) error {
	m.waitForSync()
	return m.do("sync", dir, func() error {
		folder, err := m.findFolder(split(dir))
		if err == nil {
			folder.syncNames()
		}
		return err
	})
}

// Lock implements vfs.FS. A crash frees all locks.
func (m *FS) Lock(path string) (io.Closer, error) {
	f := &file{disk: m, path: path, holdsLock: true}
	err := m.do("lock", path, func() (err error) {
		if f.node, err = m.findFile(path, true); err != nil {
			return err
		}
		if f.node.locked {
			return vfs.ErrLocked
		}
		f.node.locked = true
		return nil
	})
	if err != nil {
		return nil, err
	}
	return f, nil
}
