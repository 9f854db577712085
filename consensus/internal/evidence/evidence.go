// Package evidence tells a resent transaction from a client's equivocation, and
// keeps the proof of the latter (R9).
//
// Each piece is a file, named by its serial number:
//
//	version (1 byte) | the dropped envelope
//
// The envelope that won is in the ledger, under the same key.
package evidence

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strconv"
	"sync"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/internal/vfs"
)

const (
	// The newest maxPieces are kept, within maxBytes. A larger envelope is only counted.
	maxPieces, maxBytes = 64, 16 << 20
	// One cycle can cause at most maxWrites files to be written, and maxReads blocks to be read.
	maxWrites, maxReads = 4, 8
	// cachedBlocks spares decoding a block for each of its transactions.
	cachedBlocks = 2
)

// Verdict is how an envelope stands to the ledger.
type Verdict int

// The verdicts.
const (
	Absent Verdict = iota
	// Committed means that the ledger holds its payload, under whatever signature.
	Committed
	// Contradicted means that the ledger holds another payload with its key.
	Contradicted
)

// Keeper is one channel's evidence. It is safe for concurrent use.
type Keeper struct {
	ledger chain.Ledger
	fs     vfs.FS
	dir    string

	reading sync.Mutex
	blocks  []*common.Block

	mu     sync.Mutex
	loaded bool
	pieces []piece
}

type piece struct {
	serial   uint64
	envelope []byte
}

// New returns a keeper that reads its folder when it first needs to.
func New(ledger chain.Ledger, fs vfs.FS, dir string) *Keeper {
	return &Keeper{ledger: ledger, fs: fs, dir: dir}
}

// Judge looks an envelope up in the ledger by its key.
func (k *Keeper) Judge(key chain.Key, envelope []byte) (Verdict, error) {
	location, found, err := k.ledger.Find(key)
	if err != nil || !found {
		return Absent, err
	}
	first, err := k.envelopeAt(location)
	switch {
	case err != nil:
		return Absent, err
	case chain.SamePayload(first, envelope):
		return Committed, nil
	}
	return Contradicted, nil
}

func (k *Keeper) envelopeAt(location chain.Location) ([]byte, error) {
	k.reading.Lock()
	defer k.reading.Unlock()
	index := slices.IndexFunc(k.blocks, func(block *common.Block) bool { return block.Header.Number == location.Block })
	if index < 0 {
		block, err := k.ledger.Block(location.Block)
		if err != nil {
			return nil, err
		}
		k.blocks, index = slices.Insert(k.blocks[:min(len(k.blocks), cachedBlocks-1)], 0, block), 0
	}
	if envelopes := k.blocks[index].GetData().GetData(); location.Index < len(envelopes) {
		return envelopes[location.Index], nil
	}
	return nil, fmt.Errorf("the ledger's index names transaction %d of block %d, which has fewer; delete the index to rebuild it", location.Index, location.Block)
}

// Examine counts the new equivocations among envelopes that commit dropped as duplicates, and keeps some.
func (k *Keeper) Examine(repeats [][]byte) (count int, err error) {
	var suspects []chain.Equivocation
	blocks := map[uint64]bool{}
	for _, envelope := range repeats {
		first, found, err := k.ledger.Find(chain.KeyOf(envelope))
		if err != nil {
			return 0, err
		}
		if found && (blocks[first.Block] || len(blocks) < maxReads) {
			blocks[first.Block], suspects = true, append(suspects, chain.Equivocation{First: first, Second: envelope})
		}
	}
	slices.SortStableFunc(suspects, func(a, b chain.Equivocation) int { return cmp.Compare(a.First.Block, b.First.Block) })
	for _, suspect := range suspects {
		first, err := k.envelopeAt(suspect.First)
		if err != nil {
			return count, err
		}
		if chain.SamePayload(first, suspect.Second) {
			continue
		}
		isNew, err := k.keep(suspect.Second, count < maxWrites)
		if isNew {
			count++
		}
		if err != nil {
			return count, err
		}
	}
	return count, nil
}

func (k *Keeper) keep(envelope []byte, write bool) (isNew bool, err error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if err := k.load(); err != nil {
		return true, err
	}
	if slices.ContainsFunc(k.pieces, func(kept piece) bool { return chain.SamePayload(kept.envelope, envelope) }) {
		return false, nil
	}
	if !write || len(envelope) > maxBytes {
		return true, nil
	}
	next, size := piece{envelope: slices.Clone(envelope)}, len(envelope)
	for _, kept := range k.pieces {
		next.serial, size = kept.serial+1, size+len(kept.envelope)
	}
	for len(k.pieces) >= maxPieces || size > maxBytes {
		if err := k.fs.Remove(k.path(k.pieces[0].serial)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return true, err
		}
		size -= len(k.pieces[0].envelope)
		k.pieces = slices.Delete(k.pieces, 0, 1)
	}
	if err = k.fs.MkdirAll(k.dir); err == nil {
		err = vfs.WriteFileAtomic(k.fs, k.path(next.serial), append([]byte{wire.Version}, envelope...))
	}
	if err == nil {
		k.pieces = append(k.pieces, next)
	}
	return true, err
}

func (k *Keeper) path(serial uint64) string {
	return filepath.Join(k.dir, fmt.Sprintf("%020d", serial))
}

func (k *Keeper) load() error {
	if k.loaded {
		return nil
	}
	names, err := k.fs.List(k.dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	k.pieces = nil
	for _, name := range names {
		serial, err := strconv.ParseUint(name, 10, 64)
		if err != nil { // a write that a crash cut short
			continue
		}
		content, err := vfs.ReadFile(k.fs, k.path(serial))
		if err != nil {
			return err
		}
		if len(content) == 0 || content[0] != wire.Version {
			return fmt.Errorf("%s is not evidence of version %d; move it away, or run the release that wrote it", k.path(serial), wire.Version)
		}
		k.pieces = append(k.pieces, piece{serial, content[1:]})
	}
	k.loaded = true
	return nil
}

// List returns the evidence that is kept, oldest first.
func (k *Keeper) List() (all []chain.Equivocation, err error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if err := k.load(); err != nil {
		return nil, err
	}
	for _, kept := range k.pieces {
		first, found, err := k.ledger.Find(chain.KeyOf(kept.envelope))
		if err != nil {
			return nil, err
		}
		if found {
			all = append(all, chain.Equivocation{First: first, Second: kept.envelope})
		}
	}
	return all, nil
}
