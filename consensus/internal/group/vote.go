package group

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
)

// stubbornness is for how many report timeouts a superleaf refuses a report that leaves out what it holds.
const stubbornness = 5

// Check returns once the superleaf may vote for a record (R3), or with the reason
// why it never will. It takes the node's lock.
func (m *Member) Check(ctx context.Context, previous, record *cycle.Value, mayBeNoOp bool) error {
	if err := cycle.CheckRecord(m.Members, m.Group, previous, record); err != nil {
		return err
	}
	if !mayBeNoOp && !saysSomething(previous, record) {
		return errors.New("the record says nothing new")
	}
	began := time.Duration(-1)
	return m.Await(ctx, func() (bool, error) {
		if began < 0 {
			began = m.Now
		}
		if !saysSomething(previous, record) || m.onlyStale(previous, record) {
			return m.newsJustified(previous, record) && m.AllowNoOp(), nil
		}
		if ready, err := m.holds(record); !ready {
			return false, err
		}
		if !m.inputJustified(previous, record.Input) || !m.newsJustified(previous, record) {
			return false, nil
		}
		return m.reportsJustified(previous, record, began)
	})
}

// onlyStale tells whether a record speaks of nothing but stale cycles. It is then as good as a no-op, and paced like one.
func (m *Member) onlyStale(previous, record *cycle.Value) bool {
	return record.Rejoin == previous.Rejoin && (record.Input == nil || m.stale(record.LastInput)) && (len(record.Reports) == 0 || m.stale(record.LastReport))
}

// Hold returns once the superleaf may seal a record that its group decided (R2). It takes the node's lock.
func (m *Member) Hold(ctx context.Context, previous, record *cycle.Value) error {
	if err := cycle.CheckRecord(m.Members, m.Group, previous, record); err != nil {
		return err
	}
	return m.Await(ctx, func() (bool, error) { return m.holds(record) })
}

// holds tells whether the record keeps to the window (R4), and the superleaf has all
// that it lists. What it says of a settled cycle can change nothing, and needs nothing.
func (m *Member) holds(record *cycle.Value) (bool, error) {
	if record.Horizon() > m.WindowEnd() {
		return false, nil
	}
	if input := record.Input; input != nil && !m.Settled(input.Cycle) {
		if !m.active(input.Cycle) {
			return false, fmt.Errorf("the group is not active in cycle %d", input.Cycle)
		}
		wanted := slices.DeleteFunc(slices.Clone(input.Headers), func(header cycle.Header) bool {
			return !m.State.Cursors.Ahead(header) || m.Store.Keeps(header, input.Cycle)
		})
		if len(wanted) > 0 {
			m.fetcher.Want(wanted, input.Cycle)
			return false, nil
		}
	}
	for _, report := range record.Reports {
		for _, group := range report.Held {
			if !m.holdsInput(record, group, report.Cycle) && !m.Settled(report.Cycle) {
				return false, nil
			}
		}
	}
	return true, nil
}

// inputJustified tells whether an input skips no cycle that needs one, and has a cause.
func (m *Member) inputJustified(previous *cycle.Value, input *cycle.Input) bool {
	if input == nil || m.Settled(input.Cycle) {
		return true
	}
	if first, _ := m.nextCycle(previous); first != input.Cycle {
		return false
	}
	caused := input.Cycle <= m.Frontier || slices.ContainsFunc(input.Headers, m.State.Cursors.Ahead)
	for _, rejoin := range input.Rejoins {
		if m.Newest(rejoin.Group).Rejoin < rejoin.ExcludedFrom {
			return false
		}
		standing := m.State.Standing(rejoin.Group)
		caused = caused || standing.Excluded() && standing.ExcludedFrom == rejoin.ExcludedFrom
	}
	return caused
}

// newsJustified checks a new request to rejoin, and the nodes newly listed as dead.
func (m *Member) newsJustified(previous, record *cycle.Value) bool {
	if record.Rejoin != previous.Rejoin && record.Rejoin != m.State.Standing(m.Group.ID).ExcludedFrom {
		return false
	}
	for _, node := range record.Dead {
		// One honest superleaf must have missed it lately. It may have come back since the proposal.
		at, accused := m.accused[node]
		if (!accused || m.Now-at > 2*m.patience()) && !slices.Contains(previous.Dead, node) {
			return false
		}
	}
	return true
}

func (m *Member) reportsJustified(previous, record *cycle.Value, began time.Duration) (bool, error) {
	last := previous.LastReport
	for _, report := range record.Reports {
		if !m.SettledBetween(last, report.Cycle) {
			return false, nil
		}
		last = report.Cycle
		missing := m.missing(report)
		if len(missing) == 0 || m.Settled(report.Cycle) {
			continue
		}
		for _, group := range missing {
			since, held := m.HeldSince(group, report.Cycle)
			// In the end it gives way: a change of leader may be bound to this record.
			if held && began-since > m.Tuning.ReportTimeout/2 && !m.Waited(report.Cycle, nil, stubbornness) || group == m.Group.ID {
				return false, fmt.Errorf("the report on cycle %d leaves out the input of group %q", report.Cycle, m.Members.Group(group).Name)
			}
		}
		if !m.mayGiveUp(report) {
			return false, nil
		}
	}
	return true, nil
}
