package seat

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/consensus/internal/seat/seatpb"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

// formatVersion is the version of the stored state and of messages.
const formatVersion = 1

// memory is what a seat must not forget. What it points to is replaced and never
// changed, so a copy is a snapshot.
type memory struct {
	birth  uint64
	voting bool
	met    map[topology.SuperleafID]uint64

	// The seat votes in no view before view. No view before cleared decides
	// anything above the seat's height. cleared <= view <= wish.
	view, cleared, wish uint64

	sequence uint64
	ballot   *ballot
	seal     *seal
}

// ballot is the seat's last vote at its sequence.
type ballot struct {
	*seatpb.Ballot
	digest string // the library's
}

// seal is the seat's one seal at its sequence, with the decision that it is for.
type seal struct {
	*candidate
	signature *seatpb.Seal
}

func newBallot(sequence uint64, b *seatpb.Ballot) *ballot {
	return &ballot{b, libraryProposal(b.Origin, sequence, b.Payload).Digest()}
}

// durable returns what the host has stored. Every vote and seal that leaves the
// seat, or counts toward a certificate, comes from here.
func (s *Seat) durable() memory {
	return s.stored
}

// store starts to store the memory if it has changed. What changes meanwhile
// shares the next call.
func (s *Seat) store() {
	if !s.dirty || s.storing {
		return
	}
	s.dirty, s.storing = false, true
	snapshot := s.memory
	s.call(
		func(ctx context.Context) error { return s.host.Store(ctx, s.in.encodeMemory(snapshot)) },
		func(err error) {
			if err != nil {
				s.log.Infof("The seat in instance %d falls silent, since it cannot store its state: %v", s.in.ID, err)
				s.cancel()
				return
			}
			s.stored, s.storing = snapshot, false
		})
}

func (in Instance) encodeMemory(m memory) []byte {
	state := &seatpb.State{
		Version: formatVersion, Epoch: in.Epoch, Instance: in.ID, Birth: m.birth, Voting: m.voting,
		View: m.view, Cleared: m.cleared, Wish: m.wish, Sequence: m.sequence,
	}
	for _, member := range slices.Sorted(maps.Keys(m.met)) {
		state.Met = append(state.Met, &seatpb.Arrival{Superleaf: uint32(member), Birth: m.met[member]})
	}
	if m.ballot != nil {
		state.Ballot = m.ballot.Ballot
	}
	if m.seal != nil {
		state.Decision, state.Seal = m.seal.decision, m.seal.signature
	}
	return marshal(state)
}

func (in Instance) decodeMemory(data []byte) (memory, error) {
	m := memory{sequence: 1, met: map[topology.SuperleafID]uint64{}}
	if len(data) == 0 {
		return m, nil
	}
	state := &seatpb.State{}
	if err := proto.Unmarshal(data, state); err != nil {
		return m, err
	}
	switch {
	case state.Version != formatVersion:
		return m, fmt.Errorf("it has version %d and this release reads %d; run the release that wrote it", state.Version, formatVersion)
	case state.Epoch != in.Epoch || state.Instance != in.ID:
		return m, fmt.Errorf("it belongs to instance %d of epoch %d, and this is epoch %d", state.Instance, state.Epoch, in.Epoch)
	case state.Sequence == 0 || state.Cleared > state.View || state.View > state.Wish || len(in.Members) == 1 && state.Wish > 0:
		return m, errors.New("its sequence or views are impossible")
	case (state.Seal == nil) != (state.Decision == nil):
		return m, errors.New("it has only one of a seal and its decision")
	}
	m.birth, m.voting, m.sequence = state.Birth, state.Voting, state.Sequence
	m.view, m.cleared, m.wish = state.View, state.Cleared, state.Wish
	for _, life := range state.Met {
		m.met[topology.SuperleafID(life.Superleaf)] = life.Birth
	}
	if b := state.Ballot; b != nil {
		if b.Origin > min(b.View, m.view) || b.View > m.view || b.View < m.cleared || b.Origin == m.view && m.cleared < m.view ||
			max(b.BoundUntil, b.SwitchedIn) > b.View {
			return m, errors.New("its vote is in an impossible view")
		}
		if _, err := in.decodePayload(b.Payload, m.sequence); err != nil {
			return m, fmt.Errorf("its vote: %w", err)
		}
		m.ballot = newBallot(m.sequence, b)
	}
	if state.Seal != nil {
		content, err := in.decodePayload(state.Decision.Payload, m.sequence)
		if err != nil {
			return m, fmt.Errorf("its decision: %w", err)
		}
		m.seal = &seal{&candidate{state.Decision, content, in.Digest(content)}, state.Seal}
	}
	return m, nil
}

// marshal encodes one of the seat's own messages, which cannot fail.
func marshal(m proto.Message) []byte {
	data, err := proto.Marshal(m)
	if err != nil {
		panic(fmt.Sprintf("seat: cannot encode %T: %v", m, err))
	}
	return data
}
