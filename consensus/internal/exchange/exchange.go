// Package exchange moves records and transaction blocks between superleaves.
//
// Every node with a Raft leader is an emulator: it serves what its superleaf
// holds. The monitor is also the representative: it gets what the superleaf
// lacks, verifies it and appends it to the log. Data is pushed once; whatever
// is lost or withheld is pulled from whoever else has it.
//
// Handle methods take the node's lock. All others need it.
package exchange

import (
	"time"

	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/local"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

// Exchange is one node's part in it.
type Exchange struct {
	*local.View
	// Representative is nil unless the node is the monitor.
	Representative *Representative
	// Trouble is what a monitor tells its nodes about the network.
	Trouble string
	// LargestAllowed returns the highest AbsoluteMaxBytes that the channel has had. It is called without the lock.
	LargestAllowed func() uint32

	subscribers   map[*topology.Node]*subscriber
	lastHeartbeat time.Duration
	// idleWait is how long after the last heartbeat an idle node sends the next.
	idleWait  time.Duration
	announced bool
	// told is the readiness that the last heartbeat had.
	told local.Readiness
	// vouched tells, of some held blocks of the superleaf's own, whether their envelopes pass.
	vouched map[cycle.Header]bool
}

// New returns the exchange of a node that is not the monitor.
func New(view *local.View) *Exchange {
	return &Exchange{View: view, LargestAllowed: func() uint32 { return 0 }, subscribers: map[*topology.Node]*subscriber{}, vouched: map[cycle.Header]bool{}}
}

// BeginTerm makes the node its superleaf's representative.
func (e *Exchange) BeginTerm() *Representative {
	e.Representative, e.announced = newRepresentative(e), false
	e.Representative.adoptOrphans()
	return e.Representative
}

// EndTerm ends that.
func (e *Exchange) EndTerm() { e.Representative, e.announced = nil, false }

// Step does what is due.
func (e *Exchange) Step() {
	if e.Role.Leader == 0 {
		clear(e.subscribers)
		e.announced = false
		return
	}
	if e.Representative != nil {
		e.Representative.step()
	}
	e.serveSubscribers()
	if e.Representative != nil && e.told != e.Readiness {
		e.told, e.announced = e.Readiness, false
	}
	e.heartbeat()
}

// Busy tells whether a cycle is open or a transaction block waits for one.
func (e *Exchange) Busy() bool {
	if e.Frontier > e.Durable.Cycle {
		return true
	}
	for _, lane := range e.Store.Lanes() {
		if cursor, open := e.State.Cursors.At(lane); open && e.Store.InLine(lane, cursor+1) != nil {
			return true
		}
	}
	return false
}

// Safe returns how far f+1 superleaves of the group hold this one's lane.
func (e *Exchange) Safe() uint64 {
	switch {
	case e.Group.Faults() == 0:
		return e.Store.Last
	case e.Representative != nil:
		return e.Representative.safe
	case e.Role.Leader == 0:
		return 0
	}
	if safe := e.StatusOf(e.Members.Node(e.Role.Leader)).GetSafe(); cycle.LaneOf(safe) == e.Store.Lane {
		return safe.GetSequence()
	}
	return 0
}

// shareOf tells which of a receiving group's superleaves brings a block across.
func shareOf(header cycle.Header, receiver *topology.Group) int {
	return int((uint64(header.Superleaf) + header.Sequence) % uint64(len(receiver.Superleaves)))
}
