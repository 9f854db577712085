package local

import (
	"slices"
	"time"

	"github.com/rcanopus/rcanopus/consensus/topology"
)

// lightBytes of inputs are too few to delay a cycle.
const lightBytes = 128 << 10

// tempo lengthens the cycles of a loaded network, so that their fixed cost is spread over
// more transactions. As TCP Vegas does, it takes the quickest cycle for the cost of
// distance, which the pipeline hides, and the time beyond that for queueing.
type tempo struct {
	quickest, queueing time.Duration
	// timing is the cycle that is being timed, since when, or 0. Alone says that none was open before it.
	timing uint64
	since  time.Duration
	alone  bool
}

// sample takes a cycle's time. One that was unloaded shows the distance, which may have grown.
func (t *tempo) sample(took, most time.Duration, unloaded bool) {
	switch {
	case t.quickest == 0 || took < t.quickest:
		t.quickest = max(took, 1)
	case unloaded:
		t.quickest += min(took-t.quickest, most) / 4
	}
	// A cycle crosses between groups twice if all open it at once, and else three times.
	beyond := min(max(took-t.quickest*3/2, 0), most)
	t.queueing += (beyond - t.queueing) / 2
}

// Queueing is how long load has lately delayed a cycle, up to half of the shorter timeout.
func (v *View) Queueing() time.Duration { return v.tempo.queueing }

// Interval is the least time between two cycles that the group opens.
func (v *View) Interval() time.Duration {
	return max(v.Tuning.BatchInterval, min(2*v.tempo.queueing, v.mostQueueing()))
}

func (v *View) mostQueueing() time.Duration {
	return min(v.Tuning.LeaderTimeout, v.Tuning.ReportTimeout) / 2
}

// startTiming times a cycle from the group's own input, unless the superleaf learned of that too late for a fair sample.
func (v *View) startTiming(number uint64) {
	answered := slices.ContainsFunc(v.Members.Groups, func(group *topology.Group) bool {
		return group != v.Group && v.Store.Reporting(v.Instance(group.ID), number) != nil
	})
	if v.tempo.timing <= v.State.Cycle && !answered {
		v.tempo.timing, v.tempo.since, v.tempo.alone = number, v.Now, number == v.State.Cycle+1
	}
}

// endTiming takes a cycle that was executed with no help.
func (v *View) endTiming(number uint64) {
	if number != v.tempo.timing {
		return
	}
	bytes := 0
	for _, group := range v.Members.Groups {
		if input := v.Store.Input(v.Instance(group.ID), number); input != nil {
			for _, header := range input.Headers {
				bytes += int(header.Size)
			}
		}
	}
	v.tempo.sample(v.Now-v.tempo.since, v.mostQueueing(), v.tempo.alone && v.Frontier <= number && bytes <= lightBytes)
}
