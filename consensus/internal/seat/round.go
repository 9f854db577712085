package seat

import (
	"bytes"
	"context"
	"errors"

	"github.com/rcanopus/rcanopus/consensus/internal/seat/seatpb"
)

// round is the seat's work on the next sequence. Nothing in it is stored.
type round struct {
	proposal *proposal
	// assembled says that the host was asked for a value, and nothing has changed since.
	assembled bool
	// noOpAfter is the tick before which arrivals alone get no proposal.
	noOpAfter uint64

	// claims are the proposals that members say they committed to, by member.
	claims map[uint64]*claim

	candidate *candidate
	holding   context.CancelFunc // set from the call to Hold on
	unsigned  bool               // the seal could not be signed
	forbidden []byte             // the digest that Hold last refused

	// The certificate that the host was given, and for how many ticks it has had it.
	reported, reportedFor uint64
	fetched               bool
}

// proposal is the first that the leader of the seat's view made.
type proposal struct {
	payload   []byte
	content   *seatpb.Certificate // nil if malformed
	digest    []byte
	good, bad bool // neither while Check runs
	cancel    context.CancelFunc
	// retryAt is the tick at which a leader gives up a bad proposal of its own.
	retryAt uint64
}

func (r *round) dropProposal() {
	if r.proposal != nil && r.proposal.cancel != nil {
		r.proposal.cancel()
	}
	r.proposal, r.assembled = nil, false
}

func (r *round) end() {
	r.dropProposal()
	if r.holding != nil {
		r.holding()
	}
	for _, c := range r.claims {
		c.cancel()
	}
	*r = round{noOpAfter: r.noOpAfter}
}

// tick lets the seat try again what came to nothing.
func (r *round) tick(now uint64) {
	r.assembled = false
	if r.proposal != nil && r.proposal.retryAt == now {
		r.dropProposal()
	}
	if r.unsigned {
		r.holding, r.unsigned = nil, false
	}
	if r.reported != 0 {
		if r.reportedFor++; r.reportedFor >= ticksPerTimeout {
			r.reported = 0
		}
	}
}

// propose makes the leader's proposal, if one is needed.
func (s *Seat) propose() {
	r := &s.round
	if !s.leading() || !s.open() || !s.mayVote() || r.proposal != nil || s.memory.ballot != nil || s.memory.seal != nil {
		return
	}
	arrivals := s.arrivals()
	arrivalsDue := len(arrivals) > 0 && s.pace.now >= r.noOpAfter
	if !arrivalsDue && (s.demand != Work || r.assembled) || s.ctx.Err() != nil {
		return
	}
	r.assembled = true
	value, needed := s.host.Assemble(s.latest)
	if !needed {
		if !arrivalsDue {
			return
		}
		r.noOpAfter = s.pace.now + ticksPerTimeout
	}
	s.check(marshal(&seatpb.Certificate{Sequence: s.next(), Previous: s.latestDigest, Value: value, Arrivals: arrivals}))
}

// checkProposal takes up the leader's proposal.
func (s *Seat) checkProposal() {
	if s.leading() || !s.open() || s.round.proposal != nil {
		return
	}
	if payload := s.peer(s.leader()).voteAt(s.next(), s.memory.view).GetPayload(); len(payload) > 0 {
		s.check(payload)
	}
}

// check has the host check a proposal before the library sees it, so that the
// library never waits for a verdict and never meets a bad one.
func (s *Seat) check(payload []byte) {
	p := &proposal{payload: payload}
	s.round.proposal = p
	verdict := func(err error) {
		if p.good, p.bad = err == nil, err != nil; p.good {
			return
		}
		s.log.Warnf("Instance %d refuses the proposal of superleaf %d for sequence %d: %v", s.in.ID, s.in.Members[s.leader()-1], s.next(), err)
		if s.leading() {
			p.retryAt = s.pace.now + alarmTicks
		}
	}
	content, err := s.decodeNext(payload)
	if err != nil {
		verdict(err)
		return
	}
	p.content, p.digest = content, s.in.Digest(content)
	p.cancel = s.callCheck(content, verdict)
}

func (s *Seat) callCheck(content *seatpb.Certificate, verdict func(error)) context.CancelFunc {
	previous := s.latest
	return s.call(func(ctx context.Context) error {
		return s.host.Check(ctx, previous, content.Value, len(content.Arrivals) > 0)
	}, verdict)
}

// decodeNext decodes a payload that must follow the latest certificate.
func (s *Seat) decodeNext(payload []byte) (*seatpb.Certificate, error) {
	content, err := s.in.decodePayload(payload, s.next())
	if err != nil {
		return nil, err
	}
	if !bytes.Equal(content.Previous, s.latestDigest) {
		return nil, errors.New("the proposal does not follow the latest certificate")
	}
	return content, nil
}

// recordVote makes a vote of the library the seat's own, unless it is in a view
// that the seat has left or is its second in one view. It says whether it did.
func (s *Seat) recordVote(sequence uint64, vote *seatpb.Ballot) bool {
	if !s.mayVote() || sequence != s.next() || vote.View != s.memory.view {
		return false
	}
	old := s.memory.ballot
	if old != nil && old.View == vote.View {
		if old.Origin != vote.Origin || !bytes.Equal(old.Payload, vote.Payload) {
			return false
		}
		if old.Commit != nil || vote.Commit == nil {
			return true
		}
		vote.BoundUntil, vote.SwitchedIn = old.BoundUntil, old.SwitchedIn
		s.memory.ballot = &ballot{vote, old.digest}
	} else {
		s.memory.ballot = newBallot(sequence, vote)
		if old != nil && old.digest == s.memory.ballot.digest {
			vote.BoundUntil, vote.SwitchedIn = boundUntil(old), old.SwitchedIn
		} else if old != nil {
			vote.SwitchedIn = old.View
		}
	}
	s.dirty = s.dirty || len(s.peers) > 0 // a lone member's vote goes nowhere
	return true
}
