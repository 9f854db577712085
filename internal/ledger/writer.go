package ledger

import (
	"bytes"
	"errors"

	"github.com/rcanopus/rcanopus/internal/vfs"
)

// writer appends records to the newest segment. One goroutine uses it at a time.
type writer struct {
	folder
	file vfs.File
	// dirty is set while the file may hold more than the ledger does.
	dirty bool
}

// openWriter continues the files after h, and returns how many torn bytes it trimmed.
func openWriter(f folder, h head) (w *writer, trimmed int64, err error) {
	w = &writer{folder: f}
	if w.file, err = f.fs.Create(f.segmentPath(h.end.segment)); err != nil {
		return nil, 0, err
	}
	if trimmed, err = w.recover(h); err != nil {
		_ = w.file.Close()
		return nil, 0, err
	}
	return w, trimmed, nil
}

// recover makes durable what a killed process may have left in the page cache only.
func (w *writer) recover(h head) (trimmed int64, err error) {
	size, err := w.file.Size()
	if err != nil {
		return 0, err
	}
	if size == h.end.offset+recordHeaderBytes {
		found := make([]byte, recordHeaderBytes)
		if _, err := w.file.ReadAt(found, h.end.offset); err != nil {
			return 0, err
		}
		if bytes.Equal(found, sealHeader(h.height).encode(w.id)) {
			return 0, nil
		}
	}
	return size - h.end.offset, w.rollBack(h)
}

// rollBack durably removes whatever follows h.
func (w *writer) rollBack(h head) error {
	if err := w.file.Truncate(h.end.offset); err != nil {
		return err
	}
	if err := w.file.Sync(); err != nil {
		return err
	}
	w.dirty = false
	w.seal(h)
	return nil
}

// clean finishes a roll-back that failed.
func (w *writer) clean(h head) error {
	if !w.dirty {
		return nil
	}
	return w.rollBack(h)
}

// seal records that all before it was synced. Without it, damage to the last
// Append looks like a torn write, and nothing else changes; so it may fail.
func (w *writer) seal(h head) {
	_, _ = w.file.WriteAt(sealHeader(h.height).encode(w.id), h.end.offset)
}

// write durably stores the records that lead from one head to the next, or none of them.
func (w *writer) write(from, to head, records [][]byte) error {
	if err := w.clean(from); err != nil {
		return err
	}
	w.dirty = true
	if err := w.writeSynced(from.end.offset, records); err != nil {
		_ = w.rollBack(from) // If this fails too, the next write or close tries again.
		return err
	}
	w.dirty = false
	w.seal(to)
	return nil
}

func (w *writer) writeSynced(offset int64, records [][]byte) error {
	for _, record := range records {
		if _, err := w.file.WriteAt(record, offset); err != nil {
			return err
		}
		offset += int64(len(record))
	}
	return w.file.Sync()
}

// roll starts the segment that follows h.
func (w *writer) roll(h head) error {
	if err := w.clean(h); err != nil {
		return err
	}
	path := w.segmentPath(h.height)
	if err := vfs.WriteFileAtomic(w.fs, path, segmentHeader(w.id)); err != nil {
		return err
	}
	file, err := w.fs.Create(path)
	if err != nil {
		return err
	}
	_, _ = w.file.WriteAt(finalSeal(h.height).encode(w.id), h.end.offset) // Like any seal, it may fail.
	_ = w.file.Close()
	w.file = file
	return nil
}

func (w *writer) close(h head) error {
	return errors.Join(w.clean(h), w.file.Close())
}
