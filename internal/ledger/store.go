package ledger

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"math"
	"path/filepath"
	"reflect"
	"slices"
	"syscall"

	"github.com/syndtr/goleveldb/leveldb"
	levelerrors "github.com/syndtr/goleveldb/leveldb/errors"
	"github.com/syndtr/goleveldb/leveldb/filter"
	"github.com/syndtr/goleveldb/leveldb/opt"
	"github.com/syndtr/goleveldb/leveldb/util"

	"github.com/rcanopus/rcanopus/chain"
)

// The store's keys start with one of these bytes.
const (
	blockPrefix  = 'b' // block number -> position
	headPrefix   = 'h' // height -> head
	idPrefix     = 'i' // chain.TxID -> chain.Location
	keyPrefix    = 'k' // chain.Key -> chain.Location
	originPrefix = 'o' // nothing -> format version, ledger ID and storeVersion
)

// storeVersion names the set of prefixes. A store with another is made again.
const storeVersion = 2

// name is what an envelope is found by: a prefix and a hash.
type name [1 + sha256.Size]byte

func nameOf(prefix byte, hash [sha256.Size]byte) name {
	n := name{prefix}
	copy(n[1:], hash[:])
	return n
}

const storeName = "lookup"

var errIndexDamaged = errors.New("the index does not match the block files")

// needsRebuild tells a damaged index from a disk that fails or is full.
func needsRebuild(err error) bool {
	return levelerrors.IsCorrupted(err) || errors.Is(err, errIndexDamaged) || errors.Is(err, fs.ErrNotExist) ||
		errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF)
}

// store is the part of the index that is on disk.
//
// Its writes are not synced, and goleveldb skips those that a crash tore, even
// if later ones survive. So each write deletes the head that the one before it
// stored: the lowest head that remains has nothing missing below it.
type store struct {
	db *leveldb.DB
	id ledgerID
}

func (f folder) storeDir() string { return filepath.Join(f.dir, storeName) }

func openStore(f folder) (*store, error) {
	if err := f.fs.MkdirAll(f.storeDir()); err != nil {
		return nil, err
	}
	options := opt.Options{
		Filter:             filter.NewBloomFilter(12),
		Compression:        opt.NoCompression, // The keys are hashes.
		BlockCacheCapacity: 32 << 20,
		// An idle store holds this much. A larger batch gets a buffer of its own.
		WriteBuffer: 256 << 10,
		// A transaction that meets a disk error keeps goleveldb's locks for ever.
		DisableLargeBatchTransaction: true,
		DisableSeeksCompaction:       true,
		MaxManifestFileSize:          4 << 20,
		Strict:                       opt.DefaultStrict | opt.StrictManifest,
	}
	files := levelFS{f.fs, f.storeDir()}
	db, err := leveldb.Open(files, &options)
	if errors.Is(err, syscall.ENOSPC) { // A full disk can still serve.
		readOnly := options
		readOnly.ReadOnly = true
		if db, retryErr := leveldb.Open(files, &readOnly); retryErr == nil {
			return &store{db, f.id}, nil
		}
	}
	if err != nil {
		return nil, err
	}
	return &store{db, f.id}, nil
}

func (s *store) close() {
	// After Close, a goroutine of goleveldb's waits a second for a spare buffer
	// unless its pool has one. No exported call fills the pool without writing.
	if pool := reflect.ValueOf(s.db).Elem().FieldByName("memPool"); pool.Kind() == reflect.Chan {
		reflect.NewAt(pool.Type(), pool.Addr().UnsafePointer()).Elem().TrySend(reflect.Zero(pool.Type().Elem()))
	}
	_ = s.db.Close() // Whatever was not stored is read from the block files again.
}

func numberKey(prefix byte, number uint64) []byte {
	return binary.BigEndian.AppendUint64([]byte{prefix}, number)
}

func (s *store) origin() []byte { return append(segmentHeader(s.id), storeVersion) }

func appendPair(raw []byte, first, second uint64) []byte {
	return binary.AppendUvarint(binary.AppendUvarint(raw, first), second)
}

// cutPair reads what appendPair wrote. The second number fits an int64.
func cutPair(raw []byte) (first uint64, second int64, rest []byte, ok bool) {
	first, n := binary.Uvarint(raw)
	if n <= 0 {
		return 0, 0, nil, false
	}
	value, m := binary.Uvarint(raw[n:])
	if m <= 0 || value > math.MaxInt64/2 {
		return 0, 0, nil, false
	}
	return first, int64(value), raw[n+m:], true
}

func (p position) appendTo(raw []byte) []byte { return appendPair(raw, p.segment, uint64(p.offset)) }

func (h head) encode() []byte {
	return append(h.end.appendTo(h.last.appendTo(appendPair(nil, h.height, h.lastConfig))), h.hash[:]...)
}

func decodeHead(raw []byte) (h head, ok bool) {
	height, lastConfig, raw, _ := cutPair(raw)
	h.height, h.lastConfig = height, uint64(lastConfig)
	h.last.segment, h.last.offset, raw, _ = cutPair(raw)
	h.end.segment, h.end.offset, raw, _ = cutPair(raw)
	copy(h.hash[:], raw)
	return h, len(raw) == len(h.hash) && h.lastConfig < h.height
}

// heads returns the lowest stored head, and the keys of all.
func (s *store) heads() (lowest head, keys [][]byte, err error) {
	lowest = emptyHead
	iterator := s.db.NewIterator(util.BytesPrefix([]byte{headPrefix}), nil)
	defer iterator.Release()
	for iterator.Next() {
		if len(keys) == 0 {
			var ok bool
			if lowest, ok = decodeHead(iterator.Value()); !ok {
				return head{}, nil, errIndexDamaged
			}
		}
		keys = append(keys, slices.Clone(iterator.Key()))
	}
	if err := iterator.Error(); err != nil {
		return head{}, nil, err
	}
	origin, err := s.db.Get([]byte{originPrefix}, nil)
	switch {
	case errors.Is(err, leveldb.ErrNotFound) && len(keys) == 0:
		return lowest, nil, nil
	case err != nil && !errors.Is(err, leveldb.ErrNotFound):
		return head{}, nil, err
	case len(keys) == 0 || !bytes.Equal(origin, s.origin()):
		return head{}, nil, errIndexDamaged
	}
	return lowest, keys, nil
}

// write stores a batch, and deletes the heads that it replaces.
func (s *store) write(b *batch, replaced [][]byte) error {
	var writes leveldb.Batch
	if b.first == 0 {
		writes.Put([]byte{originPrefix}, s.origin())
	}
	var value []byte
	for i, at := range b.positions {
		value = at.appendTo(value[:0])
		writes.Put(numberKey(blockPrefix, b.first+uint64(i)), value)
	}
	// In order, so that neighbours share their reads.
	for _, key := range slices.SortedFunc(maps.Keys(b.keys), func(a, b name) int { return bytes.Compare(a[:], b[:]) }) {
		earlier, err := s.db.Has(key[:], nil)
		if err != nil {
			return err
		}
		if location := b.keys[key]; !earlier {
			value = appendPair(value[:0], location.Block, uint64(location.Index))
			writes.Put(key[:], value)
		}
	}
	for _, key := range replaced {
		writes.Delete(key)
	}
	writes.Put(numberKey(headPrefix, b.head.height), b.head.encode())
	return s.db.Write(&writes, nil)
}

func (s *store) getPair(key []byte) (first uint64, second int64, found bool, err error) {
	raw, err := s.db.Get(key, nil)
	if errors.Is(err, leveldb.ErrNotFound) {
		return 0, 0, false, nil
	}
	if err != nil {
		return 0, 0, false, err
	}
	first, second, rest, ok := cutPair(raw)
	if !ok || len(rest) > 0 {
		return 0, 0, false, errIndexDamaged
	}
	return first, second, true, nil
}

func (s *store) find(key name) (chain.Location, bool, error) {
	block, index, found, err := s.getPair(key[:])
	return chain.Location{Block: block, Index: int(index)}, found, err
}

func (s *store) locate(number uint64) (position, error) {
	segment, offset, found, err := s.getPair(numberKey(blockPrefix, number))
	if err == nil && !found {
		err = fmt.Errorf("%w: it lacks block %d", errIndexDamaged, number)
	}
	return position{segment, offset}, err
}
