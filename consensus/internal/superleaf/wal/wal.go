// Package wal keeps a list of records on disk. A record that Append or Replace
// has returned for survives a crash; any other is there whole or not at all.
//
// The list is one segment file, named "log". It is pruned by writing a new
// segment under a draft name, beside the appends, and renaming it over the old.
// Integers are big-endian and sums are CRC-32C. Format version 1:
//
//	segment: "RCANOWAL" | version u32 | salt u64 | sum of those u32 | record...
//	record:  length u64 | sum of payload u32 | header sum u32 | payload
//
// The header sum covers the salt, the record's offset, its length and its
// payload sum. Each record is synced before the next is begun, and a segment has
// two before it is renamed. So a bad record is a torn tail, and is trimmed, only
// if it is not one of the first two and nothing was written after it. Any other
// is reported as damage and left as it is, except that a file which ends inside
// those first two holds nothing of use, and is set aside.
package wal

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/rcanopus/rcanopus/internal/vfs"
)

const (
	liveName    = "log"
	lockName    = "lock"
	draftPrefix = "draft-"
	asidePrefix = "aside-"
	// keptAside is how many segments that were set aside stay on disk.
	keptAside = 3
)

// ErrDamaged marks a log that has lost something that was synced.
var ErrDamaged = errors.New("damaged")

// Log is an open list of records. Only Draft and Discard may run beside its
// other methods. After a failed write, close it and open it again.
type Log struct {
	// CutShort is where Open has put a file that was cut short, or "". The log is then empty, whatever was visited.
	CutShort string

	fs   vfs.FS
	dir  string
	lock io.Closer
	live *segment // nil until the first Replace

	mutex sync.Mutex
	// drafts has those that are neither discarded nor the log, for Close.
	drafts []*Draft
}

// Draft is a segment that has its first record and is not yet the log.
type Draft struct{ segment }

// Open locks dir and hands each record to visit, which may keep it. An error
// from visit is reported as damage. A log without records starts with Replace.
func Open(fs vfs.FS, dir string, visit func(record []byte) error) (*Log, error) {
	if err := fs.MkdirAll(dir); err != nil {
		return nil, fmt.Errorf("cannot make %q: %w", dir, err)
	}
	lock, err := fs.Lock(filepath.Join(dir, lockName))
	if err != nil {
		return nil, fmt.Errorf("cannot lock %q; is another orderer using it? %w", dir, err)
	}
	l := &Log{fs: fs, dir: dir, lock: lock}
	if err := l.load(visit); err != nil {
		return nil, errors.Join(err, l.Close())
	}
	return l, nil
}

func (l *Log) load(visit func(record []byte) error) error {
	if err := l.prune(draftPrefix, 0); err != nil {
		return err
	}
	names, err := l.fs.List(l.dir)
	if err != nil || !slices.Contains(names, liveName) {
		return err
	}
	path := filepath.Join(l.dir, liveName)
	file, err := l.fs.Create(path)
	if err != nil {
		return err
	}
	l.live = &segment{file: file, path: path}
	end, err := file.Size()
	if err != nil {
		return err
	}
	if err = l.live.replay(end, visit); errors.Is(err, errCutShort) {
		l.CutShort, err = l.SetAside(uint64(time.Now().UnixNano())) //nolint:gosec // The clock is past 1970.
		return err
	} else if err != nil {
		return err
	}
	if l.live.size < end {
		if err := file.Truncate(l.live.size); err != nil {
			return fmt.Errorf("cannot trim the torn tail of %q: %w", path, err)
		}
	}
	// A killed process leaves writes that can be read and are not yet durable.
	if err := errors.Join(file.Sync(), l.fs.SyncDir(l.dir)); err != nil {
		return writeError(path, err)
	}
	return nil
}

// prune removes all but the last few files that have a prefix.
func (l *Log) prune(prefix string, keep int) error {
	names, err := l.fs.List(l.dir)
	if err != nil {
		return err
	}
	names = slices.DeleteFunc(names, func(name string) bool { return !strings.HasPrefix(name, prefix) })
	for _, name := range names[:max(0, len(names)-keep)] {
		if err := l.fs.Remove(filepath.Join(l.dir, name)); err != nil {
			return err
		}
	}
	return nil
}

func writeError(path string, err error) error {
	return fmt.Errorf("cannot write %q: %w; free some space or repair the disk", path, err)
}

// Append adds the concatenation of parts as one record, with one sync.
func (l *Log) Append(parts [][]byte) error {
	if err := l.live.append(parts); err != nil {
		// After a failed sync the kernel may serve bytes that it will never write.
		// Cut them off if the disk allows; if not, Open trims what is torn.
		_ = l.live.file.Truncate(l.live.size)
		return writeError(l.live.path, err)
	}
	return nil
}

// Draft starts a new segment with the concatenation of parts as its first record.
func (l *Log) Draft(parts [][]byte) (*Draft, error) {
	salt := rand.Uint64()
	path := filepath.Join(l.dir, fmt.Sprintf("%s%016x", draftPrefix, rand.Uint64()))
	file, err := l.fs.Create(path)
	if err != nil {
		return nil, writeError(path, err)
	}
	draft := &Draft{segment{file: file, path: path, salt: salt, size: segmentHeaderSize}}
	if _, err = file.WriteAt(segmentHeader(salt), 0); err == nil {
		err = draft.append(parts)
	}
	if err != nil {
		l.Discard(draft)
		return nil, writeError(path, err)
	}
	l.mutex.Lock()
	defer l.mutex.Unlock()
	l.drafts = append(l.drafts, draft)
	return draft, nil
}

func (l *Log) forget(draft *Draft) {
	l.mutex.Lock()
	defer l.mutex.Unlock()
	l.drafts = slices.DeleteFunc(l.drafts, func(other *Draft) bool { return other == draft })
}

// Discard gives up a draft. What it cannot remove, the next Open does.
func (l *Log) Discard(draft *Draft) {
	l.forget(draft)
	_ = draft.file.Close()
	_ = l.fs.Remove(draft.path)
}

// Replace adds a second record to a draft, and atomically makes it the log.
func (l *Log) Replace(draft *Draft, parts [][]byte) error {
	path := filepath.Join(l.dir, liveName)
	err := draft.append(parts)
	if err == nil {
		err = l.fs.Rename(draft.path, path)
	}
	if err != nil {
		l.Discard(draft)
		return writeError(path, err)
	}
	err = errors.Join(l.fs.SyncDir(l.dir), l.closeLive())
	l.live, draft.path = &draft.segment, path
	l.forget(draft)
	if err != nil {
		return writeError(path, err)
	}
	return nil
}

// SetAside empties the log, and keeps its records in a file whose name ends in
// number. Those with the highest few numbers stay.
func (l *Log) SetAside(number uint64) (path string, err error) {
	if err := l.prune(asidePrefix, keptAside-1); err != nil {
		return "", err
	}
	path = filepath.Join(l.dir, fmt.Sprintf("%s%016x", asidePrefix, number))
	if err := l.fs.Rename(l.live.path, path); err != nil {
		return "", writeError(path, err)
	}
	if err := errors.Join(l.fs.SyncDir(l.dir), l.closeLive()); err != nil {
		return "", writeError(path, err)
	}
	return path, nil
}

// Size is the length of the log's file.
func (l *Log) Size() int64 {
	if l.live == nil {
		return 0
	}
	return l.live.size
}

func (l *Log) closeLive() error {
	if l.live == nil {
		return nil
	}
	file := l.live.file
	l.live = nil
	return file.Close()
}

// Close discards the drafts, and releases the file and the lock.
func (l *Log) Close() error {
	for len(l.drafts) > 0 {
		l.Discard(l.drafts[0])
	}
	return errors.Join(l.closeLive(), l.lock.Close())
}
