package status

import (
	"cmp"
	"maps"
	"slices"
	"time"
)

// Merge joins the channels that orderers reported, and judges them. It takes the channels over.
func Merge(now time.Time, reported []Channel, unanswered []string) Report {
	views := map[string][]Channel{}
	for _, channel := range reported {
		views[channel.Name] = append(views[channel.Name], channel)
	}
	report := Report{Version: Version, Time: now, Health: Healthy, Channels: []Channel{}, Unanswered: unanswered}
	if len(unanswered) > 0 {
		report.Health = Degraded
	}
	for _, name := range slices.Sorted(maps.Keys(views)) {
		channel := mergeViews(views[name])
		channel.judge(now)
		if channel.Health != Healthy && report.Health != Stalled {
			report.Health = channel.Health
		}
		report.Channels = append(report.Channels, channel)
	}
	return report
}

// mergeViews takes the tree of the view that is furthest on, and for each node the best evidence.
func mergeViews(views []Channel) Channel {
	merged := slices.MaxFunc(views, func(a, b Channel) int {
		return cmp.Or(cmp.Compare(a.Epoch, b.Epoch), cmp.Compare(a.Cycle, b.Cycle), cmp.Compare(len(a.Groups), len(b.Groups)))
	})
	merged.Witnesses = nil
	best, weights, leaders := map[uint32]Node{}, map[uint32]int{}, map[string]string{}
	for _, view := range views {
		merged.Witnesses = append(merged.Witnesses, view.Witnesses...)
		for _, node := range view.Nodes() {
			if weight := view.weigh(node); weight > weights[node.ID] {
				best[node.ID], weights[node.ID] = *node, weight
			}
		}
		for _, group := range view.Groups {
			leaders[group.Name] = cmp.Or(leaders[group.Name], group.Leader)
		}
	}
	for _, node := range merged.Nodes() {
		node.State, node.Heard = best[node.ID].State, best[node.ID].Heard
	}
	for i := range merged.Groups {
		merged.Groups[i].Leader = leaders[merged.Groups[i].Name]
	}
	return merged
}

// weigh ranks what a view says of a node. That it is down outweighs an old heartbeat, but not a current one.
func (c *Channel) weigh(node *Node) int {
	switch {
	case c.Witness(node) != nil:
		return 6
	case node.Heard != nil && node.Heard.Current:
		return 5
	case node.State == Down:
		return 4
	case node.Heard != nil:
		return 3
	case node.State == Up:
		return 2
	}
	return 1
}
