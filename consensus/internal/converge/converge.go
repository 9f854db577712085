// Package converge is a superleaf's seat in the Convergence Module (R5): when it
// proposes to settle a cycle, and what it votes for.
package converge

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/holdings"
	"github.com/rcanopus/rcanopus/consensus/internal/local"
	"github.com/rcanopus/rcanopus/consensus/internal/seat"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

// Fractions of the report timeout. The module wakes early, so that it has a live
// leader when it is needed, and gives a late report time to travel.
const (
	wakeAfter   = 0.5
	settleAfter = 1.25
)

// maxEvidenceBytes leaves room in a value for the settlements.
const maxEvidenceBytes = cycle.MaxValueBytes - 64<<10

// Member lives for one term of a monitor. Its methods need the node's lock, unless they say so.
type Member struct {
	*local.View
	// owed is the cycle that the leader should settle, and owedSince when that began.
	owed      uint64
	owedSince time.Duration
	patience  local.Patience
}

// New returns the member for a new monitor.
func New(view *local.View) *Member { return &Member{View: view} }

// Step tells what the superleaf wants of the module, and whether the leader has sat on a cycle for too long.
func (m *Member) Step() (demand seat.Demand, complain bool) {
	previous := m.Newest(holdings.Convergence)
	number := m.firstUnsettled(previous.LastSettled)
	if _, ripe := m.analyse(number); !ripe {
		m.owed = 0
		if m.Waited(number, m.Unreported(number), wakeAfter) {
			return seat.Standby, false
		}
		return seat.Idle, false
	}
	if m.owed != number {
		m.owed, m.owedSince = number, m.Now
	}
	if m.Now-m.owedSince > m.patience.At(m.Now, m.Tuning.LeaderTimeout) {
		m.owed = 0
		m.patience.Complained(m.Now, m.Tuning.LeaderTimeout)
		return seat.Work, true
	}
	return seat.Work, false
}

// Excuse gives a new leader its full time.
func (m *Member) Excuse() {
	m.owed = 0
	m.patience.LeaderChanged(m.Now)
}

func (m *Member) firstUnsettled(after uint64) uint64 {
	number := max(after, m.State.Cycle) + 1
	for m.Settled(number) {
		number++
	}
	return number
}

// analyse returns a cycle's outcome by the reports held, if it is time to settle it.
func (m *Member) analyse(number uint64) (counted []topology.GroupID, ripe bool) {
	if number > m.WindowEnd() || !m.gaveUp(number, m.Unreported(number)) {
		return nil, false
	}
	return m.Reports(number).Analyse(m.State.Active(number), len(m.Members.Groups), m.Tuning.Replication)
}

// gaveUp is this superleaf's share of the paper's failure certificate.
func (m *Member) gaveUp(number uint64, unreported []topology.GroupID) bool {
	return len(unreported) == 0 || m.Waited(number, unreported, settleAfter)
}

// Propose returns the decision that should follow previous, and whether it settles anything.
func (m *Member) Propose(previous *cycle.Value) (decision *cycle.Value, needed bool) {
	decision = previous.Successor()
	var cited []*holdings.Record
	for {
		number := m.firstUnsettled(decision.LastSettled)
		counted, ripe := m.analyse(number)
		if !ripe {
			break
		}
		more := m.cite(cited, number)
		if size(more) > maxEvidenceBytes {
			break
		}
		cited = more
		decision.Settlements = append(decision.Settlements, cycle.Settlement{Cycle: number, Counted: counted})
		decision.LastSettled = number
	}
	for _, record := range cited {
		decision.Evidence = append(decision.Evidence, &wire.Evidence{Group: uint32(record.Group), Certificate: record.Raw})
	}
	return decision, len(decision.Settlements) > 0
}

// cite adds the records that report on a cycle.
func (m *Member) cite(cited []*holdings.Record, number uint64) []*holdings.Record {
	for _, group := range m.Members.Groups {
		if record := m.Store.Reporting(m.Instance(group.ID), number); record != nil && !slices.Contains(cited, record) {
			cited = append(cited, record)
		}
	}
	return cited
}

func size(records []*holdings.Record) (bytes int) {
	for _, record := range records {
		bytes += len(record.Raw) + 16
	}
	return bytes
}

// Check returns once the superleaf may vote for a decision, or with the reason why
// it never will. It takes the node's lock.
func (m *Member) Check(ctx context.Context, previous, decision *cycle.Value, mayBeNoOp bool) error {
	if !mayBeNoOp && len(decision.Settlements) == 0 {
		return errors.New("the decision settles nothing")
	}
	return m.judge(ctx, previous, decision, true)
}

// Hold returns once the superleaf may seal what the module decided (R2). It takes the node's lock.
func (m *Member) Hold(ctx context.Context, previous, decision *cycle.Value) error {
	return m.judge(ctx, previous, decision, false)
}

func (m *Member) judge(ctx context.Context, previous, decision *cycle.Value, voting bool) error {
	if err := cycle.CheckDecision(m.Members, previous, decision); err != nil {
		return err
	}
	evidence, err := m.readEvidence(decision)
	if err != nil {
		return err
	}
	return m.Await(ctx, func() (bool, error) {
		if voting && len(decision.Settlements) == 0 {
			return m.AllowNoOp(), nil
		}
		last := previous.LastSettled
		for _, settlement := range decision.Settlements {
			if voting && !m.SettledBetween(last, settlement.Cycle) {
				return false, nil
			}
			if agreed, err := m.agrees(settlement, evidence[settlement.Cycle], voting); !agreed {
				return false, err
			}
			last = settlement.Cycle
		}
		return true, nil
	})
}

// readEvidence verifies the carried records, and returns their reports by cycle. It needs no lock.
func (m *Member) readEvidence(decision *cycle.Value) (map[uint64]cycle.Reports, error) {
	reports := map[uint64]cycle.Reports{}
	for _, evidence := range decision.Evidence {
		group := topology.GroupID(evidence.GetGroup())
		agreement, known := m.Agreement(group)
		if !known || group == holdings.Convergence {
			return nil, fmt.Errorf("the decision cites a record of unknown group %d", group)
		}
		record, err := holdings.VerifyRecord(m.Instance(group), evidence.Certificate, agreement.Verify)
		if err != nil {
			return nil, fmt.Errorf("the decision cites a bad record of group %d: %w", group, err)
		}
		for _, report := range record.Value.Reports {
			if reports[report.Cycle] == nil {
				reports[report.Cycle] = cycle.Reports{}
			}
			reports[report.Cycle][group] = report
		}
	}
	return reports, nil
}

func (m *Member) agrees(settlement cycle.Settlement, reports cycle.Reports, voting bool) (bool, error) {
	number := settlement.Cycle
	if number > m.WindowEnd() {
		return false, nil
	}
	counted, known := m.Remembered(number)
	if number <= m.State.Cycle && !known {
		// Its active set is forgotten. The superleaf abstains, but seals what others have checked.
		return !voting, nil
	}
	if !known {
		active := m.State.Active(number)
		if counted, known = reports.Analyse(active, len(m.Members.Groups), m.Tuning.Replication); !known {
			return false, fmt.Errorf("the decision carries too few reports on cycle %d", number)
		}
		omitted := slices.DeleteFunc(active, func(group topology.GroupID) bool { _, carried := reports[group]; return carried })
		if voting && !m.Settled(number) && !m.gaveUp(number, omitted) {
			return false, nil
		}
	}
	if !slices.Equal(counted, settlement.Counted) {
		return false, fmt.Errorf("the decision counts groups %v in cycle %d, and the reports give %v", settlement.Counted, number, counted)
	}
	return true, nil
}
