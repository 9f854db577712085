package node

import (
	"github.com/rcanopus/rcanopus/consensus/internal/holdings"
	"github.com/rcanopus/rcanopus/consensus/internal/local"
	"github.com/rcanopus/rcanopus/consensus/internal/seat"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

// Status is a snapshot of one node on one channel. Counts begin when the node
// starts, and again when it restarts after a disk error.
type Status struct {
	Node topology.NodeID
	// Leader is the Raft leader of the node's superleaf, or 0.
	Leader  topology.NodeID
	Monitor bool
	// Birth names the life of the superleaf's log.
	Birth uint64
	// Elections counts the Raft terms in which the node saw a leader.
	Elections uint64

	// Epoch, Cycle and Height are those of the last cycle that the node made durable.
	Epoch, Cycle, Height uint64
	// Active is the active set of the next cycle.
	Active []topology.GroupID
	// Unassisted and Assisted count the cycles that it committed by each kind of certificate.
	Unassisted, Assisted uint64
	// Attested is one more than the cycle of its global quorum certificate, or 0.
	Attested uint64

	// Group and Convergence are the monitor's seats; zero on other nodes.
	Group, Convergence seat.Status
	// Decisions is the sequence of the newest decision of the Convergence Module that it holds.
	Decisions uint64
	// Dead lists the nodes, of any group, that their groups have certified dead.
	Dead []topology.NodeID
	// Emulators names the node that a monitor follows in each other group.
	Emulators map[topology.GroupID]topology.NodeID
	// EmulatorChanges counts how often it gave one up.
	EmulatorChanges uint64

	CatchingUp     bool
	CaughtUpBlocks uint64

	// HeldBytes is the size of the records and transaction blocks in memory, and LogBytes that of the log on disk.
	HeldBytes int
	LogBytes  int64
	// Readiness is what the superleaf may do, as far as this node knows.
	Readiness local.Readiness
	// Trouble is why the node cannot order, or nil.
	Trouble error
}

func (n *node) status() Status {
	log := n.log.Load().Status()
	n.Lock()
	defer n.unlockUnchanged()
	view, committer := n.view, n.committer
	status := Status{
		Node: view.Self.ID, Leader: view.Role.Leader, Monitor: n.term != nil, Birth: view.Store.Life, Elections: log.Elections,
		Epoch: view.Epoch, Cycle: view.Durable.Cycle, Height: view.Durable.Height, Active: view.Durable.Active(view.Durable.Cycle + 1),
		Unassisted: committer.Unassisted, Assisted: committer.Assisted, Attested: committer.Attested(),
		CaughtUpBlocks: committer.CaughtUpBlocks, HeldBytes: view.Store.Bytes(), LogBytes: log.LogBytes, Readiness: view.Readiness,
	}
	status.CatchingUp, _ = committer.CatchingUp()
	if decision := view.Store.Newest(view.Instance(holdings.Convergence)); decision != nil {
		status.Decisions = decision.Sequence
	}
	for _, group := range view.Members.Groups {
		status.Dead = append(status.Dead, view.Newest(group.ID).Dead...)
	}
	if n.term == nil {
		return status
	}
	status.Emulators, status.EmulatorChanges = n.term.representative.Emulators(), n.term.representative.EmulatorChanges
	for _, h := range n.term.hosts {
		if h.instance.Group == holdings.Convergence {
			status.Convergence = h.seat.Status()
		} else {
			status.Group = h.seat.Status()
		}
	}
	return status
}
