package seat

import (
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/consensus/internal/seat/seatpb"
)

// said is what the seat last told everyone.
type said struct {
	standing *seatpb.Standing
	ballot   *ballot
	seal     *seal
}

func (s *Seat) standing() *seatpb.Standing {
	standing := &seatpb.Standing{
		Birth: s.memory.birth, Voting: s.memory.voting, Returning: s.returning,
		Height: s.height(), Reported: s.round.reported,
		View: s.memory.view, Wish: s.memory.wish, Suspects: s.suspects(), Alarmed: s.alarmed(),
		Informed: s.informed(), Decided: s.round.candidate != nil || s.memory.seal != nil,
	}
	if s.memory.sequence == s.next() {
		standing.Cleared = s.memory.cleared
	}
	return standing
}

// informed says whether the seat holds what the leader of its view has to give.
func (s *Seat) informed() bool {
	if s.open() {
		return s.round.proposal != nil || s.memory.ballot != nil
	}
	return s.change.newView != nil && s.change.newView.view == s.memory.view
}

// isNews says whether others must hear of a change at once. The rest rides on later messages.
func isNews(old, now *seatpb.Standing) bool {
	return old.View != now.View || old.Cleared != now.Cleared || old.Wish != now.Wish ||
		old.Suspects != now.Suspects || old.Returning != now.Returning
}

// speak sends what has become durable, and the polls and answers that are due.
func (s *Seat) speak() {
	if len(s.peers) == 0 {
		return
	}
	s.fetchCertificate()
	durable := s.durable()
	if durable.sequence != s.next() {
		durable.ballot, durable.seal = nil, nil
	}
	standing, old := s.standing(), s.said
	s.said = said{standing, durable.ballot, durable.seal}
	newVote := durable.ballot != nil && durable.ballot != old.ballot
	newSeal := durable.seal != nil && durable.seal != old.seal
	newPayload := newVote && (old.ballot == nil || old.ballot.digest != durable.ballot.digest)
	toAll := newVote || newSeal || s.change.announce || isNews(old.standing, standing)

	for _, p := range s.peers {
		birth, met := durable.met[p.superleaf]
		// A member that does not vote yet waits to hear that it was met.
		welcome := met && !p.welcomed && p.standing.Birth == birth && p.heardOnce && !p.standing.Voting
		viewData := p.id == s.leader() && s.change.viewData != nil && (p.poll || p.answer || !s.change.viewDataSent)
		if !toAll && !welcome && !viewData && !p.poll && !p.answer || s.ctx.Err() != nil {
			continue
		}
		m := &seatpb.Message{Version: formatVersion, Epoch: s.in.Epoch, Instance: s.in.ID, Standing: standing, Poll: p.poll}
		if met {
			m.YourBirth, p.welcomed = proto.Uint64(birth), birth == p.standing.Birth && p.heardOnce
		}
		if b := durable.ballot; b != nil {
			m.Vote = &seatpb.Vote{
				Sequence: durable.sequence, View: b.View, Digest: b.digest, Commit: b.Commit,
				Origin: b.Origin, BoundUntil: b.BoundUntil, SwitchedIn: b.SwitchedIn,
			}
			if newPayload {
				m.Vote.Payload = s.proposedPayload(b)
			}
		}
		if seal := durable.seal; seal != nil {
			m.Sealed = &seatpb.Sealed{Sequence: durable.sequence, Digest: seal.digest, Seal: seal.signature}
		}
		if viewData {
			m.ViewData, s.change.viewDataSent = s.change.viewData, true
		}
		if s.change.announce {
			m.NewView = s.change.newView.encoded
		}
		if p.answer {
			s.serve(p, durable, m)
		}
		p.poll, p.answer = false, false
		s.host.Send(p.superleaf, marshal(m))
	}
	s.change.announce = false
}

// proposedPayload returns the payload of a vote if the seat proposed it.
func (s *Seat) proposedPayload(b *ballot) []byte {
	if b.Origin == b.View && s.in.leaderOf(b.View) == s.self {
		return b.Payload
	}
	return nil
}

// serve adds to an answer the large parts that a member lacks: twice a tick at
// most, unless it is catching up.
func (s *Seat) serve(p *peer, durable memory, m *seatpb.Message) {
	theirs := p.standing
	if theirs.Height <= p.servedHeight && time.Since(p.servedAt) < s.tickLength()/2 {
		return
	}
	p.servedAt, p.servedHeight = time.Now(), theirs.Height
	if theirs.Height < s.height() {
		if c := s.certificateAfter(theirs.Height); c.Sequence != theirs.Reported {
			m.Certificate = c
		}
		return
	}
	if b := durable.ballot; b != nil && theirs.Height == s.height() && (theirs.View < b.View || !theirs.Informed) {
		m.Vote.Payload = s.proposedPayload(b)
	}
	if b := durable.ballot; b != nil && theirs.Height == s.height() && lacksClaim(p, b, s.next()) {
		m.Vote.Payload = b.Payload
	}
	if durable.seal != nil && theirs.Height == s.height() && !theirs.Decided {
		m.Decision = durable.seal.decision
	}
	if nv := s.change.newView; nv != nil && nv.view > theirs.Cleared {
		if nv.clears(s.in, theirs.Height) || s.in.leaderOf(nv.view) == s.self && (theirs.View < nv.view || !theirs.Informed) {
			m.NewView = nv.encoded
		}
	}
}

// certificateAfter returns the certificate that follows height if the seat still
// has it, and else the latest.
func (s *Seat) certificateAfter(height uint64) *seatpb.Certificate {
	for _, c := range s.recent {
		if c.Sequence == height+1 {
			return c
		}
	}
	return s.latest
}

// fetchCertificate asks one member that is ahead, without waiting for a tick, if
// the seat is not about to make the next certificate itself.
func (s *Seat) fetchCertificate() {
	if s.round.fetched || s.round.reported != 0 {
		return
	}
	for _, p := range s.peers {
		if ahead := p.standing.Height; ahead > s.next() || ahead == s.next() && s.round.proposal == nil {
			p.poll, s.round.fetched = true, true
			s.pace.expect()
			s.keepAwake()
			return
		}
	}
}
