package cycle

import (
	"errors"
	"fmt"
	"slices"

	"github.com/rcanopus/rcanopus/consensus/topology"
)

const (
	// MaxOffered bounds one superleaf's transaction blocks in one input.
	MaxOffered = 64
	// maxCycleHeaders lowers that in a large network, so that one record of each group fits in a decision.
	maxCycleHeaders = 6000
)

// CheckRecord applies the part of R4 that needs only the record before: at most
// one input and one report per cycle, in cycle order. Every node gives the same answer.
func CheckRecord(members *topology.Topology, group *topology.Group, previous, record *Value) error {
	if len(record.Settlements) > 0 || len(record.Evidence) > 0 || record.LastSettled != 0 {
		return errors.New("a group cannot settle cycles")
	}
	lastInput, lastReport := previous.LastInput, previous.LastReport
	if input := record.Input; input != nil {
		if input.Cycle <= lastInput {
			return fmt.Errorf("an input for cycle %d follows one for cycle %d", input.Cycle, lastInput)
		}
		if err := checkInput(members, group, input); err != nil {
			return err
		}
		lastInput = input.Cycle
	}
	if len(record.Reports) > members.Tuning.PipelineDepth || len(record.Reports) > 0 && len(members.Groups) == 1 {
		return fmt.Errorf("a record has %d reports", len(record.Reports))
	}
	for _, report := range record.Reports {
		if report.Cycle <= lastReport {
			return fmt.Errorf("a report on cycle %d follows one on cycle %d", report.Cycle, lastReport)
		}
		if !knownGroups(members, report.Held) {
			return fmt.Errorf("the report on cycle %d lists a group twice, out of order or unknown", report.Cycle)
		}
		lastReport = report.Cycle
	}
	if record.LastInput != lastInput || record.LastReport != lastReport || record.Rejoin < previous.Rejoin {
		return errors.New("a record misstates the group's last input, report or rejoin")
	}
	if !ascending(record.Dead) || slices.ContainsFunc(record.Dead, func(id topology.NodeID) bool {
		return members.Node(id) == nil || members.Node(id).Superleaf.Group != group
	}) {
		return errors.New("a record lists a dead node twice, out of order or of another group")
	}
	return nil
}

func checkInput(members *topology.Topology, group *topology.Group, input *Input) error {
	var rejoining []topology.GroupID
	for _, rejoin := range input.Rejoins {
		rejoining = append(rejoining, rejoin.Group)
	}
	if !knownGroups(members, rejoining) {
		return errors.New("an input carries a rejoin twice, out of order or for an unknown group")
	}
	offer := NewOffer(members)
	for _, header := range input.Headers {
		if superleaf := members.Superleaf(header.Superleaf); superleaf == nil || superleaf.Group != group {
			return fmt.Errorf("an input offers a transaction block of superleaf %d, which is not in group %q", header.Superleaf, group.Name)
		}
		if !offer.Add(header, members.Tuning) {
			return fmt.Errorf("an input's transaction blocks of superleaf %d are out of order or too many", header.Superleaf)
		}
	}
	return nil
}

// Offer builds the list of an input's transaction blocks.
type Offer struct {
	Headers []Header
	// count and cost are those of the last superleaf.
	count, cost int
	// spared is how many fewer than MaxOffered a superleaf may offer.
	spared int
}

// NewOffer returns an empty offer.
func NewOffer(members *topology.Topology) Offer {
	return Offer{spared: MaxOffered - min(max(maxCycleHeaders/len(members.Superleaves()), 1), MaxOffered)}
}

// Add appends a header if it may come next: lanes in order, each a run without
// gaps, each superleaf within its cap, and nothing of it behind a config block (R10).
func (o *Offer) Add(header Header, tuning topology.Tuning) bool {
	count, cost := 1, header.Cost()
	if len(o.Headers) > 0 {
		last := o.Headers[len(o.Headers)-1]
		if order := last.Compare(header.Lane); order > 0 || order == 0 && header.Sequence != last.Sequence+1 {
			return false
		}
		if last.Superleaf == header.Superleaf {
			count, cost = count+o.count, cost+o.cost
			if last.Kind == Config || count > MaxOffered-o.spared || cost > tuning.PendingBytes {
				return false
			}
		}
	}
	o.Headers, o.count, o.cost = append(o.Headers, header), count, cost
	return true
}

// CheckDecision is CheckRecord for the Convergence Module: it settles a cycle at most once.
func CheckDecision(members *topology.Topology, previous, decision *Value) error {
	if decision.Input != nil || len(decision.Reports) > 0 || len(decision.Dead) > 0 ||
		decision.LastInput != 0 || decision.LastReport != 0 || decision.Rejoin != 0 {
		return errors.New("a decision of the Convergence Module has the fields of a record")
	}
	if len(decision.Settlements) > members.Tuning.PipelineDepth || len(decision.Evidence) > len(decision.Settlements)*len(members.Groups) {
		return fmt.Errorf("a decision has %d settlements and %d records as evidence", len(decision.Settlements), len(decision.Evidence))
	}
	last := previous.LastSettled
	for _, settlement := range decision.Settlements {
		if settlement.Cycle <= last {
			return fmt.Errorf("a settlement of cycle %d follows one of cycle %d", settlement.Cycle, last)
		}
		last = settlement.Cycle
	}
	if decision.LastSettled != last {
		return errors.New("a decision misstates the last settled cycle")
	}
	return nil
}

func knownGroups(members *topology.Topology, groups []topology.GroupID) bool {
	return ascending(groups) && !slices.ContainsFunc(groups, func(id topology.GroupID) bool { return members.Group(id) == nil })
}

func ascending[ID ~uint32](ids []ID) bool {
	for i := 1; i < len(ids); i++ {
		if ids[i] <= ids[i-1] {
			return false
		}
	}
	return true
}
