// Package group is a superleaf's part in its Byzantine group: what it proposes
// as leader, what it votes for (R3), and when it complains of the leader.
package group

import (
	"slices"
	"time"

	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/local"
	"github.com/rcanopus/rcanopus/consensus/internal/seat"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

// Fetcher gets transaction blocks into the superleaf's log.
type Fetcher interface {
	// Want asks for blocks that a proposal offers for a cycle. The wish lapses unless it is repeated.
	Want(headers []cycle.Header, number uint64)
}

// Member lives for one term of a monitor. Its methods need the node's lock.
type Member struct {
	*local.View
	fetcher Fetcher
	// lastInput and lastReport are the group's newest that were not stale, and inputAt is when this superleaf learned of that input.
	lastInput, lastReport uint64
	inputAt               time.Duration
	duties                map[duty]*watch
	backoff               local.Patience
	// accusers counts the superleaves that do not hear a node, and accused is when f+1 last did not.
	accusers map[topology.NodeID]int
	accused  map[topology.NodeID]time.Duration
}

// New returns the member for a new monitor.
func New(view *local.View, fetcher Fetcher) *Member {
	return &Member{
		View: view, fetcher: fetcher, lastInput: view.Newest(view.Group.ID).LastInput, inputAt: view.Now - view.Interval(),
		duties: map[duty]*watch{}, accusers: map[topology.NodeID]int{}, accused: map[topology.NodeID]time.Duration{},
	}
}

// Step tells what the superleaf wants of its group, and whether the leader has sat on a duty for too long.
func (m *Member) Step() (demand seat.Demand, complain bool) {
	previous := m.Newest(m.Group.ID)
	if !m.stale(previous.LastReport) {
		m.lastReport = previous.LastReport
	}
	if previous.LastInput != m.lastInput && !m.stale(previous.LastInput) {
		m.lastInput, m.inputAt = previous.LastInput, m.Now
		m.countOmissions()
	}
	m.countAccusers()
	record, needed := m.Propose(previous)
	complain = m.watchDuties(previous, record)
	switch {
	case needed:
		return seat.Work, complain
	case m.Frontier > m.State.Cycle || len(m.duties) > 0:
		return seat.Standby, complain
	}
	return seat.Idle, complain
}

// stale tells whether a cycle was committed so long ago that speaking of it meets no duty.
func (m *Member) stale(number uint64) bool {
	return number < m.State.EpochStart || number+m.Depth <= m.State.Cycle
}

func (m *Member) countAccusers() {
	clear(m.accusers)
	for _, node := range m.SilentNodes() {
		m.accusers[node]++
	}
	for _, status := range m.SiblingStatuses() {
		for i, id := range status.Silent {
			node := m.Members.Node(topology.NodeID(id))
			if node != nil && node.Superleaf.Group == m.Group && (i == 0 || status.Silent[i-1] < id) {
				m.accusers[node.ID]++
			} else {
				break
			}
		}
	}
	for node, count := range m.accusers {
		if count > m.Group.Faults() {
			m.accused[node] = m.Now
		}
	}
}

// dead lists the nodes that a quorum does not hear.
func (m *Member) dead() (nodes []topology.NodeID) {
	for node, count := range m.accusers {
		if count >= m.Group.Quorum() {
			nodes = append(nodes, node)
		}
	}
	slices.Sort(nodes)
	return nodes
}
