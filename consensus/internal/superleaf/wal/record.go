package wal

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"

	"github.com/rcanopus/rcanopus/internal/vfs"
)

const (
	magic             = "RCANOWAL"
	formatVersion     = 1
	segmentHeaderSize = 24
	recordHeaderSize  = 16
	maxRecordBytes    = 1 << 36
	// sealedRecords is how many records a segment has before it gets its name.
	sealedRecords = 2
	// Parts of directBytes or more are written from where they lie. For smaller
	// ones a copy is cheaper than a system call.
	directBytes = 128 << 10
	// bufferBytes is about the most that is copied before it is written, or read to be searched.
	bufferBytes = 1 << 20
)

// errCutShort says that a file ends inside the records that it had before it got its name.
var errCutShort = errors.New("the file was cut short")

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// segment is one file of records.
type segment struct {
	file   vfs.File
	path   string
	salt   uint64
	size   int64
	buffer []byte
}

func segmentHeader(salt uint64) []byte {
	header := binary.BigEndian.AppendUint32([]byte(magic), formatVersion)
	header = binary.BigEndian.AppendUint64(header, salt)
	return binary.BigEndian.AppendUint32(header, crc32.Checksum(header, castagnoli))
}

// headerSum ties a record header to its segment and offset, so that no payload can pass for one.
func (s *segment) headerSum(offset int64, header []byte) uint32 {
	var bound [16 + recordHeaderSize - 4]byte
	binary.BigEndian.PutUint64(bound[0:], s.salt)
	binary.BigEndian.PutUint64(bound[8:], uint64(offset))
	copy(bound[16:], header)
	return crc32.Checksum(bound[:], castagnoli)
}

// append writes one record and syncs it.
func (s *segment) append(parts [][]byte) error {
	var length uint64
	var sum uint32
	for _, part := range parts {
		length += uint64(len(part))
		sum = crc32.Update(sum, castagnoli, part)
	}
	if length == 0 || length > maxRecordBytes {
		return fmt.Errorf("a record has 1 to %d bytes, not %d", maxRecordBytes, length)
	}
	s.buffer = binary.BigEndian.AppendUint64(s.buffer[:0], length)
	s.buffer = binary.BigEndian.AppendUint32(s.buffer, sum)
	s.buffer = binary.BigEndian.AppendUint32(s.buffer, s.headerSum(s.size, s.buffer))

	out := io.NewOffsetWriter(s.file, s.size)
	for _, part := range parts {
		if len(part) < directBytes {
			s.buffer, part = append(s.buffer, part...), nil
		}
		if len(part) > 0 || len(s.buffer) >= bufferBytes {
			if err := s.flush(out, part); err != nil {
				return err
			}
		}
	}
	if err := s.flush(out, nil); err != nil {
		return err
	}
	if err := s.file.Sync(); err != nil {
		return err
	}
	s.size += recordHeaderSize + int64(length)
	return nil
}

// flush writes the buffer and then extra.
func (s *segment) flush(out io.Writer, extra []byte) error {
	for _, data := range [][]byte{s.buffer, extra} {
		if len(data) == 0 {
			continue
		}
		if _, err := out.Write(data); err != nil {
			return err
		}
	}
	s.buffer = s.buffer[:0]
	return nil
}

func (s *segment) read(offset, length int64) ([]byte, error) {
	data := make([]byte, length)
	if n, err := s.file.ReadAt(data, offset); n < len(data) {
		return nil, fmt.Errorf("cannot read %q at offset %d: %w", s.path, offset, err)
	}
	return data, nil
}

func (s *segment) damaged(offset int64, cause error) error {
	return fmt.Errorf("%q is %w at offset %d: %w; check the disk, then move the file away and restart: "+
		"the node rejoins its superleaf as one that lost its disk",
		s.path, ErrDamaged, offset, cause)
}

func (s *segment) readHeader(end int64) error {
	if end < segmentHeaderSize {
		return errCutShort
	}
	header, err := s.read(0, segmentHeaderSize)
	if err != nil {
		return err
	}
	if string(header[:8]) != magic || crc32.Checksum(header[:20], castagnoli) != binary.BigEndian.Uint32(header[20:]) {
		return s.damaged(0, errors.New("its header is wrong"))
	}
	if version := binary.BigEndian.Uint32(header[8:]); version != formatVersion {
		return fmt.Errorf("%q has format version %d, and this release reads %d; run the release that wrote it",
			s.path, version, formatVersion)
	}
	s.salt, s.size = binary.BigEndian.Uint64(header[12:]), segmentHeaderSize
	return nil
}

// replay visits the whole records, and leaves size at the end of the last.
func (s *segment) replay(end int64, visit func(record []byte) error) error {
	if err := s.readHeader(end); err != nil {
		return err
	}
	for count := 0; ; count++ {
		record, err := s.next(end)
		if err != nil {
			return err
		}
		switch {
		case record != nil:
		case count >= sealedRecords:
			return nil
		case s.endsEarly(end):
			return errCutShort
		default:
			return s.damaged(s.size, errors.New("a record that was synced fails its checksum"))
		}
		if err := visit(record); err != nil {
			return s.damaged(s.size, err)
		}
		s.size += recordHeaderSize + int64(len(record))
	}
}

// endsEarly tells whether the file ends before the record at size does.
func (s *segment) endsEarly(end int64) bool {
	if end-s.size < recordHeaderSize {
		return true
	}
	header, err := s.read(s.size, recordHeaderSize)
	if err != nil {
		return false
	}
	length, ok := s.recordLength(s.size, header)
	return ok && s.size+recordHeaderSize+length > end
}

// next reads the record at size. It returns nil at the end, torn or not.
func (s *segment) next(end int64) ([]byte, error) {
	if end-s.size < recordHeaderSize {
		return nil, nil
	}
	header, err := s.read(s.size, recordHeaderSize)
	if err != nil {
		return nil, err
	}
	length, ok := s.recordLength(s.size, header)
	if !ok {
		return nil, s.checkNothingFollows(end)
	}
	recordEnd := s.size + recordHeaderSize + length
	if recordEnd > end {
		return nil, nil
	}
	record, err := s.read(s.size+recordHeaderSize, length)
	switch {
	case err != nil:
		return nil, err
	case crc32.Checksum(record, castagnoli) == binary.BigEndian.Uint32(header[8:]):
		return record, nil
	case recordEnd < end:
		return nil, s.damaged(s.size, errors.New("a record fails its checksum, and is not the last"))
	}
	return nil, nil
}

func (s *segment) recordLength(offset int64, header []byte) (int64, bool) {
	length := binary.BigEndian.Uint64(header)
	ok := length > 0 && length <= maxRecordBytes && s.headerSum(offset, header) == binary.BigEndian.Uint32(header[12:])
	return int64(length), ok
}

// checkNothingFollows searches for a record header behind the bad one at size.
func (s *segment) checkNothingFollows(end int64) error {
	for start := s.size + 1; start+recordHeaderSize <= end; start += bufferBytes {
		window, err := s.read(start, min(end-start, bufferBytes+recordHeaderSize-1))
		if err != nil {
			return err
		}
		for i := 0; i+recordHeaderSize <= len(window); i++ {
			if _, ok := s.recordLength(start+int64(i), window[i:]); ok {
				return s.damaged(s.size, errors.New("a record header fails its checksum, and is not the last"))
			}
		}
	}
	return nil
}
