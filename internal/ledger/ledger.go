// Package ledger stores one channel's blocks, and finds them by number, transaction key and TxID.
//
// The blocks are in segments, named after their first block. Numbers are big
// endian, and checksums are CRC-32C:
//
//	segment: "RCLEDGER" | version (4) | ledger ID (8) | checksum (4) | record... | seal
//	record:  length (4) | block number (8) | height before this Append (8) |
//	         later blocks of this Append (4) | block checksum (4) | header checksum (4) | block
//
// An Append is synced once, and counts only when all of its records are whole.
// It is then followed by a seal, a record with no block, which the next Append
// overwrites. An unreadable record is damage if any header after it names a
// greater height, since it had been synced by then. Otherwise it is a torn
// write, and is trimmed. The seal of a full segment names one later block.
//
// The folder "lookup" holds the index. It is made from the segments alone, and
// is made again if it is missing or damaged.
package ledger

import (
	"errors"
	"fmt"
	"io"
	"sync/atomic"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
)

var (
	// ErrClosed is what a closed ledger's errors match.
	ErrClosed = errors.New("the ledger is closed")
	// ErrNoBlock is what a read at or past the height matches.
	ErrNoBlock = errors.New("the ledger has no such block")
)

// Ledger is a chain.Ledger on disk. It is safe for concurrent use.
type Ledger struct {
	folder  folder
	options Options
	lock    io.Closer
	cache   blockCache

	// turn is held by whoever changes the fields below. It is no mutex, because
	// fake time stands still while a goroutine waits for one.
	turn   chan struct{}
	writer *writer
	state  atomic.Pointer[state]
	index  atomic.Pointer[index]
	closed atomic.Bool
}

var _ chain.Ledger = (*Ledger)(nil)

// state is what readers see between two appends.
type state struct {
	head   head
	config *channelconfig.Config
	grown  chan struct{}
}

// Height is the number of durable blocks.
func (l *Ledger) Height() uint64 { return l.state.Load().head.height }

// Config is the config in force after the last block.
func (l *Ledger) Config() *channelconfig.Config { return l.state.Load().config }

// Grown returns a channel that the next Append closes. Take it before reading Height.
func (l *Ledger) Grown() <-chan struct{} { return l.state.Load().grown }

// Block returns a block that the caller may change.
func (l *Ledger) Block(number uint64) (*common.Block, error) {
	raw, err := l.RawBlock(number)
	if err != nil {
		return nil, err
	}
	block := &common.Block{}
	if err := proto.Unmarshal(raw, block); err != nil {
		return nil, fmt.Errorf("block %d in %q is malformed: %w", number, l.folder.dir, err)
	}
	return block, nil
}

// RawBlock returns a marshalled common.Block, which the caller must not change.
func (l *Ledger) RawBlock(number uint64) ([]byte, error) {
	if height := l.Height(); number >= height {
		return nil, fmt.Errorf("%w: block %d was asked for, and the newest is %d", ErrNoBlock, number, height-1)
	}
	if raw := l.cache.get(number); raw != nil {
		return raw, nil
	}
	var at position
	err := l.lookUp(func(x *index) (err error) {
		at, err = x.locate(number)
		return err
	})
	if err != nil {
		return nil, err
	}
	return l.folder.readBlock(at, number)
}

// Find returns the first place where the ledger holds an envelope with key.
func (l *Ledger) Find(key chain.Key) (location chain.Location, found bool, err error) {
	return l.find(nameOf(keyPrefix, key))
}

// FindID is Find by the ID that chain.TxIDOf computes.
func (l *Ledger) FindID(id chain.TxID) (location chain.Location, found bool, err error) {
	return l.find(nameOf(idPrefix, id))
}

func (l *Ledger) find(key name) (location chain.Location, found bool, err error) {
	err = l.lookUp(func(x *index) (err error) {
		location, found, err = x.find(key)
		return err
	})
	// The index learns of an Append just before Height does.
	if err != nil || !found || location.Block >= l.Height() {
		return chain.Location{}, false, err
	}
	return location, true, nil
}

// lookUp runs a query, and again after mending the index if that may help.
func (l *Ledger) lookUp(query func(*index) error) error {
	err := query(l.index.Load())
	if !needsReplacement(err) {
		return err
	}
	if err := l.takeTurn(); err != nil {
		return err
	}
	defer l.endTurn()
	// Another caller may have mended it meanwhile.
	if err = query(l.index.Load()); !needsReplacement(err) {
		return err
	}
	if err := l.replaceIndex(err); err != nil {
		return fmt.Errorf("cannot restore the index %q: %w", l.folder.storeDir(), err)
	}
	return query(l.index.Load())
}

func needsReplacement(err error) bool {
	return err != nil && (errors.Is(err, errIndexClosed) || needsRebuild(err))
}

func (l *Ledger) takeTurn() error {
	l.turn <- struct{}{}
	if l.closed.Load() {
		l.endTurn()
		return ErrClosed
	}
	return nil
}

func (l *Ledger) endTurn() { <-l.turn }

// Append stores blocks that continue the hash chain, and returns once they are
// durable. After an error the ledger is as it was; after a crash it has all of them or none.
func (l *Ledger) Append(blocks ...*common.Block) error {
	if err := l.takeTurn(); err != nil {
		return err
	}
	defer l.endTurn()
	if len(blocks) == 0 {
		return nil
	}
	if err := l.rollIfFull(); err != nil {
		return l.writeError(err)
	}
	old := l.state.Load()
	p, err := l.prepare(old.head, old.config, blocks)
	if err != nil {
		return err
	}
	if err := l.writer.write(old.head, p.head, p.records); err != nil {
		return l.writeError(err)
	}
	x := l.index.Load()
	x.add(p.entries, p.head)
	for i, record := range p.records {
		l.cache.add(old.head.height+uint64(i), record[recordHeaderBytes:])
	}
	l.state.Store(&state{head: p.head, config: p.config, grown: make(chan struct{})})
	close(old.grown)

	// The blocks are safe, so the index cannot fail the call. Lookups try again, and report.
	if err := x.spill(); err != nil {
		if err := l.replaceIndex(err); err != nil {
			l.options.Logger.Errorf("Cannot restore the index %q: %v", l.folder.storeDir(), err)
		}
	}
	return nil
}

func (l *Ledger) writeError(err error) error {
	return fmt.Errorf("cannot store block %d: %w; the ledger is unchanged, and goes on once its disk works and has room", l.Height(), err)
}

func (l *Ledger) rollIfFull() error {
	next := *l.state.Load()
	if next.head.end.offset < l.options.SegmentBytes || next.head.end.segment == next.head.height {
		return nil
	}
	if err := l.writer.roll(next.head); err != nil {
		return err
	}
	next.head.end = position{next.head.height, segmentHeaderBytes}
	l.state.Store(&next)
	return nil
}

// prepared is an Append that is checked and encoded.
type prepared struct {
	head    head
	config  *channelconfig.Config
	records [][]byte
	entries []entry
}

func (l *Ledger) prepare(from head, config *channelconfig.Config, blocks []*common.Block) (*prepared, error) {
	p := &prepared{head: from, config: config}
	for i, block := range blocks {
		if err := chain.CheckBlock(block); err != nil {
			return nil, err
		}
		number := block.Header.Number
		if number != p.head.height {
			return nil, fmt.Errorf("the ledger needs block %d next, not block %d", p.head.height, number)
		}
		if !p.head.isContinuedBy(block.Header) {
			return nil, fmt.Errorf("block %d names the previous hash %x, but block %d has the hash %x", number, block.Header.PreviousHash, number-1, p.head.hash)
		}
		size := proto.Size(block)
		if size > maxBlockBytes {
			return nil, fmt.Errorf("block %d has %d bytes, and may have %d", number, size, maxBlockBytes)
		}
		record, err := proto.MarshalOptions{}.MarshalAppend(make([]byte, recordHeaderBytes, recordHeaderBytes+size), block)
		if err != nil {
			return nil, fmt.Errorf("cannot marshal block %d: %w", number, err)
		}
		if chain.IsConfigBlock(block) {
			if p.config, err = l.options.ParseConfig(block); err != nil {
				return nil, fmt.Errorf("block %d holds a config that this orderer cannot use: %w", number, err)
			}
		}
		recordHeader{
			length: uint32(size), number: number, durable: from.height,
			following: uint32(len(blocks) - 1 - i), checksum: checksum(record[recordHeaderBytes:]),
		}.put(record, l.folder.id)
		p.records = append(p.records, record)
		p.entries = append(p.entries, p.head.advance(block, size))
	}
	return p, nil
}

// Close waits for a running Append, and frees the folder. A second call does nothing.
func (l *Ledger) Close() error {
	l.turn <- struct{}{}
	defer l.endTurn()
	if l.closed.Swap(true) {
		return nil
	}
	x := l.index.Load()
	x.save()
	x.close()
	l.cache.clear()
	return errors.Join(l.writer.close(l.state.Load().head), l.lock.Close())
}
