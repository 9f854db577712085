package seat

import (
	"cmp"
	"maps"
	"slices"

	"github.com/rcanopus/rcanopus/consensus/internal/seat/seatpb"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

// A new life of a superleaf cannot tell whether it is the first. It votes once
// the rest of a quorum has durably met it under its birth. Those who met an earlier
// life say so instead, until a certificate carries the new one's arrival. That
// certificate is made after the earlier life ended, which so never voted beyond it.

func (s *Seat) beginLife() {
	if s.memory.birth != s.config.Birth {
		s.memory.birth, s.memory.voting = s.config.Birth, false
	}
	// If a quorum is everyone, no arrival could be certified; but then every
	// certificate needs the seal of whoever still remembers.
	if s.in.quorum() >= len(s.in.Members) {
		s.memory.voting = true
	}
}

// noteBirths takes in what a message says of its sender's life and of the seat's.
func (s *Seat) noteBirths(p *peer, m *seatpb.Message) {
	if _, met := s.memory.met[p.superleaf]; !met {
		s.meet(p.superleaf, m.Standing.Birth)
		s.dirty = true
	} else if m.Standing.Voting {
		// It was accepted, perhaps by a certificate that this seat skipped. That
		// can wait for the next store: a member must not cause stores at will.
		s.meet(p.superleaf, m.Standing.Birth)
	}
	switch {
	case s.memory.voting || m.YourBirth == nil:
	case *m.YourBirth != s.memory.birth:
		if !s.returning {
			s.log.Warnf("Superleaf %d knew this superleaf before it lost its log; it votes in instance %d once the members accept it", p.superleaf, s.in.ID)
		}
		s.returning = true
	case !p.accepts:
		p.accepts, p.acceptsFrom = true, m.Standing.Height
	}
}

func (s *Seat) meet(member topology.SuperleafID, birth uint64) {
	if known, met := s.memory.met[member]; met && known == birth {
		return
	}
	s.memory.met = maps.Clone(s.memory.met)
	s.memory.met[member] = birth
}

// join starts to vote if enough members accept this life. One that accepts it
// for its arrival counts only when the seat has come as far.
func (s *Seat) join() {
	if s.memory.voting {
		return
	}
	accepting := 1
	for _, p := range s.peers {
		if p.accepts && p.acceptsFrom <= s.height() {
			accepting++
		}
	}
	if accepting >= s.in.quorum() {
		s.startVoting()
	}
}

func (s *Seat) startVoting() {
	s.memory.voting, s.returning, s.dirty = true, false, true
}

func (s *Seat) noteArrivals(c *seatpb.Certificate) {
	for _, arrival := range c.Arrivals {
		member := topology.SuperleafID(arrival.Superleaf)
		switch id := s.in.replicaID(member); {
		case id == s.self && arrival.Birth == s.memory.birth && !s.memory.voting:
			s.startVoting()
		case id != s.self && id != 0:
			s.meet(member, arrival.Birth)
			s.peer(id).arrivedAt, s.dirty = c.Sequence, true
		}
	}
}

// arrivals lists the members that wait for theirs.
func (s *Seat) arrivals() []*seatpb.Arrival {
	var list []*seatpb.Arrival
	for _, p := range s.peers {
		if p.standing.Returning && p.standing.Height >= p.arrivedAt {
			list = append(list, &seatpb.Arrival{Superleaf: uint32(p.superleaf), Birth: p.standing.Birth})
		}
	}
	slices.SortFunc(list, func(a, b *seatpb.Arrival) int { return cmp.Compare(a.Superleaf, b.Superleaf) })
	return list
}
