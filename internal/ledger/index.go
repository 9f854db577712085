package ledger

import (
	"errors"
	"io/fs"
	"sync"

	"github.com/rcanopus/rcanopus/chain"
)

// A batch goes to the store once it has Options.IndexBatchKeys keys, or covers
// this many bytes of blocks. Start-up reads at most two batches again.
const batchBlockBytes = 32 << 20

var errIndexClosed = errors.New("the index is closed")

// batch is the index of a run of blocks, in memory.
type batch struct {
	first      uint64
	positions  []position
	keys       map[name]chain.Location
	blockBytes int
	head       head
}

func newBatch(first uint64) *batch {
	return &batch{first: first, keys: map[name]chain.Location{}}
}

// index finds blocks and keys. The newest are in memory, and move to the store
// in the background; a small ledger never opens one. Lookups may run at any
// time, and the other methods one at a time.
type index struct {
	folder
	batchKeys int

	mu     sync.RWMutex
	store  *store
	moving *batch // On its way to the store, or nil.
	newest *batch
	closed bool

	// The background move owns these until it closes moved.
	moved    chan struct{}
	moveErr  error
	headKeys [][]byte
}

// openIndex returns an index of the blocks up to the head that it also returns.
func openIndex(f folder, batchKeys int) (*index, head, error) {
	x := &index{folder: f, batchKeys: batchKeys}
	stored := emptyHead
	names, err := f.fs.List(f.storeDir())
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, head{}, err
	}
	if len(names) > 0 {
		if x.store, err = openStore(f); err != nil {
			return nil, head{}, err
		}
		if stored, x.headKeys, err = x.store.heads(); err != nil {
			x.store.close()
			return nil, head{}, err
		}
	}
	x.newest = newBatch(stored.height)
	return x, stored, nil
}

// add indexes the blocks of one Append, unless the index is closed.
func (x *index) add(entries []entry, after head) {
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.closed {
		return
	}
	b := x.newest
	for _, e := range entries {
		number := b.first + uint64(len(b.positions))
		for _, key := range e.keys {
			if _, earlier := b.keys[key.name]; !earlier {
				b.keys[key.name] = chain.Location{Block: number, Index: key.index}
			}
		}
		b.positions = append(b.positions, e.at)
		b.blockBytes += e.size
	}
	b.head = after
}

// spill starts to move a full batch to the store, once the one before it has
// arrived. After an error the index still answers, but must be replaced.
func (x *index) spill() error {
	if x.closed {
		return errIndexClosed
	}
	if b := x.newest; max(len(b.keys), len(b.positions)) < x.batchKeys && b.blockBytes < batchBlockBytes {
		return nil
	}
	return x.startMove()
}

func (x *index) startMove() error {
	if err := x.awaitMove(); err != nil {
		return err
	}
	x.mu.Lock()
	x.moving, x.newest = x.newest, newBatch(x.newest.head.height)
	x.mu.Unlock()
	x.moved = make(chan struct{})
	go func() {
		defer close(x.moved)
		x.moveErr = x.move()
	}()
	return nil
}

func (x *index) awaitMove() error {
	if x.moved != nil {
		<-x.moved
	}
	return x.moveErr
}

func (x *index) move() error {
	if x.store == nil {
		opened, err := openStore(x.folder)
		if err != nil {
			return err
		}
		x.mu.Lock()
		x.store = opened
		x.mu.Unlock()
	}
	if err := x.store.write(x.moving, x.headKeys); err != nil {
		return err
	}
	x.headKeys = [][]byte{numberKey(headPrefix, x.moving.head.height)}
	x.mu.Lock()
	x.moving = nil
	x.mu.Unlock()
	return nil
}

// save moves the newest batch to a store that is open anyway, so that the next start has less to read.
func (x *index) save() {
	if !x.closed && x.awaitMove() == nil && x.store != nil && len(x.newest.positions) > 0 {
		_ = x.startMove() // The move before it succeeded.
	}
}

func (x *index) close() {
	if x.closed {
		return
	}
	_ = x.awaitMove()
	x.mu.Lock()
	x.closed, x.moving, x.newest = true, nil, nil
	x.mu.Unlock()
	if x.store != nil {
		x.store.close()
	}
}

// find asks the oldest part first, since a batch may repeat a key from before it.
func (x *index) find(key name) (chain.Location, bool, error) {
	x.mu.RLock()
	defer x.mu.RUnlock()
	if x.closed {
		return chain.Location{}, false, errIndexClosed
	}
	if x.store != nil {
		if location, found, err := x.store.find(key); found || err != nil {
			return location, found, err
		}
	}
	if x.moving != nil {
		if location, found := x.moving.keys[key]; found {
			return location, true, nil
		}
	}
	location, found := x.newest.keys[key]
	return location, found, nil
}

// locate takes the number of a block that was added.
func (x *index) locate(number uint64) (position, error) {
	x.mu.RLock()
	defer x.mu.RUnlock()
	if x.closed {
		return position{}, errIndexClosed
	}
	for _, b := range [...]*batch{x.newest, x.moving} {
		if b != nil && number >= b.first {
			return b.positions[number-b.first], nil
		}
	}
	return x.store.locate(number)
}
