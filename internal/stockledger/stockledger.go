// Package stockledger reads the block files of Fabric's own orderer. It never
// writes, and checks the files' form only: hashes and signatures are for the caller.
//
// A channel's blocks are in LOCATION/chains/CHANNEL/blockfile_000000, _000001
// and so on. No record spans two files. Every number is a varint, and "bytes"
// is a length and then the content:
//
//	file:   record...
//	record: length | block number | data hash (bytes) | previous hash (bytes) |
//	        count | envelope (bytes)... | count | metadata entry (bytes)...
package stockledger

import (
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"math"
	"path/filepath"
	"slices"
	"strings"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"

	"github.com/rcanopus/rcanopus/internal/vfs"
)

const (
	chainsDir  = "chains"
	filePrefix = "blockfile_"
)

// DamageError reports a block file that is not as a stock orderer leaves it after a clean stop.
type DamageError struct {
	File   string
	Offset int64
	Reason string
	// Torn means that the last file ends inside a block, as it does during a write or after a crash.
	Torn bool
}

func (e *DamageError) Error() string {
	if e.Torn {
		return fmt.Sprintf("stock block file %q has a torn tail at offset %d: %s; start the stock orderers, "+
			"so that this one trims the file and fetches the block again, and then stop them cleanly", e.File, e.Offset, e.Reason)
	}
	return fmt.Sprintf("stock block file %q is damaged at offset %d: %s; restore the whole folder %q from a backup, "+
		"or from another stopped orderer of the channel", e.File, e.Offset, e.Reason, filepath.Dir(e.File))
}

// IsTorn tells whether err reports a torn tail.
func IsTorn(err error) bool {
	damage, ok := errors.AsType[*DamageError](err)
	return ok && damage.Torn
}

// Record is a block and its place.
type Record struct {
	Block  *common.Block
	File   string
	Offset int64
	// End is how many bytes of the ledger lie before the next record.
	End int64
}

// Damage blames the record for a fault that the caller found in its block.
func (r Record) Damage(fault error) error {
	return &DamageError{File: r.File, Offset: r.Offset, Reason: fault.Error()}
}

// Ledger is one channel's block files, at the sizes that they had when it was opened.
type Ledger struct {
	disk  vfs.FS
	files []blockFile
}

// Channels lists the channels that have block files under a stock orderer's FileLedger.Location.
func Channels(disk vfs.FS, location string) ([]string, error) {
	dir := filepath.Join(location, chainsDir)
	names, err := disk.List(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return slices.DeleteFunc(names, func(name string) bool { return !holdsBlockFiles(disk, filepath.Join(dir, name)) }), err
}

// IsInside tells whether dir is a stock ledger's "chains" folder, or a folder in that, even one yet to be made.
func IsInside(disk vfs.FS, dir string) bool {
	if parent := filepath.Dir(filepath.Clean(dir)); filepath.Base(parent) == chainsDir && IsInside(disk, parent) {
		return true
	}
	names, _ := disk.List(dir) // What cannot be listed is reported by whoever goes on to use it.
	return slices.ContainsFunc(names, func(name string) bool { return isBlockFile(name) || holdsBlockFiles(disk, filepath.Join(dir, name)) })
}

func holdsBlockFiles(disk vfs.FS, dir string) bool {
	names, err := disk.List(dir)
	return errors.Is(err, fs.ErrPermission) && filepath.Base(filepath.Dir(dir)) == chainsDir || slices.ContainsFunc(names, isBlockFile)
}

func isBlockFile(name string) bool {
	digits, found := strings.CutPrefix(name, filePrefix)
	return found && len(digits) >= 6 && strings.Trim(digits, "0123456789") == ""
}

// Open finds a channel's block files under a stock orderer's FileLedger.Location.
func Open(disk vfs.FS, location, channel string) (*Ledger, error) {
	channels, err := Channels(disk, location)
	if err != nil {
		return nil, err
	}
	if !slices.Contains(channels, channel) {
		return nil, fmt.Errorf("%q holds no stock ledger of channel %q, but of %q; name one of those, or give the stock orderer's "+
			"FileLedger.Location, which holds the folder %q", location, channel, channels, chainsDir)
	}
	dir := filepath.Join(location, chainsDir, channel)
	names, err := disk.List(dir)
	if err != nil {
		return nil, err
	}
	l := &Ledger{disk: disk}
	count := len(slices.DeleteFunc(names, func(name string) bool { return !isBlockFile(name) }))
	for index := range count {
		file := blockFile{path: filepath.Join(dir, fmt.Sprintf("%s%06d", filePrefix, index)), start: l.Size(), last: index == count-1}
		if err := file.measure(disk); err != nil {
			return nil, err
		}
		l.files = append(l.files, file)
	}
	return l, nil
}

// Size is the number of bytes in all the files.
func (l *Ledger) Size() int64 {
	if len(l.files) == 0 {
		return 0
	}
	last := l.files[len(l.files)-1]
	return last.start + last.size
}

// Height is the number of whole blocks. It reads the last files only.
func (l *Ledger) Height() (height uint64, err error) {
	for record, err := range l.scan(math.MaxUint64) {
		if IsTorn(err) {
			break
		} else if err != nil {
			return 0, err
		}
		height = record.Block.Header.Number + 1
	}
	return height, nil
}

// Records yields the blocks from a number on, in unbroken order. It ends with the first error.
func (l *Ledger) Records(from uint64) iter.Seq2[Record, error] {
	return func(yield func(Record, error) bool) {
		for record, err := range l.scan(from) {
			if (err != nil || record.Block.Header.Number >= from) && !yield(record, err) {
				return
			}
		}
	}
}

// scan starts with the file that holds a block, or would.
func (l *Ledger) scan(number uint64) iter.Seq2[Record, error] {
	return func(yield func(Record, error) bool) {
		first, next := l.locate(number)
		for _, file := range l.files[first:] {
			for record, err := range file.records(l.disk) {
				if err == nil && record.Block.Header.Number != next {
					err = record.Damage(fmt.Errorf("it holds block %d where block %d belongs", record.Block.Header.Number, next))
				}
				if !yield(record, err) || err != nil {
					return
				}
				next++
			}
		}
	}
}

// locate passes over a file whose first record is unreadable: the scan from an earlier one reports it.
func (l *Ledger) locate(number uint64) (file int, firstBlock uint64) {
	for file = len(l.files) - 1; file > 0 && number > 0; file-- {
		for record, err := range l.files[file].records(l.disk) {
			if err == nil && record.Block.Header.Number <= number {
				return file, record.Block.Header.Number
			}
			break
		}
	}
	return 0, 0
}
