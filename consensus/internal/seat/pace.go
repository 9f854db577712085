package seat

import (
	"slices"
	"time"
)

// Time is counted in ticks that the seat was awake for, so a seat that is starved
// of CPU does not take its own delay for the leader's.
const (
	ticksPerTimeout = 20
	// pollTicks is the wait before a poll, and between polls.
	pollTicks = 2
	// alarmTicks is how long the leader is silent before idle seats are asked to watch it.
	alarmTicks     = ticksPerTimeout / 4
	complaintTicks = 2 * ticksPerTimeout
	// A leader that answers has openTicks to open its view and stallTicks to have
	// a needed value certified; once more for each view that failed, up to maxBackoff.
	openTicks  = ticksPerTimeout
	stallTicks = 3 * ticksPerTimeout
	maxBackoff = 8
)

// pace is the seat's clock, and its reasons to be awake. Each "until" is a tick.
type pace struct {
	ticker *time.Ticker // nil while the seat sleeps
	now    uint64

	lingerUntil   uint64 // keep the replica, in case more comes
	expectUntil   uint64 // others are at work on a sequence, or past it
	watchUntil    uint64 // another seat raised the alarm
	greetUntil    uint64 // just started, or wished for another view
	complainUntil uint64

	// Ticks without progress: while the seat waited for anything, and while it had
	// cause of its own. A faulty member can bring about only the first.
	waited, stalled uint64
	failedViews     uint64
}

// contact is when a member was asked and heard, in ticks.
type contact struct {
	heardOnce, welcomed   bool
	heardAt               uint64
	unanswered            bool
	firstAsked, lastAsked uint64
}

func (p *pace) ticks() <-chan time.Time {
	if p.ticker == nil {
		return nil
	}
	return p.ticker.C
}

func (p *pace) linger()   { p.lingerUntil = p.now + ticksPerTimeout }
func (p *pace) expect()   { p.expectUntil = p.now + ticksPerTimeout }
func (p *pace) progress() { p.waited, p.stalled = 0, 0 }

func (s *Seat) tickLength() time.Duration { return s.config.LeaderTimeout / ticksPerTimeout }

// heard notes a message from p. A member that does not vote cannot lead, so its
// answers do not end its silence.
func (s *Seat) heard(p *peer) {
	p.heardOnce, p.heardAt = true, s.pace.now
	if p.standing.Voting {
		p.unanswered = false
	}
	if p.standing.Alarmed {
		s.pace.watchUntil = s.pace.now + ticksPerTimeout/2
	}
	if p.standing.Suspects {
		s.pace.linger() // only a clock that runs lets the suspicion lapse
	}
}

// silence returns for how many ticks a member has left steady polls unanswered.
func (s *Seat) silence(p *peer) uint64 {
	if !p.unanswered || s.pace.now-p.lastAsked > 2*pollTicks {
		return 0
	}
	return s.pace.now - p.firstAsked
}

func (s *Seat) leaderSilence() uint64 {
	if s.leading() {
		return 0
	}
	return s.silence(s.peer(s.leader()))
}

func (s *Seat) ask(p *peer) {
	if !p.unanswered || s.pace.now-p.lastAsked > 2*pollTicks {
		p.firstAsked = s.pace.now
	}
	p.poll, p.unanswered, p.lastAsked = true, true, s.pace.now
}

func (s *Seat) askAll() {
	for _, p := range s.peers {
		s.ask(p)
	}
}

// owed says whether the seat has cause of its own to expect a certificate or an open view.
func (s *Seat) owed() bool {
	return s.demand == Work || !s.open() || s.round.proposal != nil || s.round.candidate != nil ||
		s.memory.ballot != nil || s.memory.seal != nil
}

// needsLeader says whether the seat has cause of its own to watch the leader.
func (s *Seat) needsLeader() bool { return s.demand != Idle || s.returning || s.owed() }

func (s *Seat) watching() bool { return s.needsLeader() || s.pace.now < s.pace.watchUntil }

// alarmed says whether idle seats should watch the leader. One that waits for its
// own arrival can only be replaced.
func (s *Seat) alarmed() bool {
	return s.needsLeader() && s.leaderSilence() >= alarmTicks || s.returning && s.leading()
}

// suspects says whether the seat wants the leader replaced. That binds it to nothing.
func (s *Seat) suspects() bool {
	patience := uint64(stallTicks)
	if !s.open() {
		patience = openTicks
	}
	return s.pace.now < s.pace.complainUntil ||
		s.watching() && s.leaderSilence() >= ticksPerTimeout ||
		s.pace.stalled >= patience*max(1, min(s.pace.failedViews, maxBackoff)) ||
		s.round.proposal != nil && s.round.proposal.bad && !s.leading()
}

// keepAwake starts or stops the clock.
func (s *Seat) keepAwake() {
	p := &s.pace
	if s.watching() {
		p.linger()
	}
	// A seat that does not vote has yet to be met, however idle the instance is.
	awake := !s.memory.voting || p.now < max(p.lingerUntil, p.expectUntil, p.greetUntil, p.complainUntil)
	switch {
	case awake && p.ticker == nil:
		p.ticker = time.NewTicker(s.tickLength())
		if !s.memory.voting || p.now < p.greetUntil {
			s.askAll()
		}
	case !awake:
		s.sleep()
	}
}

func (s *Seat) sleep() {
	s.retire()
	if s.pace.ticker != nil {
		s.pace.ticker.Stop()
		s.pace.ticker = nil
		s.pace.now += ticksPerTimeout // whatever was heard or asked is stale on waking
	}
}

func (s *Seat) tick() {
	p := &s.pace
	p.now++
	switch {
	case s.owed() && s.round.reported == 0:
		p.waited++
		p.stalled++
	case p.now < p.expectUntil:
		p.waited++
		p.stalled = 0
	default:
		p.progress()
	}
	s.round.tick(p.now)
	s.watchReplica()

	if p.now%pollTicks == 0 && (p.waited >= pollTicks || !s.memory.voting || p.now < p.greetUntil || s.alarmed() || s.suspects()) {
		s.askAll()
	} else if s.watching() && !s.leading() {
		if leader := s.peer(s.leader()); leader.unanswered || p.now-leader.heardAt >= pollTicks {
			s.ask(leader)
		}
	}
}

// followViews moves the seat's wish, view and cleared view as far as the members'
// standings allow. Suspicions lapse; but once more than f coincide they become a
// wish, which does not. More than f wishes spread to all, and a quorum of them
// enters the view. So no seat leaves a view unless the others will follow.
func (s *Seat) followViews() {
	m, some := &s.memory, s.in.faults()+1
	wishOf := func(p *peer) uint64 { return p.standing.Wish }
	own := m.wish
	if s.suspects() {
		own = max(own, m.view+1)
	}
	wanted := s.reachedBy(max(some, 2), m.wish, own, func(p *peer) uint64 {
		if p.standing.Suspects && s.pace.now-p.heardAt < ticksPerTimeout/2 {
			return max(p.standing.Wish, p.standing.View+1)
		}
		return p.standing.Wish
	})
	if wish := max(wanted, s.reachedBy(some, m.wish, m.wish, wishOf)); wish > m.wish {
		m.wish, s.dirty = wish, true
		s.pace.greetUntil = s.pace.now + ticksPerTimeout
	}
	s.enter(s.reachedBy(s.in.quorum(), m.view, m.wish, wishOf))

	s.clear(s.reachedBy(some, m.cleared, m.cleared, s.clearedBy))
	if nv := s.change.newView; nv != nil && nv.view > m.cleared && nv.clears(s.in, s.height()) {
		s.clear(nv.view)
	}
}

// clearedBy returns the view before which, says a member, none decides anything above the seat's height.
func (s *Seat) clearedBy(p *peer) uint64 {
	if p.clearedFrom > s.height() {
		return 0
	}
	return p.standing.Cleared
}

// reachedBy returns the highest view above floor that count members have reached, or else floor.
func (s *Seat) reachedBy(count int, floor, own uint64, of func(*peer) uint64) uint64 {
	var views []uint64
	if own > floor {
		views = append(views, own)
	}
	for _, p := range s.peers {
		if view := of(p); view > floor {
			views = append(views, view)
		}
	}
	if len(views) < count {
		return floor
	}
	slices.Sort(views)
	return views[len(views)-count]
}

// enter leaves every view before the given one for good.
func (s *Seat) enter(view uint64) {
	if view <= s.memory.view {
		return
	}
	s.memory.view, s.memory.wish, s.dirty = view, max(view, s.memory.wish), true
	s.log.Infof("Instance %d changes to view %d, led by superleaf %d", s.in.ID, view, s.in.Members[s.leader()-1])
	s.round.dropProposal()
	s.retire()
	s.pace.progress()
	s.pace.complainUntil, s.pace.greetUntil = 0, 0
	s.pace.failedViews++
}

// clear notes that no view before the given one decides anything above the
// seat's height, which voids its votes in those.
func (s *Seat) clear(view uint64) {
	if view <= s.memory.cleared {
		return
	}
	s.enter(view)
	s.memory.cleared, s.dirty = view, true
	if b := s.memory.ballot; b != nil && b.View < view {
		s.memory.ballot = nil
	}
	// A view change that has its NewView goes on, or the leader would announce a second.
	if s.open() || !s.informed() {
		s.retire()
	}
	s.pace.progress()
}
