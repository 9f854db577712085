package exchange

import (
	"slices"
	"time"

	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

// gap watches a sequence that should be growing.
type gap struct {
	have     uint64
	since    time.Duration
	attempts int
}

// stuck tells whether the sequence has stood still for a while, and if so begins the next while.
func (g *gap) stuck(have uint64, now, while time.Duration) bool {
	if g.have != have {
		*g = gap{have: have, since: now}
	}
	if now-g.since < while {
		return false
	}
	g.since = now
	g.attempts++
	return true
}

func gapOf[Key comparable](gaps map[Key]*gap, key Key, have uint64, now time.Duration) *gap {
	if gaps[key] == nil {
		gaps[key] = &gap{have: have, since: now}
	}
	return gaps[key]
}

// repairRecords pulls the records that others claim to have, each claimant in
// turn, and probes for those that an open cycle is waiting for.
func (r *Representative) repairRecords() {
	for _, id := range r.Instances() {
		have, group := r.Have(id), r.Members.Group(id)
		claimants := r.claimants(func(status *wire.Status) bool { return r.exchange.claimedRecords(status, id) > have })
		awaited := group != nil && group != r.Group && r.awaits(id)
		if len(claimants) == 0 && !awaited {
			delete(r.recordGaps, id)
			continue
		}
		while := r.Beat / 2
		if len(claimants) == 0 {
			while = r.timeout(group)
		}
		gap := gapOf(r.recordGaps, id, have, r.Now)
		if !gap.stuck(have, r.Now, while+r.Queueing()/2) {
			continue
		}
		var sources []*topology.Node
		if awaited {
			sources = r.sources(group, gap.attempts-1)
		}
		if len(claimants) > 0 {
			if claimant := claimants[(gap.attempts-1)%len(claimants)]; !slices.Contains(sources, claimant) {
				sources = append(sources, claimant)
			}
		}
		for _, source := range sources {
			r.fetch(source, &wire.Fetch{RecordsAfter: []*wire.RecordRef{r.Instance(id).At(have)}})
		}
	}
}

// awaits tells whether the next cycle is open and lacks an active group's report.
func (r *Representative) awaits(group topology.GroupID) bool {
	next := r.State.Cycle + 1
	return next <= r.Frontier && r.State.Standing(group).Active(next) && r.Store.Reporting(r.Instance(group), next) == nil
}

// claimants lists the nodes of other superleaves whose status passes a test, this group's first.
func (r *Representative) claimants(claims func(*wire.Status) bool) (nodes []*topology.Node) {
	for _, node := range r.Nearest {
		if status := r.StatusOf(node); status != nil && node.Superleaf != r.Superleaf && claims(status) {
			nodes = append(nodes, node)
		}
	}
	return nodes
}

// repairLanes pulls the blocks that other superleaves of the group have in line, so that they outlive their own superleaf.
func (r *Representative) repairLanes() {
	behind := map[cycle.Lane]uint64{}
	for _, status := range r.SiblingStatuses() {
		for _, cursor := range status.Lanes {
			lane := cycle.LaneOf(cursor)
			if _, open := r.State.Cursors.At(lane); open && lane != r.Store.Lane && r.exchange.inGroup(lane) {
				if reach := r.Store.Reach(lane, r.State.Cursors); reach < claimedReach(status, lane) {
					behind[lane] = reach
				}
			}
		}
	}
	for header := range r.arriving {
		delete(behind, header.Lane)
	}
	for lane := range r.laneGaps {
		if _, still := behind[lane]; !still {
			delete(r.laneGaps, lane)
		}
	}
	for lane, reach := range behind {
		gap := gapOf(r.laneGaps, lane, reach, r.Now)
		if !gap.stuck(reach, r.Now, 2*r.Beat+r.Queueing()/2) {
			continue
		}
		claimants := r.claimants(func(status *wire.Status) bool { return claimedReach(status, lane) > reach })
		if len(claimants) > 0 {
			r.fetch(claimants[(gap.attempts-1)%len(claimants)], &wire.Fetch{LanesAfter: []*wire.Cursor{lane.At(reach)}})
		}
	}
}
