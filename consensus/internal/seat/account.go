package seat

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/binary"

	"github.com/rcanopus/rcanopus/consensus/internal/seat/seatpb"
)

// On entering a view each seat gives an account of its last vote. The library
// finishes a committed proposal if a quorum of accounts names no other, and more
// than f name it. Safety needs only that a seat keeps to a commit that may have
// decided something. All else here serves progress while f members are silent:
// stale commits are released, and the free seats rally to the one that remains.

// claim is a proposal that another member says it committed to.
type claim struct {
	*ballot
	// good says that it passed Host.Check, which began in view checkedIn.
	good      bool
	checkedIn uint64
	cancel    context.CancelFunc
}

// cast is a vote, stored or sent.
type cast interface {
	GetView() uint64
	GetCommit() *seatpb.Seal
	GetBoundUntil() uint64
}

// boundUntil returns one more than the last view in which a voter committed to its proposal, or 0.
func boundUntil(vote cast) uint64 {
	if vote.GetCommit() != nil {
		return vote.GetView() + 1
	}
	return vote.GetBoundUntil()
}

// bound says whether a commit of the seat may have decided its proposal. After a
// decision no honest member votes for another proposal in a later view, or clears
// one; so if more than f members have, there was none.
func (s *Seat) bound() bool {
	b := s.memory.ballot
	if b == nil || boundUntil(b) <= s.memory.cleared {
		return false
	}
	movedOn := 0
	for _, p := range s.peers {
		vote := p.lastVote(s.next())
		view := max(s.clearedBy(p), vote.GetSwitchedIn())
		if vote.GetDigest() != b.digest {
			view = max(view, vote.GetView())
		}
		if view >= boundUntil(b) {
			movedOn++
		}
	}
	return movedOn <= s.in.faults()
}

// champion returns the member whose commit the free seats support in this view, or
// nil if none claims one. A claim may be false, so all draw the same lots in each view.
func (s *Seat) champion() (best *peer) {
	var lowest []byte
	for _, p := range s.peers {
		// The seat may know that a commit is void, and have lost the proof. Its member is still bound.
		if boundUntil(p.lastVote(s.next())) <= s.clearedBy(p) {
			continue
		}
		lot := sha256.Sum256(binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, s.memory.view), p.id))
		if best == nil || bytes.Compare(lot[:], lowest) < 0 {
			best, lowest = p, lot[:]
		}
	}
	return best
}

// account returns the vote that the seat names on entering its view, if any, and
// whether as a commit. It names only a proposal that some honest host has checked.
func (s *Seat) account() (vote *ballot, committed bool) {
	own := s.memory.ballot
	if s.bound() {
		return own, true
	}
	p := s.champion()
	if p == nil {
		return own, false
	}
	digest := p.lastVote(s.next()).Digest
	if own != nil && own.digest == digest {
		return own, false
	}
	for _, c := range s.round.claims {
		if c.good && c.digest == digest {
			return c.ballot, false
		}
	}
	return nil, false
}

// checkClaim has the host check the champion's proposal, at most once per member
// and view, so that the seat can name it in a later account.
func (s *Seat) checkClaim() {
	if s.open() || !s.mayVote() {
		return
	}
	p := s.champion()
	if p == nil {
		return
	}
	vote, old := p.lastVote(s.next()), s.round.claims[p.id]
	if len(vote.Payload) == 0 || vote.Origin >= s.memory.view ||
		old != nil && (old.checkedIn == s.memory.view || old.good && old.digest == vote.Digest) {
		return
	}
	if old != nil {
		old.cancel()
	}
	c := &claim{ballot: newBallot(s.next(), &seatpb.Ballot{Origin: vote.Origin, Payload: vote.Payload}), checkedIn: s.memory.view, cancel: func() {}}
	if s.round.claims == nil {
		s.round.claims = map[uint64]*claim{}
	}
	s.round.claims[p.id] = c
	if content, err := s.decodeNext(c.Payload); err == nil {
		c.cancel = s.callCheck(content, func(err error) { c.good = err == nil })
	}
}

// lacksClaim says whether a member is changing views without the proposal that a vote commits to.
func lacksClaim(p *peer, vote *ballot, sequence uint64) bool {
	theirs, last := p.standing, p.lastVote(sequence)
	holds := last.GetDigest() == vote.digest && last.View >= theirs.Cleared
	return theirs.Cleared < theirs.View && boundUntil(vote) > theirs.Cleared && !holds
}
