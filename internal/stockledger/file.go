package stockledger

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/rcanopus/rcanopus/internal/vfs"
)

const (
	// maxRecordBytes and maxEntries are far above any block that gRPC would deliver.
	maxRecordBytes = 1 << 30
	maxEntries     = 1 << 22
	bufferBytes    = 64 << 10
)

type blockFile struct {
	path string
	// start is how many bytes the earlier files hold.
	start, size int64
	last        bool
}

func (f *blockFile) measure(disk vfs.FS) error {
	file, err := disk.Open(f.path)
	if errors.Is(err, fs.ErrNotExist) {
		return f.damage(0, "the file is missing, and later ones exist")
	}
	if err != nil {
		return err
	}
	defer file.Close()
	f.size, err = file.Size()
	return err
}

func (f *blockFile) damage(offset int64, format string, args ...any) *DamageError {
	return &DamageError{File: f.path, Offset: offset, Reason: fmt.Sprintf(format, args...)}
}

// cutShort is a torn write in the last file, and damage in any other.
func (f *blockFile) cutShort(offset int64) error {
	damage := f.damage(offset, "its last %d bytes are only the start of a block", f.size-offset)
	damage.Torn = f.last
	return damage
}

func (f *blockFile) records(disk vfs.FS) iter.Seq2[Record, error] {
	return func(yield func(Record, error) bool) {
		file, err := disk.Open(f.path)
		if err != nil {
			yield(Record{}, err)
			return
		}
		defer file.Close()
		reader := bufio.NewReaderSize(io.NewSectionReader(file, 0, f.size), bufferBytes)
		for offset := int64(0); offset < f.size; {
			block, size, err := f.readRecord(reader, offset)
			if !yield(Record{Block: block, File: f.path, Offset: offset, End: f.start + offset + size}, err) || err != nil {
				return
			}
			offset += size
		}
	}
}

func (f *blockFile) readRecord(reader *bufio.Reader, offset int64) (block *common.Block, size int64, err error) {
	head, err := reader.Peek(int(min(binary.MaxVarintLen64, f.size-offset)))
	if err != nil {
		return nil, 0, f.readError(offset, err)
	}
	length, prefix := binary.Uvarint(head)
	switch {
	case prefix == 0 && len(head) < binary.MaxVarintLen64:
		return nil, 0, f.cutShort(offset)
	case prefix <= 0 || length > maxRecordBytes:
		return nil, 0, f.damage(offset, "the record's length is unreadable, or above the limit of %d bytes", maxRecordBytes)
	}
	record := make([]byte, min(int64(prefix)+int64(length), f.size-offset))
	if _, err := io.ReadFull(reader, record); err != nil {
		return nil, 0, f.readError(offset, err)
	}
	body := record[prefix:]
	block, used := decodeBlock(body)
	switch {
	case block == nil && uint64(len(body)) < length:
		return nil, 0, f.cutShort(offset)
	case block == nil:
		return nil, 0, f.damage(offset, "the record's %d bytes are not a block", length)
	case uint64(used) != length: // A whole block under a wrong length must not pass for a torn write.
		return nil, 0, f.damage(offset, "the record claims %d bytes, and its block has %d", length, used)
	}
	return block, int64(len(record)), nil
}

func (f *blockFile) readError(offset int64, err error) error {
	return fmt.Errorf("cannot read stock block file %q at offset %d: %w; check its disk, and try again", f.path, offset, err)
}

// decodeBlock returns the block that body starts with, and its size; or nil. The block shares body's bytes.
func decodeBlock(body []byte) (block *common.Block, used int) {
	d := decoder{rest: body}
	block = &common.Block{
		Header:   &common.BlockHeader{Number: d.number(), DataHash: d.bytes(), PreviousHash: d.bytes()},
		Data:     &common.BlockData{Data: d.list()},
		Metadata: &common.BlockMetadata{Metadata: d.list()},
	}
	if d.failed {
		return nil, 0
	}
	return block, len(body) - len(d.rest)
}

// decoder reads nothing more after its first failure.
type decoder struct {
	rest   []byte
	failed bool
}

func (d *decoder) advance(size int) {
	if size < 0 {
		d.rest, d.failed = nil, true
		return
	}
	d.rest = d.rest[size:]
}

func (d *decoder) number() uint64 {
	number, size := protowire.ConsumeVarint(d.rest)
	d.advance(size)
	return number
}

func (d *decoder) bytes() []byte {
	content, size := protowire.ConsumeBytes(d.rest)
	d.advance(size)
	return content
}

func (d *decoder) list() (entries [][]byte) {
	count := d.number()
	if count > min(maxEntries, uint64(len(d.rest))) {
		d.advance(-1)
	}
	for ; count > 0 && !d.failed; count-- {
		entries = append(entries, d.bytes())
	}
	return entries
}
