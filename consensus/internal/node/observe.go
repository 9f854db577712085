package node

import (
	"slices"
	"time"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/local"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

// shownCycles is how many committed cycles an observation has.
const shownCycles = 6

var _ chain.Observable = (*Chain)(nil)

// watch remembers, for the operator, what the protocol has no more use for. It needs the node's lock.
type watch struct {
	nextLook time.Duration
	said     map[topology.NodeID]saying
	// opened has the cycles that are open and not yet stored, oldest first.
	opened   []opening
	timed    uint64
	timedFor time.Duration
}

type saying struct {
	status *wire.Status
	at     time.Duration
}

type opening struct {
	cycle uint64
	at    time.Duration
}

// listen keeps each node's last status. Those of other groups come seldom, and the view soon drops them.
func (w *watch) listen(view *local.View) {
	if w.said == nil {
		w.said = map[topology.NodeID]saying{}
	}
	for _, node := range view.Nearest {
		if status := view.StatusOf(node); status != nil && status != w.said[node.ID].status {
			w.said[node.ID] = saying{status, view.Now - view.Silence(node)}
		}
	}
}

// timeCycles calls stored with the duration of each cycle that has reached the ledger.
func (w *watch) timeCycles(view *local.View, stored func(time.Duration)) {
	last := view.Durable.Cycle
	for len(w.opened) > 0 && w.opened[0].cycle <= last {
		took := view.Now - w.opened[0].at
		w.timed, w.timedFor, w.opened = w.timed+1, w.timedFor+took, w.opened[1:]
		stored(took)
	}
	for number := last + uint64(len(w.opened)) + 1; number <= lastOpen(view); number++ {
		w.opened = append(w.opened, opening{number, view.Now})
	}
}

func lastOpen(view *local.View) uint64 {
	return max(view.State.Cycle, min(view.Frontier, view.WindowEnd()))
}

// Observe implements chain.Observable.
func (c *Chain) Observe() (chain.Observation, error) {
	n, err := c.member()
	if err != nil {
		return chain.Observation{}, err
	}
	n.Lock()
	defer n.unlockUnchanged()
	view := n.view
	n.watch.listen(view)
	seen := chain.Observation{
		Membership: n.membership(), Self: uint32(view.Self.ID), GroupsNeeded: cycle.Majority(len(view.Members.Groups)),
		Sightings: map[uint32]chain.Sighting{}, Pipeline: pipeline(view), Timed: n.watch.timed, TimedFor: n.watch.timedFor,
	}
	if leader := view.Members.Superleaf(n.term.groupSeat().Leader); leader != nil {
		seen.Leader = leader.Name
	}
	seen.Sightings[seen.Self] = chain.Sighting{
		Up: true, Said: &chain.Heartbeat{Height: view.Durable.Height, Cycle: view.Durable.Cycle, Monitor: n.term != nil, Current: true},
	}
	for _, node := range view.Nearest {
		if up, known := n.runs(node); known {
			seen.Sightings[uint32(node.ID)] = chain.Sighting{Up: up, Said: n.lastHeartbeat(node)}
		}
	}
	return seen, nil
}

func (n *node) lastHeartbeat(other *topology.Node) *chain.Heartbeat {
	said, heard := n.watch.said[other.ID]
	if !heard {
		return nil
	}
	return &chain.Heartbeat{
		Height: said.status.Height, Cycle: said.status.Cycle, Monitor: said.status.Monitor,
		Age: n.view.Now - said.at, Current: !n.view.Silent(other),
	}
}

// runs tells whether another node is up. Silence counts against it only where it owes this one a heartbeat.
func (n *node) runs(other *topology.Node) (up, known bool) {
	view, patience := n.view, n.health.patience
	_, heard := n.watch.said[other.ID]
	group, monitor := other.Superleaf.Group, view.StatusOf(view.Members.Node(view.Role.Leader))
	switch {
	case heard && !view.Silent(other):
		return true, true
	case group == view.Group && n.term != nil:
		return false, view.Silent(other)
	case group == view.Group && monitor.GetMonitor():
		return !slices.Contains(monitor.Silent, uint32(other.ID)), true
	case group != view.Group && heard && view.Silence(other) <= patience:
		return true, true
	case view.Dead(other):
		return false, true
	}
	cutOff := n.term != nil && view.Now-n.term.began > patience && !slices.ContainsFunc(group.Superleaves, n.health.hears)
	return false, cutOff
}

func pipeline(view *local.View) (cycles []chain.CycleProgress) {
	for number := view.Durable.Cycle + 1 - min(view.Durable.Cycle, shownCycles); number <= lastOpen(view); number++ {
		stage, missing := progress(view, number)
		if stage == "" {
			continue
		}
		shown := chain.CycleProgress{Number: number, Stage: stage}
		for _, id := range missing {
			shown.Missing = append(shown.Missing, view.Members.Group(id).Name)
		}
		cycles = append(cycles, shown)
	}
	return cycles
}

// progress has no stage for a cycle that the node passed without executing it.
func progress(view *local.View, number uint64) (chain.Stage, []topology.GroupID) {
	leftOut := func(counted []topology.GroupID) (missing []topology.GroupID) {
		for _, group := range view.Members.Groups {
			if !slices.Contains(counted, group.ID) {
				missing = append(missing, group.ID)
			}
		}
		return missing
	}
	if number <= view.State.Cycle {
		switch counted, executed := view.Remembered(number); {
		case !executed:
			return "", nil
		case number > view.Durable.Cycle:
			return chain.AwaitsSignatures, leftOut(counted)
		default:
			return chain.Committed, leftOut(counted)
		}
	}
	if counted, _, known := view.Outcome(number); known {
		return chain.AwaitsExecution, leftOut(counted)
	}
	noInput := slices.DeleteFunc(view.State.Active(number), func(group topology.GroupID) bool {
		_, held := view.HeldSince(group, number)
		return held
	})
	if len(noInput) > 0 {
		return chain.AwaitsInputs, noInput
	}
	if noReport := view.Unreported(number); len(noReport) > 0 {
		return chain.AwaitsReports, noReport
	}
	return chain.AwaitsConvergence, nil
}
