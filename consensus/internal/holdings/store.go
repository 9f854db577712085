// Package holdings is a superleaf's one memory (R1): the state machine of its
// Raft log. It keeps transaction blocks, certified records and the seats' state.
//
// It judges nothing: the monitor verifies what it appends. A Store is not safe
// for concurrent use, and what it hands out never changes.
package holdings

import (
	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

// Checkpoint is a state with the form in which it travels.
type Checkpoint struct {
	State  *cycle.State
	Signed *wire.SignedCheckpoint
}

// NewCheckpoint decodes a checkpoint, and checks no signature.
func NewCheckpoint(signed *wire.SignedCheckpoint) (*Checkpoint, error) {
	state, err := cycle.DecodeState(signed.GetCheckpoint())
	if err != nil {
		return nil, err
	}
	return &Checkpoint{state, signed}, nil
}

// SeatState is what a seat last stored.
type SeatState struct {
	Serial uint64
	State  []byte
}

// Store is the state after some prefix of a superleaf's log.
type Store struct {
	// Lane is the one that the superleaf fills, and Last its newest block.
	Lane cycle.Lane
	Last uint64
	// Life names the memory of the superleaf's votes. It is the birth of the lane with which that began.
	Life uint64
	// Pruned is the checkpoint behind which nothing is kept, or nil.
	Pruned *Checkpoint
	// Attested is the newest global quorum certificate, or nil.
	Attested *Checkpoint

	submitted map[topology.NodeID]*wire.Submitted
	blocks    map[cycle.Header]*heldBlock
	lines     map[cycle.Lane]map[uint64]*heldBlock
	records   map[Instance][]*Record
	cycles    map[cycleOf]*statements
	seats     map[Instance]SeatState
	bytes     int
	// forgotAt is the cycle of Pruned when the superleaf last gave up its votes.
	forgotAt uint64
	renewed  bool
}

// New returns the empty state of one life of a superleaf's log.
func New(lane cycle.Lane) *Store {
	return &Store{
		Lane:      lane,
		Life:      lane.Birth,
		submitted: map[topology.NodeID]*wire.Submitted{},
		blocks:    map[cycle.Header]*heldBlock{},
		lines:     map[cycle.Lane]map[uint64]*heldBlock{},
		records:   map[Instance][]*Record{},
		cycles:    map[cycleOf]*statements{},
		seats:     map[Instance]SeatState{},
	}
}

// Bytes is the size of the blocks and records held.
func (s *Store) Bytes() int { return s.bytes }

// Seat returns what a seat last stored.
func (s *Store) Seat(instance Instance) SeatState { return s.seats[instance] }

// Used tells whether the superleaf has taken part in the channel in this life, which it does only once it is up to date.
func (s *Store) Used() bool {
	return len(s.seats) > 0 || s.Pruned != nil && s.Pruned.State.Cycle > s.forgotAt
}

// Epoch is the latest in which the superleaf is known to have acted.
func (s *Store) Epoch() (epoch uint64) {
	if s.Pruned != nil {
		epoch = s.Pruned.State.Epoch
	}
	for instance := range s.seats {
		epoch = max(epoch, instance.Epoch)
	}
	return epoch
}

// Submitted returns the sequence that a node's latest submission got, if that has this id.
func (s *Store) Submitted(node topology.NodeID, id uint64) (sequence uint64, applied bool) {
	last := s.submitted[node]
	return last.GetSequence(), last != nil && last.Id == id
}

// prune drops what no cycle after the checkpoint can need.
func (s *Store) prune(checkpoint *Checkpoint) {
	state := checkpoint.State
	if s.Pruned != nil && s.Pruned.State.Cycle >= state.Cycle {
		return
	}
	s.Pruned = checkpoint
	for instance := range s.seats {
		if instance.Epoch < state.Epoch {
			delete(s.seats, instance)
		}
	}
	s.pruneRecords(state)
	s.pruneBlocks(state)
}
