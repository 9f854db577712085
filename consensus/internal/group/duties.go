package group

import (
	"time"

	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
)

// omissionsAllowed forgives an input that was proposed before the leader could know of a duty.
const omissionsAllowed = 1

type dutyKind int

const (
	dutyInput dutyKind = iota
	dutyReport
	dutyRejoin
	// The kinds from here on ride on inputs, so a closed window is no fault of the leader.
	dutyOffer
	dutyCarry
	// dutyCommit catches a leader that does all the rest, but always too late to count.
	dutyCommit
)

var dutyNames = [...]string{"an input", "a report", "a request to rejoin", "a transaction block", "another group's request to rejoin", "an overdue commit"}

// duty is something that the leader owes the group.
type duty struct {
	kind   dutyKind
	lane   cycle.Lane
	number uint64
}

type watch struct {
	since time.Duration
	cycle uint64
	// omissions counts the inputs that passed the duty over after it was overdue.
	omissions int
	current   bool
}

func (m *Member) patience() time.Duration { return m.backoff.At(m.Now, m.Tuning.LeaderTimeout) }

// Excuse gives a new leader its full time for every duty.
func (m *Member) Excuse() {
	clear(m.duties)
	m.backoff.LeaderChanged(m.Now)
}

func (m *Member) countOmissions() {
	for _, watch := range m.duties {
		if m.Now-watch.since > m.patience()/2 {
			watch.omissions++
		}
	}
}

// watchDuties compares what is due now with what was due before, and tells whether to complain.
func (m *Member) watchDuties(previous, due *cycle.Value) (complain bool) {
	if due.Input != nil {
		m.owe(duty{kind: dutyInput, number: m.lastInput})
	}
	if len(due.Reports) > 0 {
		m.owe(duty{kind: dutyReport, number: m.lastReport})
	}
	if due.Rejoin > previous.Rejoin {
		m.owe(duty{kind: dutyRejoin, number: due.Rejoin})
	}
	for _, rejoin := range m.rejoins() {
		m.owe(duty{kind: dutyCarry, number: rejoin.ExcludedFrom})
	}
	m.oweBlocks()
	for duty, watch := range m.duties {
		if !watch.current {
			delete(m.duties, duty)
			continue
		}
		watch.current = false
		if m.neglected(duty, watch) {
			m.Logger.Warnf("The leader of group %q has sat on %s for %v; asking for another",
				m.Group.Name, dutyNames[duty.kind], (m.Now - watch.since).Round(time.Millisecond))
			clear(m.duties)
			m.backoff.Complained(m.Now, m.Tuning.LeaderTimeout)
			return true
		}
	}
	return false
}

// oweBlocks notes the blocks that are next in line. Any offer of a superleaf's blocks meets its
// duty, or a faulty one could open more lanes than the leader can hold, and have it deposed.
func (m *Member) oweBlocks() {
	offered, known := m.offered()
	for _, lane := range m.Store.Lanes() {
		if !m.ours(lane) {
			continue
		}
		if sequence, open := m.State.Cursors.At(lane); open && m.Store.InLine(lane, sequence+1) != nil {
			m.owe(duty{dutyCommit, lane, sequence + 1})
		}
		if sequence, open := offered.At(lane); known && open && m.Store.InLine(lane, sequence+1) != nil {
			m.owe(duty{dutyOffer, cycle.Lane{Superleaf: lane.Superleaf}, offered.Total(lane.Superleaf)})
		}
	}
}

func (m *Member) neglected(owed duty, watch *watch) bool {
	waited := m.Now - watch.since
	switch {
	case owed.kind == dutyCommit: // longer than an exclusion and a rejoin take
		return waited > 3*m.patience() && m.State.Cycle-watch.cycle > 3*m.Depth+uint64(m.Tuning.ExcludeAfter)
	case owed.kind >= dutyOffer:
		return waited > m.patience() && watch.omissions > omissionsAllowed
	}
	return waited > m.patience()
}

func (m *Member) owe(owed duty) {
	if m.duties[owed] == nil {
		m.duties[owed] = &watch{since: m.Now, cycle: m.State.Cycle}
	}
	m.duties[owed].current = true
}
