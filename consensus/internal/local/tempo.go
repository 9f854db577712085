package local

import (
	"slices"
	"time"

	"github.com/rcanopus/rcanopus/consensus/topology"
)

// tempo lengthens the cycles of a loaded network, so that their fixed cost is spread over
// more transactions. As TCP Vegas does, it takes the quickest cycle for the cost of
// distance, which the pipeline hides, and all time beyond that for queueing.
type tempo struct {
	quickest, queueing time.Duration
	// timing is the cycle that is being timed, since when, or 0.
	timing uint64
	since  time.Duration
}

func (t *tempo) sample(took time.Duration) {
	if t.quickest == 0 || took < t.quickest {
		t.quickest = max(took, 1)
	}
	t.queueing += (took - t.quickest - t.queueing) / 2
}

// Queueing is how long load has lately delayed a cycle, up to half of the shorter timeout.
func (v *View) Queueing() time.Duration {
	return min(v.tempo.queueing, v.Tuning.LeaderTimeout/2, v.Tuning.ReportTimeout/2)
}

// Interval is the least time between two cycles that the group opens.
func (v *View) Interval() time.Duration {
	return max(v.Tuning.BatchInterval, min(2*v.tempo.queueing, v.Tuning.LeaderTimeout/2, v.Tuning.ReportTimeout/2))
}

// startTiming times a cycle from the group's own input, unless the superleaf learned of that too late for a fair sample.
func (v *View) startTiming(number uint64) {
	answered := slices.ContainsFunc(v.Members.Groups, func(group *topology.Group) bool {
		return group != v.Group && v.Store.Reporting(v.Instance(group.ID), number) != nil
	})
	if v.tempo.timing <= v.State.Cycle && !answered {
		v.tempo.timing, v.tempo.since = number, v.Now
	}
}
