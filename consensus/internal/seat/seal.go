package seat

import (
	"bytes"
	"context"
	"fmt"
	"time"

	"github.com/rcanopus/rcanopus/consensus/internal/seat/seatpb"
)

// candidate is a decision of the library for the next sequence.
type candidate struct {
	decision *seatpb.Decision
	content  *seatpb.Certificate
	digest   []byte
}

// maySeal allows one seal at a sequence, ever.
func (s *Seat) maySeal() bool {
	return s.memory.seal == nil
}

// noteDecision takes a decision that another member sent.
func (s *Seat) noteDecision(d *seatpb.Decision) error {
	if d == nil || s.round.candidate != nil || !s.maySeal() {
		return nil
	}
	if err := s.in.verifyQuorum(s.in.commitMessage(d.View, d.Payload), d.Commits); err != nil {
		return fmt.Errorf("its decision %w", err)
	}
	return s.decided(d)
}

// decided takes a decision whose signatures are good, however it was learned.
func (s *Seat) decided(d *seatpb.Decision) error {
	if s.round.candidate != nil || !s.maySeal() {
		return nil
	}
	content, err := s.decodeNext(d.Payload)
	if err != nil {
		return err
	}
	if digest := s.in.Digest(content); !bytes.Equal(digest, s.round.forbidden) {
		s.round.candidate = &candidate{d, content, digest}
	}
	return nil
}

// holdCandidate seals the candidate once the host holds what it lists.
func (s *Seat) holdCandidate() {
	r, previous := &s.round, s.latest
	c := r.candidate
	if c == nil || r.holding != nil || !s.mayVote() {
		return
	}
	r.holding = s.call(
		func(ctx context.Context) error { return s.host.Hold(ctx, previous, c.content.Value) },
		func(err error) {
			if err != nil {
				s.log.Errorf("Instance %d decided a value at sequence %d that this superleaf may not seal: %v", s.in.ID, s.next(), err)
				r.candidate, r.holding, r.forbidden = nil, nil, c.digest
				return
			}
			signature, err := s.sign(s.in.bind(purposeSeal, c.digest))
			if r.unsigned = err != nil; r.unsigned {
				return
			}
			s.memory.seal, s.dirty = &seal{c, signature}, true
			r.candidate, r.holding = nil, nil
		})
}

// certify looks for a quorum of seals on any content that the seat knows.
func (s *Seat) certify() {
	if own := s.memory.seal; own != nil {
		s.tally(own.content, own.digest)
	} else if c := s.round.candidate; c != nil {
		s.tally(c.content, c.digest)
	} else if p := s.round.proposal; p != nil && p.content != nil {
		s.tally(p.content, p.digest)
	}
}

// tally verifies seals only when there are enough, and no more than it needs.
func (s *Seat) tally(content *seatpb.Certificate, digest []byte) {
	if s.round.reported != 0 || content.Sequence != s.next() {
		return
	}
	var seals []*seatpb.Seal
	if own := s.durable().seal; own != nil && bytes.Equal(own.digest, digest) {
		seals = append(seals, own.signature)
	}
	slot := content.Sequence % sequencesAhead
	var sealers []*peer
	for _, p := range s.peers {
		if bytes.Equal(p.seals[slot].GetDigest(), digest) {
			sealers = append(sealers, p)
		}
	}
	quorum := s.in.quorum()
	for i, p := range sealers {
		if len(seals) == quorum || len(seals)+len(sealers)-i < quorum {
			break
		}
		theirs := &p.seals[slot]
		if theirs.verified || s.in.signedBy(p.id, s.in.bind(purposeSeal, digest), theirs.Seal) {
			theirs.verified = true
			seals = append(seals, theirs.Seal)
		} else {
			*theirs, p.refusedAt = peerSeal{}, time.Now()
		}
	}
	if len(seals) == quorum {
		s.report(&seatpb.Certificate{
			Sequence: content.Sequence, Previous: content.Previous, Value: content.Value, Arrivals: content.Arrivals, Seals: seals,
		})
	}
}

// noteCertificate takes a certificate that another member sent.
func (s *Seat) noteCertificate(c *seatpb.Certificate) error {
	if sequence := c.GetSequence(); sequence <= s.height() || sequence == s.round.reported || s.round.reported == s.next() {
		return nil
	}
	if err := s.in.Verify(c); err != nil {
		return err
	}
	s.report(c)
	return nil
}

// report gives the host a certificate. If the host does not advance, it may get it
// again after a leader timeout.
func (s *Seat) report(c *seatpb.Certificate) {
	s.round.reported, s.round.reportedFor = c.Sequence, 0
	s.pace.linger()
	if s.ctx.Err() == nil {
		s.host.Certified(c)
	}
}
