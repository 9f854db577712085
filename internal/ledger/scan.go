package ledger

import (
	"bytes"
	"errors"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain"
)

// head is the state of a ledger after some Append.
type head struct {
	height     uint64
	lastConfig uint64
	hash       [32]byte
	// last is where the newest block starts, and end where the next one would.
	last, end position
}

var emptyHead = head{end: position{offset: segmentHeaderBytes}}

// entry is what the index keeps of one block.
type entry struct {
	at   position
	size int
	keys []envelopeName
}

// envelopeName is one name of the envelope at an index of its block.
type envelopeName struct {
	name  name
	index int
}

func (h *head) isContinuedBy(header *common.BlockHeader) bool {
	return header != nil && header.Number == h.height && (h.height == 0 || bytes.Equal(header.PreviousHash, h.hash[:]))
}

// advance moves the head past a block whose marshalled form has size bytes.
func (h *head) advance(block *common.Block, size int) entry {
	envelopes := block.GetData().GetData()
	e := entry{at: h.end, size: size, keys: make([]envelopeName, 0, 2*len(envelopes))}
	for i, envelope := range envelopes {
		e.keys = append(e.keys, envelopeName{nameOf(keyPrefix, chain.KeyOf(envelope)), i})
		if id, has := chain.TxIDOf(envelope); has {
			e.keys = append(e.keys, envelopeName{nameOf(idPrefix, id), i})
		}
	}
	if chain.IsConfigBlock(block) {
		h.lastConfig = h.height
	}
	h.height++
	h.hash = [32]byte(chain.HeaderHash(block.Header))
	h.last = h.end
	h.end.offset += recordHeaderBytes + int64(size)
	return e
}

// scanner walks the segments one whole Append at a time. It changes no file.
type scanner struct {
	folder
	head        head
	lastSegment uint64
	// stopHeight ends the walk, whatever the files hold beyond it.
	stopHeight uint64
	visit      func([]entry, head) error
}

// run leaves s.head after the last whole Append.
func (s *scanner) run() error {
	for {
		if err := s.scanSegment(); err != nil {
			return err
		}
		if s.head.end.segment >= s.lastSegment || s.head.height >= s.stopHeight {
			return nil
		}
		if s.head.height == s.head.end.segment {
			return s.damage(s.head.end, "it holds no block, but later files exist")
		}
		s.head.end = position{s.head.height, segmentHeaderBytes}
	}
}

func (s *scanner) scanSegment() error {
	reader, err := s.openSegment(s.head.end.segment)
	if err != nil {
		return err
	}
	defer reader.close()
	if id, err := reader.readID(); err != nil {
		return err
	} else if id != s.id {
		return s.damage(position{segment: reader.segment}, "it belongs to another ledger than %s does", segmentName(s.lastSegment))
	}
	next := s.head
	var entries []entry
	for s.head.height < s.stopHeight {
		header, raw, err := reader.readRecord(next.end.offset, next.height)
		if header == finalSeal(next.height) && reader.segment >= s.lastSegment {
			return s.damage(position{segment: next.height}, "the file is missing")
		}
		if err != nil {
			return s.endOrDamage(reader, next, err)
		}
		var block common.Block
		if proto.Unmarshal(raw, &block) != nil || !next.isContinuedBy(block.Header) {
			return s.damage(next.end, "block %d does not continue the hash chain", next.height)
		}
		entries = append(entries, next.advance(&block, len(raw)))
		if header.following == 0 {
			if err := s.visit(entries, next); err != nil {
				return err
			}
			s.head, entries = next, nil
		}
	}
	return nil
}

// endOrDamage returns nil if the unreadable record is the segment's end, or part of a torn Append.
func (s *scanner) endOrDamage(reader *segmentReader, at head, unreadable error) error {
	var damage *DamageError
	if !errors.As(unreadable, &damage) {
		return unreadable
	}
	// The genesis block and all of a full segment were synced before their file's name, or the next one's, appeared.
	full := reader.segment < s.lastSegment
	if s.head.height == 0 || full && reader.size-s.head.end.offset > recordHeaderBytes {
		return unreadable
	}
	durable, err := reader.provesDurable(at.end.offset, at.height)
	if durable {
		return unreadable
	}
	return err
}
