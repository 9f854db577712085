package ledger

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"

	"github.com/rcanopus/rcanopus/internal/vfs"
)

// DamageError reports stored blocks that are not what was written.
type DamageError struct {
	File   string
	Offset int64
	Reason string
}

func (e *DamageError) Error() string {
	return fmt.Sprintf("ledger file %q is damaged at offset %d: %s; stop this orderer and restore the whole folder %q "+
		"from a backup or from a stopped orderer of the same channel", e.File, e.Offset, e.Reason, filepath.Dir(e.File))
}

// position is a place in the segment that starts with block number segment.
type position struct {
	segment uint64
	offset  int64
}

// folder is where a ledger's files are.
type folder struct {
	fs  vfs.FS
	dir string
	id  ledgerID
}

func (f folder) segmentPath(segment uint64) string { return filepath.Join(f.dir, segmentName(segment)) }

func (f folder) damage(at position, format string, args ...any) error {
	return &DamageError{File: f.segmentPath(at.segment), Offset: at.offset, Reason: fmt.Sprintf(format, args...)}
}

// lastSegment finds the newest segment, and refuses a folder of stock Fabric's.
func (f folder) lastSegment() (last uint64, found bool, err error) {
	names, err := f.fs.List(f.dir)
	if err != nil {
		return 0, false, err
	}
	for _, name := range names {
		stockBlocks, _ := filepath.Match("blockfile_*", name)
		if stockBlocks || name == "chains" || name == "index" {
			return 0, false, fmt.Errorf("%q holds %q, so it is a stock Fabric ledger, which this orderer neither reads nor changes; "+
				"give it an empty folder", f.dir, name)
		}
		if segment, ok := parseSegmentName(name); ok {
			last, found = segment, true
		}
	}
	return last, found, nil
}

// segmentReader reads the records of one segment.
type segmentReader struct {
	folder
	segment uint64
	file    vfs.File
	size    int64
}

func (f folder) openSegment(segment uint64) (*segmentReader, error) {
	file, err := f.fs.Open(f.segmentPath(segment))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, f.damage(position{segment: segment}, "the file is missing")
	}
	if err != nil {
		return nil, err
	}
	size, err := file.Size()
	if err != nil {
		_ = file.Close()
		return nil, err
	}
	return &segmentReader{folder: f, segment: segment, file: file, size: size}, nil
}

func (r *segmentReader) close() { _ = r.file.Close() }

func (r *segmentReader) readAt(p []byte, offset int64) error {
	n, err := r.file.ReadAt(p, offset)
	switch {
	case n == len(p):
		return nil
	case errors.Is(err, io.EOF):
		return r.damage(position{r.segment, offset}, "the file ends too soon")
	}
	return err
}

func (r *segmentReader) readID() (ledgerID, error) {
	var raw [segmentHeaderBytes]byte
	if err := r.readAt(raw[:], 0); err != nil {
		return 0, err
	}
	id, err := parseSegmentHeader(&raw)
	if errors.Is(err, errBadSegmentHeader) {
		return 0, r.damage(position{segment: r.segment}, "%v", err)
	}
	if err != nil {
		return 0, fmt.Errorf("cannot read %q: %w", r.segmentPath(r.segment), err)
	}
	return id, nil
}

// readRecord returns the marshalled block with this number, or a *DamageError if anything else is at offset.
func (r *segmentReader) readRecord(offset int64, number uint64) (recordHeader, []byte, error) {
	at := position{r.segment, offset}
	var raw [recordHeaderBytes]byte
	if err := r.readAt(raw[:], offset); err != nil {
		return recordHeader{}, nil, err
	}
	header, ok := parseRecordHeader(raw[:], r.id)
	if !ok {
		header = recordHeader{}
	}
	if header.number != number || header.length == 0 {
		return header, nil, r.damage(at, "the record of block %d has no valid header", number)
	}
	if int64(header.length) > r.size-offset-recordHeaderBytes {
		return header, nil, r.damage(at, "the file ends inside block %d", number)
	}
	block := make([]byte, header.length)
	if err := r.readAt(block, offset+recordHeaderBytes); err != nil {
		return header, nil, err
	}
	if checksum(block) != header.checksum {
		return header, nil, r.damage(at, "block %d does not match its checksum", number)
	}
	return header, block, nil
}

// provesDurable tells whether a header from offset on was written after block
// number had been synced. If so, a bad record there is no torn write.
func (r *segmentReader) provesDurable(offset int64, number uint64) (bool, error) {
	const windowBytes = 1 << 20
	buffer := make([]byte, max(0, min(windowBytes, r.size-offset)))
	for r.size-offset >= recordHeaderBytes {
		window := buffer[:min(windowBytes, r.size-offset)]
		if err := r.readAt(window, offset); err != nil {
			return false, err
		}
		for ; len(window) >= recordHeaderBytes; window, offset = window[1:], offset+1 {
			if header, ok := parseRecordHeader(window, r.id); ok && header.durable > number {
				return true, nil
			}
		}
	}
	return false, nil
}

func (f folder) readBlock(at position, number uint64) ([]byte, error) {
	reader, err := f.openSegment(at.segment)
	if err != nil {
		return nil, err
	}
	defer reader.close()
	_, block, err := reader.readRecord(at.offset, number)
	return block, err
}

func (f folder) readID(segment uint64) (ledgerID, error) {
	reader, err := f.openSegment(segment)
	if err != nil {
		return 0, err
	}
	defer reader.close()
	return reader.readID()
}
