package resume

import (
	"fmt"
	"slices"
	"time"

	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/holdings"
	"github.com/rcanopus/rcanopus/consensus/internal/local"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

// noteGoals takes each node's answer for what the ledger must reach. A running network never stands
// still, so the goal stays where it was when a node first said that it was running.
func (g *Gate) noteGoals() {
	for _, node := range g.Nearest {
		if answer := g.AnswerOf(node); answer != nil && (!running(g.goals[node]) || !running(answer)) {
			g.goals[node] = answer
		}
	}
}

func running(status *wire.Status) bool { return status.GetRunning() || local.FirstRelease(status) }

// Restored tells whether the ledger has a history in which the superleaf had a part, and the log has none.
func (g *Gate) Restored() bool {
	return !g.Store.Used() && g.Durable.Cycle > 0 && !g.Joining
}

// hasHead tells whether the superleaf may take its ledger for the longest.
func (g *Gate) hasHead(progressed time.Duration) bool {
	silent, ahead := g.lacking()
	switch {
	case g.warm && g.Store.Used(), g.vouched():
		return true
	case g.Restored() && g.resumed == 0:
		return len(silent)+len(ahead) == 0
	case len(ahead) > 0:
		return g.Reached(max(g.began, g.resumed, progressed) + graceTimeouts*g.Tuning.LeaderTimeout)
	}
	// A log that looks whole may be as old as all the others that answer. So after a start, the rest get a moment to speak up.
	return len(silent) == 0 || g.Reached(g.began+g.Tuning.LeaderTimeout)
}

// lacking names the nodes that have not answered, and those that have more than this one. That includes
// the node itself if its ledger ends inside a cycle.
func (g *Gate) lacking() (silent, ahead []string) {
	for _, node := range g.Nearest {
		if g.goals[node] == nil {
			silent = append(silent, node.Name)
		} else if !g.reached(g.goals[node]) {
			ahead = append(ahead, node.Name)
		}
	}
	if g.Blocks > g.Durable.Height && g.Restored() {
		ahead = append(ahead, g.Self.Name)
	}
	return silent, ahead
}

// reached tells whether the node has the blocks that a status claims, and the records of the instances that it votes in.
func (g *Gate) reached(goal *wire.Status) bool {
	return g.Durable.Cycle >= goal.Cycle && g.Durable.Height >= goal.Blocks && !slices.ContainsFunc(goal.Records, func(ref *wire.RecordRef) bool {
		instance := holdings.InstanceOf(ref)
		return (instance == g.Instance(g.Group.ID) || instance == g.Instance(holdings.Convergence)) && g.Have(instance.Group) < ref.GetSequence()
	})
}

// vouched tells whether running superleaves vouch for the head: so many that nothing can have been committed
// without one of them. That holds of enough of the node's group, of so many groups, or of all the active ones.
func (g *Gate) vouched() bool {
	groups, active := 0, g.Durable.Active(g.Durable.Cycle+1)
	for _, group := range g.Members.Groups {
		superleaves := 0
		for _, superleaf := range group.Superleaves {
			if superleaf != g.Superleaf && slices.ContainsFunc(superleaf.Nodes, func(node *topology.Node) bool {
				return running(g.goals[node]) && g.reached(g.goals[node])
			}) {
				superleaves++
			}
		}
		if superleaves > len(group.Superleaves)-group.Quorum() {
			if groups++; group == g.Group {
				return true
			}
			active = slices.DeleteFunc(active, func(id topology.GroupID) bool { return id == group.ID })
		}
	}
	return groups > g.spareGroups() || len(active) == 0
}

// spareGroups is how many groups the channel can do without.
func (g *Gate) spareGroups() int {
	return len(g.Members.Groups) - cycle.Majority(len(g.Members.Groups))
}

func (g *Gate) unheardGroups() (names []string) {
	for _, group := range g.Members.Groups {
		if !slices.ContainsFunc(group.Superleaves, func(superleaf *topology.Superleaf) bool { return slices.ContainsFunc(superleaf.Nodes, g.EverHeard) }) {
			names = append(names, group.Name)
		}
	}
	return names
}

// Resume takes an operator's word to go on without the nodes that are silent.
func (g *Gate) Resume() {
	if g.resumed == 0 {
		g.resumed = max(g.Now, 1)
	}
}

// Awaited says what the gate waits for, or "" if it is open, and whether Resume would end that.
func (g *Gate) Awaited() (reason string, resumable bool) {
	if g.Open() {
		return "", false
	}
	switch silent, ahead := g.lacking(); {
	case g.Durable.Cycle < g.pruned:
		return fmt.Sprintf("its ledger ends at cycle %d, and its log has seen cycle %d committed; start a node that has those blocks, or restore the ledger",
			g.Durable.Cycle, g.pruned), false
	case !g.upToDate && len(ahead) > 0:
		return fmt.Sprintf("%s have blocks or records beyond cycle %d, which it must have first; check its links to them", local.Names(ahead), g.Durable.Cycle), g.Restored()
	case !g.upToDate && g.Restored():
		return fmt.Sprintf("superleaf %q has lost its log, and too few have kept theirs to vouch for the ledger's end, so it waits for %s; start them, "+
			"or if none of them and no peer has more than %d blocks, run \"rcanopus resume\" at this node", g.Superleaf.Name, local.Names(silent), g.Durable.Height), true
	case !g.upToDate:
		return fmt.Sprintf("it has just started, and waits a moment for %s", local.Names(silent)), false
	case !g.confirmed:
		return fmt.Sprintf("it has yet to hear %d of the %d superleaves of group %q; start or reconnect them", g.Group.Quorum(), len(g.Group.Superleaves), g.Group.Name), false
	}
	return fmt.Sprintf("it has yet to hear groups %s; start or reconnect them", local.Names(g.unheardGroups())), false
}
