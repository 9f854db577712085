package local

import (
	"slices"
	"time"

	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

// silentBeats is how long a node may say nothing before it is taken for gone: three idle heartbeats.
const silentBeats = 8

// peers is what the other nodes have said of themselves. None of it is proof.
type peers struct {
	heard    map[topology.NodeID]time.Duration
	statuses map[topology.NodeID]*wire.Status
	monitors map[topology.SuperleafID]claim
	// answers has each node's last answer, and marks the furthest that each superleaf of the group said its log had come.
	answers map[topology.NodeID]*wire.Status
	marks   map[topology.SuperleafID]*wire.Mark
	// voting tells whether each superleaf's last monitor said that it votes in its group.
	voting map[topology.SuperleafID]bool
}

type claim struct {
	node *topology.Node
	at   time.Duration
}

func newPeers() peers {
	return peers{
		heard: map[topology.NodeID]time.Duration{}, statuses: map[topology.NodeID]*wire.Status{}, monitors: map[topology.SuperleafID]claim{},
		answers: map[topology.NodeID]*wire.Status{}, marks: map[topology.SuperleafID]*wire.Mark{}, voting: map[topology.SuperleafID]bool{},
	}
}

// HearStatus notes a node's status.
func (v *View) HearStatus(from *topology.Node, status *wire.Status) {
	v.heard[from.ID], v.statuses[from.ID] = v.Now, status
	if status.Answers || FirstRelease(status) {
		v.answers[from.ID] = status
	}
	if old, mark := v.marks[from.Superleaf.ID], status.Mark; mark != nil && (old.GetLife() != mark.Life || old.GetIndex() < mark.Index) {
		v.marks[from.Superleaf.ID] = mark
	}
	if status.Monitor {
		v.voting[from.Superleaf.ID] = status.Voting || FirstRelease(status)
		v.HearMonitor(from)
	} else if v.monitors[from.Superleaf.ID].node == from {
		delete(v.monitors, from.Superleaf.ID)
	}
}

// FirstRelease tells whether a status comes from the first release, which is always ready and answers no question.
func FirstRelease(status *wire.Status) bool { return status != nil && status.Protocol == 0 }

// AnswerOf returns a node's last answer since ForgetAnswers, or nil.
func (v *View) AnswerOf(node *topology.Node) *wire.Status { return v.answers[node.ID] }

// ForgetAnswers begins a new round of questions.
func (v *View) ForgetAnswers() { clear(v.answers) }

// MarkOf returns the furthest that a superleaf of the group said its log had come, or nil.
func (v *View) MarkOf(superleaf *topology.Superleaf) *wire.Mark { return v.marks[superleaf.ID] }

// Votes tells whether a superleaf's seat in its group votes, by the last that was heard, however long ago.
func (v *View) Votes(superleaf *topology.Superleaf) bool {
	if superleaf == v.Superleaf {
		return v.Readiness.Voting
	}
	return v.voting[superleaf.ID]
}

// EverHeard tells whether a node has been heard since this one started.
func (v *View) EverHeard(node *topology.Node) bool {
	_, heard := v.heard[node.ID]
	return heard || node == v.Self
}

// HearMonitor notes that a node has acted as its superleaf's monitor.
func (v *View) HearMonitor(from *topology.Node) {
	v.heard[from.ID], v.monitors[from.Superleaf.ID] = v.Now, claim{from, v.Now}
}

// Silence is how long ago a node was last heard, or this one started.
func (v *View) Silence(node *topology.Node) time.Duration {
	if node == v.Self {
		return 0
	}
	return v.Now - v.heard[node.ID]
}

// Silent tells whether a node that should send heartbeats has stopped.
func (v *View) Silent(node *topology.Node) bool { return v.Silence(node) > silentBeats*v.Beat }

// Unled is how long ago a superleaf last showed a monitor, or this node started.
func (v *View) Unled(superleaf *topology.Superleaf) time.Duration {
	if superleaf == v.Superleaf && v.Role.Leader != 0 {
		return 0
	}
	return v.Now - v.monitors[superleaf.ID].at
}

// Absent tells whether a superleaf of the node's group has stopped sending heartbeats.
func (v *View) Absent(superleaf *topology.Superleaf) bool {
	return v.Unled(superleaf) > silentBeats*v.Beat
}

// StatusOf returns a node's last status, or nil if that is old or there is no such node.
func (v *View) StatusOf(node *topology.Node) *wire.Status {
	if node == nil || v.Silent(node) {
		return nil
	}
	return v.statuses[node.ID]
}

// MonitorOf returns another superleaf's monitor, or nil if none was heard lately.
func (v *View) MonitorOf(superleaf *topology.Superleaf) *topology.Node {
	if v.Absent(superleaf) {
		return nil
	}
	return v.monitors[superleaf.ID].node
}

// SiblingStatuses returns the current status of each other superleaf's monitor in the node's group.
func (v *View) SiblingStatuses() (statuses []*wire.Status) {
	for _, superleaf := range v.Group.Superleaves {
		if monitor := v.MonitorOf(superleaf); monitor != nil && superleaf != v.Superleaf {
			if status := v.StatusOf(monitor); status != nil {
				statuses = append(statuses, status)
			}
		}
	}
	return statuses
}

// SilentNodes lists, in order, the nodes of its group that a monitor does not hear.
func (v *View) SilentNodes() (silent []topology.NodeID) {
	for _, superleaf := range v.Group.Superleaves {
		for _, node := range superleaf.Nodes {
			if v.Silent(node) {
				silent = append(silent, node.ID)
			}
		}
	}
	slices.Sort(silent)
	return silent
}

// Dead tells whether a node's group has certified it dead.
func (v *View) Dead(node *topology.Node) bool {
	return slices.Contains(v.Newest(node.Superleaf.Group.ID).Dead, node.ID)
}
