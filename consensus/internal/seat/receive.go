package seat

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/consensus/internal/seat/seatpb"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

const (
	// sequencesAhead is for how many sequences, from the next, votes and seals are kept.
	sequencesAhead = 2
	// maxSignatureBytes bounds a signature, and memberBytes all that one member adds to a message.
	maxSignatureBytes = 8 << 10
	memberBytes       = maxSignatureBytes + 256
)

// peer is another member. The seat keeps only the last thing of each kind that it said.
type peer struct {
	id        uint64
	superleaf topology.SuperleafID
	standing  *seatpb.Standing
	votes     [sequencesAhead]*seatpb.Vote // by sequence, modulo the length
	seals     [sequencesAhead]peerSeal
	viewData  *viewData

	// The height at which it first claimed its cleared view.
	clearedFrom uint64
	// Whether it has met this life of the seat, and its height when it first said so.
	accepts     bool
	acceptsFrom uint64
	// The last sequence that carried its arrival.
	arrivedAt uint64

	contact
	// An answer, or a poll, is due at the end of this step.
	answer, poll bool
	// When it was last sent anything large, and its height then.
	servedAt     time.Time
	servedHeight uint64
	// refusedAt is when it last sent a part that failed its checks.
	refusedAt time.Time
}

type peerSeal struct {
	*seatpb.Sealed
	verified bool
}

func (p *peer) voteAt(sequence, view uint64) *seatpb.Vote {
	if v := p.lastVote(sequence); v != nil && v.View == view {
		return v
	}
	return nil
}

// lastVote returns its vote at a sequence, in whichever view.
func (p *peer) lastVote(sequence uint64) *seatpb.Vote {
	if v := p.votes[sequence%sequencesAhead]; v.GetSequence() == sequence {
		return v
	}
	return nil
}

// forget drops what is about sequences up to height.
func (p *peer) forget(height uint64) {
	for i := range sequencesAhead {
		if p.votes[i].GetSequence() <= height {
			p.votes[i] = nil
		}
		if p.seals[i].GetSequence() <= height {
			p.seals[i] = peerSeal{}
		}
	}
}

func (in Instance) maxPayloadBytes() int { return MaxValueBytes + 32*len(in.Members) + 128 }

// maxMessageBytes allows for a payload from every member in a NewView, and one in each other part.
func (in Instance) maxMessageBytes() int {
	return (len(in.Members) + 4) * (in.maxPayloadBytes() + 3*memberBytes)
}

// unmarshal decodes what came from the network.
func (in Instance) unmarshal(data []byte, into proto.Message) error {
	return wire.Unmarshal(data, into, 64+12*len(in.Members))
}

// decodeMessage checks a message's form, except inside its payloads and view-change parts.
func (in Instance) decodeMessage(data []byte) (*seatpb.Message, error) {
	m := &seatpb.Message{}
	if err := in.unmarshal(data, m); err != nil {
		return nil, err
	}
	switch {
	case m.Version != formatVersion:
		return nil, fmt.Errorf("it has version %d, not %d", m.Version, formatVersion)
	case m.Epoch != in.Epoch || m.Instance != in.ID:
		return nil, fmt.Errorf("it is for instance %d of epoch %d", m.Instance, m.Epoch)
	case m.Standing == nil:
		return nil, errors.New("it does not say where its sender stands")
	case m.Vote != nil && (len(m.Vote.Digest) != 2*sha256.Size || len(m.Vote.Payload) > in.maxPayloadBytes()):
		return nil, errors.New("its vote is malformed")
	case m.Sealed != nil && (len(m.Sealed.Digest) != sha256.Size || m.Sealed.Seal == nil):
		return nil, errors.New("its seal is malformed")
	}
	for _, seals := range [][]*seatpb.Seal{{m.Vote.GetCommit(), m.Sealed.GetSeal()}, m.Decision.GetCommits(), m.Certificate.GetSeals()} {
		for _, seal := range seals {
			if len(seal.GetSignature()) > maxSignatureBytes {
				return nil, errors.New("it has an overlong signature")
			}
		}
	}
	return m, nil
}

// decodePayload returns the certificate, yet without seals, that a proposal is for.
func (in Instance) decodePayload(payload []byte, sequence uint64) (*seatpb.Certificate, error) {
	if len(payload) > in.maxPayloadBytes() {
		return nil, fmt.Errorf("a proposal has %d bytes, over the limit of %d", len(payload), in.maxPayloadBytes())
	}
	content := &seatpb.Certificate{}
	if err := in.unmarshal(payload, content); err != nil {
		return nil, err
	}
	if content.Sequence != sequence || len(content.Seals) > 0 {
		return nil, fmt.Errorf("a proposal for sequence %d names sequence %d or has seals", sequence, content.Sequence)
	}
	return content, in.checkForm(content)
}

func (s *Seat) receive(p *peer, data []byte) {
	m, err := s.in.decodeMessage(data)
	if err == nil {
		s.noteStanding(p, m.Standing)
		s.noteBirths(p, m)
		p.answer = p.answer || m.Poll
		s.noteVote(p, m.Vote)
	}
	// The other parts cost signature checks, so a member may have them fail only twice a tick.
	if err == nil && time.Since(p.refusedAt) >= s.tickLength()/2 {
		s.noteSeal(p, m.Sealed)
		err = errors.Join(
			s.noteCertificate(m.Certificate), s.noteDecision(m.Decision),
			s.noteViewData(p, m.ViewData), s.noteNewView(p.id, m.NewView))
	}
	if err != nil {
		p.refusedAt = time.Now()
		s.log.Debugf("Instance %d refuses a message from superleaf %d: %v", s.in.ID, p.superleaf, err)
	}
}

func (s *Seat) noteStanding(p *peer, standing *seatpb.Standing) {
	if standing.Cleared != p.standing.Cleared || standing.Height < p.clearedFrom {
		p.clearedFrom = standing.Height
	}
	p.standing = standing
	s.heard(p)
	if standing.Height > s.height() {
		s.pace.expect()
	}
	if standing.Returning {
		s.pace.linger()
	}
}

// awaited says whether votes and seals for a sequence are worth keeping.
func (s *Seat) awaited(sequence uint64) bool {
	if sequence <= s.height() {
		return false
	}
	s.pace.expect()
	return sequence-s.height() <= sequencesAhead
}

func (s *Seat) noteVote(p *peer, v *seatpb.Vote) {
	if !s.awaited(v.GetSequence()) {
		return
	}
	slot := &p.votes[v.Sequence%sequencesAhead]
	if old := *slot; old != nil && old.View > v.View {
		return
	} else if old != nil && old.View == v.View && old.Digest == v.Digest {
		if len(v.Payload) == 0 {
			v.Payload = old.Payload
		}
		if v.Commit == nil {
			v.Commit = old.Commit
		}
	}
	*slot = v
}

func (s *Seat) noteSeal(p *peer, sealed *seatpb.Sealed) {
	if !s.awaited(sealed.GetSequence()) {
		return
	}
	if slot := &p.seals[sealed.Sequence%sequencesAhead]; !proto.Equal(slot.Sealed, sealed) {
		*slot = peerSeal{Sealed: sealed}
	}
}
