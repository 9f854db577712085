package group

import (
	"slices"

	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

// Propose returns the record that should follow previous, and whether it says anything new.
func (m *Member) Propose(previous *cycle.Value) (record *cycle.Value, needed bool) {
	record = previous.Successor()
	input, early := m.input(previous)
	if early {
		return record, false // reports wait a moment, to ride on the input
	}
	if input != nil {
		record.Input, record.LastInput = input, input.Cycle
	}
	if len(m.Members.Groups) > 1 {
		m.addReports(record)
	}
	if standing := m.State.Standing(m.Group.ID); standing.Excluded() && m.Frontier <= m.WindowEnd()+m.Depth {
		record.Rejoin = max(record.Rejoin, standing.ExcludedFrom)
	}
	record.Dead = m.dead()
	return record, saysSomething(previous, record)
}

func saysSomething(previous, record *cycle.Value) bool {
	return record.Input != nil || len(record.Reports) > 0 || record.Rejoin > previous.Rejoin
}

// nextCycle returns the first cycle of the window that still needs an input of this group.
func (m *Member) nextCycle(previous *cycle.Value) (number uint64, open bool) {
	for number = max(previous.LastInput, m.State.Cycle) + 1; number <= m.WindowEnd(); number++ {
		if m.active(number) && !m.Settled(number) {
			return number, true
		}
	}
	return number, false
}

func (m *Member) active(number uint64) bool { return m.State.Standing(m.Group.ID).Active(number) }

// input returns the group's next input if one is due, or tells that it will be within a batch interval.
func (m *Member) input(previous *cycle.Value) (input *cycle.Input, early bool) {
	number, open := m.nextCycle(previous)
	cursors, known := m.offered()
	if !open || !known {
		return nil, false
	}
	input = &cycle.Input{Cycle: number, Headers: m.offer(cursors), Rejoins: m.rejoins()}
	switch {
	case number <= m.Frontier:
		return input, false
	case len(input.Headers) == 0 && len(input.Rejoins) == 0:
		return nil, false
	case !m.Reached(m.inputAt + m.Interval()):
		return nil, m.Now+m.Tuning.BatchInterval >= m.inputAt+m.Interval()
	}
	return input, false
}

// offered returns the cursors as they would be if the group's open inputs all counted (R6).
// They are not known while one of its records is missing.
func (m *Member) offered() (cursors cycle.Cursors, known bool) {
	instance := m.Instance(m.Group.ID)
	if newest := m.Store.Newest(instance); newest != nil && m.Have(m.Group.ID) < newest.Sequence {
		return nil, false
	}
	cursors = slices.Clone(m.State.Cursors)
	last := m.Newest(m.Group.ID).LastInput
	if last > m.WindowEnd() {
		return nil, false
	}
	for number := m.State.Cycle + 1; number <= last; number++ {
		if input := m.Store.Input(instance, number); input != nil {
			for _, header := range input.Headers {
				cursors.Advance(header)
			}
		}
	}
	return cursors, true
}

// offer lists the blocks in line behind the cursors.
func (m *Member) offer(cursors cycle.Cursors) []cycle.Header {
	offer := cycle.NewOffer(m.Members)
	for _, lane := range m.Store.Lanes() {
		sequence, open := cursors.At(lane)
		for open && m.ours(lane) {
			sequence++
			block := m.Store.InLine(lane, sequence)
			open = block != nil && offer.Add(block.Header, m.Tuning)
		}
	}
	return offer.Headers
}

func (m *Member) ours(lane cycle.Lane) bool {
	superleaf := m.Members.Superleaf(lane.Superleaf)
	return superleaf != nil && superleaf.Group == m.Group
}

// rejoins lists the excluded groups that have asked to return (R7).
func (m *Member) rejoins() (rejoins []cycle.Rejoin) {
	for _, standing := range m.State.Standings {
		if standing.Excluded() && m.Newest(standing.Group).Rejoin == standing.ExcludedFrom {
			rejoins = append(rejoins, cycle.Rejoin{Group: standing.Group, ExcludedFrom: standing.ExcludedFrom})
		}
	}
	return rejoins
}

func (m *Member) addReports(record *cycle.Value) {
	for number := max(record.LastReport, m.State.Cycle) + 1; number <= m.WindowEnd(); number++ {
		if m.Settled(number) {
			continue
		}
		report := cycle.Report{Cycle: number}
		for _, group := range m.State.Active(number) {
			if m.holdsInput(record, group, number) {
				report.Held = append(report.Held, group)
			}
		}
		if !m.reportDue(report) {
			return
		}
		record.Reports, record.LastReport = append(record.Reports, report), number
	}
}

// holdsInput counts the input that the record itself offers as held.
func (m *Member) holdsInput(record *cycle.Value, group topology.GroupID, number uint64) bool {
	_, held := m.HeldSince(group, number)
	return held || group == m.Group.ID && record.Input != nil && record.Input.Cycle == number
}

func (m *Member) reportDue(report cycle.Report) bool {
	missing := m.missing(report)
	switch {
	case len(missing) > 0:
		return !slices.Contains(missing, m.Group.ID) && m.mayGiveUp(report)
	case m.active(report.Cycle):
		return true
	}
	// An inactive group speaks only when the Convergence Module may need it for a majority.
	return cycle.HasConvergence(m.Members) && m.Waited(report.Cycle, m.Unreported(report.Cycle), 0.5)
}

// missing lists the active groups that a report leaves out.
func (m *Member) missing(report cycle.Report) []topology.GroupID {
	return slices.DeleteFunc(m.State.Active(report.Cycle), func(group topology.GroupID) bool { return slices.Contains(report.Held, group) })
}

// mayGiveUp tells whether this superleaf would certify an incomplete report (R3, R5).
func (m *Member) mayGiveUp(report cycle.Report) bool {
	return cycle.HasConvergence(m.Members) && m.Waited(report.Cycle, m.missing(report), 1) &&
		(m.active(report.Cycle) || m.Reports(report.Cycle).Disputed(m.State.Active(report.Cycle)))
}
