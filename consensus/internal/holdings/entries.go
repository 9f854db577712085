package holdings

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

// Monitor stands for the node in a submission that the monitor makes of blocks that others left.
const Monitor topology.NodeID = 0

// SubmitEntry makes a node's envelopes the superleaf's next transaction block.
// Applied twice in a row with the same id, it counts once.
func SubmitEntry(node topology.NodeID, id uint64, block *cycle.TxBlock) []byte {
	submit := &wire.Submit{Node: uint32(node), Id: id, Header: block.Wire()}
	return wire.Frame(&wire.Entry{Kind: &wire.Entry_Submit{Submit: submit}}, block.Body)
}

// HoldEntry keeps a block until a cycle is committed, or in line if until is 0.
func HoldEntry(block *cycle.TxBlock, until uint64) []byte {
	return wire.Frame(holdHead(block, until), block.Body)
}

// RecordEntry keeps a record.
func RecordEntry(record *Record) []byte { return wire.Frame(recordHead(record), record.Raw) }

// SeatEntry replaces a seat's state.
func SeatEntry(instance Instance, state SeatState) []byte {
	return wire.Frame(seatHead(instance, state), state.State)
}

// PruneEntry drops what lies behind a checkpoint.
func PruneEntry(checkpoint *Checkpoint) []byte {
	return wire.Head(&wire.Entry{Kind: &wire.Entry_Prune{Prune: checkpoint.Signed}})
}

// AttestedEntry keeps a global quorum certificate.
func AttestedEntry(certificate *wire.SignedCheckpoint) []byte {
	return wire.Head(&wire.Entry{Kind: &wire.Entry_Attested{Attested: certificate}})
}

// AdoptEntry makes the blocks of a departed superleaf's lane, after a sequence, this superleaf's own.
func AdoptEntry(lane cycle.Lane, after uint64) []byte {
	return wire.Head(&wire.Entry{Kind: &wire.Entry_Adopt{Adopt: lane.At(after)}})
}

// RenewalEntry begins a new lane.
func RenewalEntry(renewal *wire.Renewal) []byte {
	return wire.Head(&wire.Entry{Kind: &wire.Entry_Renewal{Renewal: renewal}})
}

func holdHead(block *cycle.TxBlock, until uint64) *wire.Entry {
	return &wire.Entry{Kind: &wire.Entry_Hold{Hold: &wire.Hold{Block: block.SignedHeader(), UntilCycle: until}}}
}

func recordHead(record *Record) *wire.Entry {
	return &wire.Entry{Kind: &wire.Entry_Record{Record: record.At(record.Sequence)}}
}

func seatHead(instance Instance, state SeatState) *wire.Entry {
	return &wire.Entry{Kind: &wire.Entry_SeatState{SeatState: &wire.SeatState{Instance: instance.Ref(), Serial: state.Serial}}}
}

// Apply takes the log's next entry, and keeps references into it.
func (s *Store) Apply(raw []byte) error {
	var entry wire.Entry
	tail, err := wire.Open(raw, &entry)
	if err != nil {
		return err
	}
	switch kind := entry.Kind.(type) {
	case *wire.Entry_Submit:
		return s.applySubmit(kind.Submit, tail)
	case *wire.Entry_Hold:
		block, err := cycle.DecodeTxBlock(kind.Hold.GetBlock(), tail)
		if err != nil {
			return err
		}
		s.hold(block, kind.Hold.UntilCycle)
	case *wire.Entry_Record:
		record, err := DecodeRecord(InstanceOf(kind.Record), tail)
		if err != nil {
			return err
		}
		s.addRecord(record)
		s.dropSpent(record.Instance)
	case *wire.Entry_SeatState:
		ref := kind.SeatState.GetInstance()
		s.seats[Instance{ref.GetEpoch(), topology.GroupID(ref.GetInstance())}] = SeatState{kind.SeatState.GetSerial(), tail}
	case *wire.Entry_Prune:
		checkpoint, err := NewCheckpoint(kind.Prune)
		if err != nil {
			return err
		}
		s.prune(checkpoint)
	case *wire.Entry_Attested:
		checkpoint, err := NewCheckpoint(kind.Attested)
		if err != nil {
			return err
		}
		if s.Attested == nil || s.Attested.State.Cycle < checkpoint.State.Cycle {
			s.Attested = checkpoint
		}
	case *wire.Entry_Adopt:
		s.adopt(cycle.LaneOf(kind.Adopt), kind.Adopt.GetSequence())
	case *wire.Entry_Renewal:
		s.renew(kind.Renewal)
	case *wire.Entry_Counters:
		if counters := kind.Counters; counters.GetBirth() != 0 {
			s.Lane.Birth, s.Life, s.forgotAt, s.renewed = counters.Birth, counters.Life, counters.ForgotAt, true
		}
		s.Last = kind.Counters.GetLastSequence()
		for _, submitted := range kind.Counters.GetSubmitted() {
			s.submitted[topology.NodeID(submitted.Node)] = submitted
		}
	default:
		return errors.New("a log entry is of an unknown kind; run the release that wrote it, or a later one")
	}
	return nil
}

func (s *Store) applySubmit(submit *wire.Submit, body []byte) error {
	block, err := cycle.DecodeTxBlock(&wire.SignedHeader{Header: submit.GetHeader()}, body)
	if err != nil {
		return err
	}
	node := topology.NodeID(submit.Node)
	if _, again := s.Submitted(node, submit.Id); again {
		return nil
	}
	s.Last++
	block.Lane, block.Sequence = s.Lane, s.Last
	s.submitted[node] = &wire.Submitted{Node: submit.Node, Id: submit.Id, Sequence: s.Last}
	s.hold(block, 0)
	return nil
}

// Snapshot returns the state as a list of entries, in parts to be concatenated. No payload is copied.
func (s *Store) Snapshot() [][]byte {
	var parts [][]byte
	add := func(head, tail []byte) {
		parts = append(parts, append(binary.AppendUvarint(nil, uint64(len(head)+len(tail))), head...), tail)
	}
	counters := &wire.Counters{LastSequence: s.Last}
	if s.renewed {
		counters.Birth, counters.Life, counters.ForgotAt = s.Lane.Birth, s.Life, s.forgotAt
	}
	for _, submitted := range s.submitted {
		counters.Submitted = append(counters.Submitted, submitted)
	}
	add(wire.Head(&wire.Entry{Kind: &wire.Entry_Counters{Counters: counters}}), nil)
	if s.Pruned != nil {
		add(PruneEntry(s.Pruned), nil)
	}
	if s.Attested != nil {
		add(AttestedEntry(s.Attested.Signed), nil)
	}
	for instance, state := range s.seats {
		add(wire.Head(seatHead(instance, state)), state.State)
	}
	for _, series := range s.records {
		for _, record := range series {
			add(wire.Head(recordHead(record)), record.Raw)
		}
	}
	for _, held := range s.blocks {
		if held.inLine {
			add(wire.Head(holdHead(held.TxBlock, 0)), held.Body)
		}
		if held.until > 0 {
			add(wire.Head(holdHead(held.TxBlock, held.until)), held.Body)
		}
	}
	return parts
}

// Restore rebuilds a store from a snapshot. It copies each entry, so that a
// long-lived one does not keep the whole snapshot in memory.
func Restore(lane cycle.Lane, snapshot []byte) (*Store, error) {
	store := New(lane)
	for len(snapshot) > 0 {
		entry, rest, err := wire.CutPart(snapshot)
		if err == nil {
			err = store.Apply(append([]byte(nil), entry...))
		}
		if err != nil {
			return nil, fmt.Errorf("the superleaf's snapshot cannot be read: %w", err)
		}
		snapshot = rest
	}
	return store, nil
}
