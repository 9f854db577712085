package cycle

import (
	"slices"

	"github.com/rcanopus/rcanopus/consensus/topology"
)

// Reports holds certified reports on one cycle, by the group that made each.
type Reports map[topology.GroupID]Report

// Unassisted tells whether the reports are R5's first certificate: a complete
// one from every active group. The outcome is then the active set.
func (r Reports) Unassisted(active []topology.GroupID) bool {
	for _, group := range active {
		if report, reported := r[group]; !reported || !report.Complete(active) {
			return false
		}
	}
	return true
}

// Disputed tells whether an active group's report is incomplete. A group reports
// once, so the cycle can then never have an unassisted certificate.
func (r Reports) Disputed(active []topology.GroupID) bool {
	return slices.ContainsFunc(active, func(group topology.GroupID) bool {
		report, reported := r[group]
		return reported && !report.Complete(active)
	})
}

// Analyse is the Convergence Module's graph analysis (R5). It needs reports from
// a majority of the configured groups, one of them active; an input counts if
// enough of them hold it.
//
// It cannot contradict an unassisted certificate: unless the cycle is disputed
// it reads complete reports only, and so finds the active set.
func (r Reports) Analyse(active []topology.GroupID, configured, replication int) (counted []topology.GroupID, decided bool) {
	disputed := r.Disputed(active)
	holders := map[topology.GroupID]int{}
	usable, fromActive := 0, false
	for group, report := range r {
		if !disputed && !report.Complete(active) {
			continue
		}
		usable++
		fromActive = fromActive || slices.Contains(active, group)
		for _, held := range report.Held {
			holders[held]++
		}
	}
	if usable < Majority(configured) || !fromActive {
		return nil, false
	}
	needed := min(max(replication, (configured+1)/2), usable)
	if replication == topology.ReplicationAll {
		needed = usable
	}
	for _, group := range active {
		if holders[group] >= needed {
			counted = append(counted, group)
		}
	}
	return counted, true
}

// HasConvergence tells whether a Convergence Module runs. With one or two
// groups, every majority is all of them, so it could never help.
func HasConvergence(members *topology.Topology) bool { return len(members.Groups) > 2 }
