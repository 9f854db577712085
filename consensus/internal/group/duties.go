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
)

var dutyNames = [...]string{"an input", "a report", "a request to rejoin", "a transaction block", "another group's request to rejoin"}

// duty is something that the leader owes the group.
type duty struct {
	kind   dutyKind
	lane   cycle.Lane
	number uint64
}

type watch struct {
	since time.Duration
	// omissions counts the inputs that passed the duty over after it was overdue.
	omissions int
	current   bool
}

// patience is longer than the leader timeout: a silent leader is the seat's business.
func (m *Member) patience() time.Duration { return 2 * m.Tuning.LeaderTimeout }

// Excuse gives a new leader its full time for every duty.
func (m *Member) Excuse() { clear(m.duties) }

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
		m.owe(duty{kind: dutyInput, number: previous.LastInput})
	}
	if len(due.Reports) > 0 {
		m.owe(duty{kind: dutyReport, number: previous.LastReport})
	}
	if due.Rejoin > previous.Rejoin {
		m.owe(duty{kind: dutyRejoin, number: due.Rejoin})
	}
	for _, rejoin := range m.rejoins() {
		m.owe(duty{kind: dutyCarry, number: rejoin.ExcludedFrom})
	}
	if cursors, known := m.offered(); known {
		for _, lane := range m.Store.Lanes() {
			if sequence, open := cursors.At(lane); open && m.ours(lane) && m.Store.InLine(lane, sequence+1) != nil {
				m.owe(duty{dutyOffer, lane, sequence + 1})
			}
		}
	}
	for duty, watch := range m.duties {
		if !watch.current {
			delete(m.duties, duty)
			continue
		}
		watch.current = false
		if m.Now-watch.since > m.patience() && (duty.kind < dutyOffer || watch.omissions > omissionsAllowed) {
			m.Logger.Warnf("The leader of group %q has sat on %s for %v; asking for another", m.Group.Name, dutyNames[duty.kind], m.patience())
			m.Excuse()
			return true
		}
	}
	return false
}

func (m *Member) owe(owed duty) {
	if m.duties[owed] == nil {
		m.duties[owed] = &watch{since: m.Now}
	}
	m.duties[owed].current = true
}
