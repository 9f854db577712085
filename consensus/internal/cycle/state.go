package cycle

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

// State is all that the outcomes up to Cycle determine, and nothing else.
// Encoded, it is a checkpoint (R13). A State never changes once it is shared.
type State struct {
	Epoch uint64
	// EpochStart is the epoch's first cycle.
	EpochStart uint64
	Cycle      uint64
	// Height and Head are the ledger's length and the hash of its last header.
	Height     uint64
	Head       []byte
	LastConfig uint64
	Cursors    Cursors
	// Standings has one entry per configured group, sorted by ID.
	Standings []Standing
}

// Standing is where a group stands under R7.
type Standing struct {
	Group topology.GroupID
	// Misses counts the cycles in a row that left the group out.
	Misses uint32
	// The group is inactive from ExcludedFrom up to, not including, RejoinAt. Zero means never.
	ExcludedFrom, RejoinAt uint64
}

// Active tells whether the group is in A(cycle).
func (s Standing) Active(cycle uint64) bool {
	return s.ExcludedFrom == 0 || cycle < s.ExcludedFrom || s.RejoinAt != 0 && cycle >= s.RejoinAt
}

// Excluded tells whether the group is, or is about to be, inactive with no return fixed.
func (s Standing) Excluded() bool { return s.ExcludedFrom != 0 && s.RejoinAt == 0 }

// Initial is the state of a ledger on which no cycle has run.
func Initial(members *topology.Topology, height uint64, head []byte, lastConfig uint64) *State {
	state := &State{EpochStart: 1, Height: height, Head: head, LastConfig: lastConfig}
	for _, group := range members.Groups {
		state.Standings = append(state.Standings, Standing{Group: group.ID})
	}
	return state
}

func (s *State) clone() *State {
	next := *s
	next.Cursors, next.Standings = slices.Clone(s.Cursors), slices.Clone(s.Standings)
	return &next
}

// Standing returns a configured group's standing.
func (s *State) Standing(group topology.GroupID) Standing {
	if standing := s.standing(group); standing != nil {
		return *standing
	}
	return Standing{}
}

func (s *State) standing(group topology.GroupID) *Standing {
	for i := range s.Standings {
		if s.Standings[i].Group == group {
			return &s.Standings[i]
		}
	}
	return nil
}

// Active returns A(cycle). It is final for the cycles of the window (R4).
func (s *State) Active(cycle uint64) []topology.GroupID {
	active := make([]topology.GroupID, 0, len(s.Standings))
	for _, standing := range s.Standings {
		if standing.Active(cycle) {
			active = append(active, standing.Group)
		}
	}
	return active
}

// RunUntil is the last cycle that must run even if nobody has transactions, so that a rejoin takes effect.
func (s *State) RunUntil() (cycle uint64) {
	for _, standing := range s.Standings {
		if standing.RejoinAt > 0 {
			cycle = max(cycle, standing.RejoinAt-1)
		}
	}
	return cycle
}

// applyOutcome applies R7 for the cycle just committed. Changes take effect a window later.
func (s *State) applyOutcome(counted []topology.GroupID, rejoins []Rejoin, tuning topology.Tuning) {
	effective := s.Cycle + uint64(tuning.PipelineDepth)
	for _, rejoin := range rejoins {
		if standing := s.standing(rejoin.Group); standing != nil && standing.Excluded() && standing.ExcludedFrom == rejoin.ExcludedFrom {
			standing.RejoinAt = effective
		}
	}
	var absent []*Standing
	for i := range s.Standings {
		standing := &s.Standings[i]
		switch {
		case slices.Contains(counted, standing.Group) || s.Cycle+1 == standing.RejoinAt:
			standing.Misses = 0
		case standing.Active(s.Cycle):
			standing.Misses = min(standing.Misses, 1<<31) + 1
			if int(standing.Misses) >= tuning.ExcludeAfter && standing.RejoinAt <= s.Cycle && !standing.Excluded() {
				absent = append(absent, standing)
			}
		}
	}
	slices.SortFunc(absent, func(a, b *Standing) int {
		return cmp.Or(cmp.Compare(b.Misses, a.Misses), cmp.Compare(a.Group, b.Group))
	})
	for _, standing := range absent {
		if len(s.Active(effective)) > Majority(len(s.Standings)) {
			standing.ExcludedFrom, standing.RejoinAt = effective, 0
		}
	}
}

// endEpoch applies R12: the rest of the window is void, and new groups start inactive.
// A leaver's cursors stay: they tell what is to be taken over, and where it goes on if it returns.
func (s *State) endEpoch(old, next *topology.Topology) {
	for i := range s.Standings {
		if s.Standings[i].RejoinAt > s.Cycle+1 { // the cycle that would have done this is void
			s.Standings[i].Misses = 0
		}
	}
	s.Epoch++
	s.EpochStart = s.Cycle + uint64(old.Tuning.PipelineDepth)
	s.Cycle = s.EpochStart - 1
	var standings []Standing
	for _, group := range next.Groups {
		standing := Standing{Group: group.ID, ExcludedFrom: s.EpochStart}
		if known := s.standing(group.ID); known != nil {
			standing = *known
		}
		standings = append(standings, standing)
	}
	s.Standings = standings
	if len(s.Active(s.EpochStart)) == 0 { // nobody would be left to carry a rejoin
		for i := range standings {
			standings[i] = Standing{Group: standings[i].Group}
		}
	}
}

// Majority is the smallest count above half of n.
func Majority(n int) int { return n/2 + 1 }

// Encode returns the checkpoint.
func (s *State) Encode() []byte {
	checkpoint := &wire.Checkpoint{
		Version: wire.Version, Epoch: s.Epoch, EpochStart: s.EpochStart, Cycle: s.Cycle,
		Height: s.Height, Head: s.Head, LastConfig: s.LastConfig,
	}
	for _, cursor := range s.Cursors {
		checkpoint.Cursors = append(checkpoint.Cursors, cursor.At(cursor.Sequence))
	}
	for _, standing := range s.Standings {
		checkpoint.Standings = append(checkpoint.Standings, &wire.Standing{
			Group: uint32(standing.Group), Misses: standing.Misses,
			ExcludedFrom: standing.ExcludedFrom, RejoinAt: standing.RejoinAt,
		})
	}
	return wire.Marshal(checkpoint)
}

// DecodeState parses a checkpoint.
func DecodeState(encoded []byte) (*State, error) {
	var checkpoint wire.Checkpoint
	if err := wire.Unmarshal(encoded, &checkpoint, wire.MaxFields); err != nil {
		return nil, fmt.Errorf("a checkpoint cannot be parsed: %w", err)
	}
	if err := wire.CheckVersion("checkpoint", checkpoint.Version); err != nil {
		return nil, err
	}
	state := &State{
		Epoch: checkpoint.Epoch, EpochStart: checkpoint.EpochStart, Cycle: checkpoint.Cycle,
		Height: checkpoint.Height, Head: checkpoint.Head, LastConfig: checkpoint.LastConfig,
	}
	for _, cursor := range checkpoint.Cursors {
		state.Cursors = append(state.Cursors, Cursor{LaneOf(cursor), cursor.Sequence})
	}
	for _, standing := range checkpoint.Standings {
		state.Standings = append(state.Standings, Standing{
			topology.GroupID(standing.Group), standing.Misses, standing.ExcludedFrom, standing.RejoinAt,
		})
	}
	return state, nil
}

// CheckpointStatement is what a node signs to vouch for a checkpoint.
func CheckpointStatement(domain string, checkpoint []byte) []byte {
	return wire.Statement("checkpoint", domain, checkpoint)
}
