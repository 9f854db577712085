package exchange

import (
	"crypto/sha256"
	"time"

	"github.com/rcanopus/rcanopus/consensus/internal/cadence"
	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/transport"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

const (
	// lanesPerSuperleaf bounds the lanes of one superleaf that are held in line, and so named in a status.
	lanesPerSuperleaf = cycle.MaxLanes + 1
	maxTroubleBytes   = 1 << 10
)

// HandleStatus takes a heartbeat.
func (e *Exchange) HandleStatus(from *topology.Node, status *wire.Status) {
	if status.Epoch != e.Epoch { // the rest speaks of another topology
		status = &wire.Status{Epoch: status.Epoch, Cycle: status.Cycle, Height: status.Height, Head: status.Head}
	}
	if len(status.Head) > sha256.Size || len(status.Silent) > len(e.Members.Nodes()) || len(status.Subscription.GetOrigins()) > len(e.Members.Groups) {
		return
	}
	if len(status.Records) > len(e.Members.Groups)+1 || len(status.Lanes) > lanesPerSuperleaf*len(e.Group.Superleaves) ||
		len(status.Subscription.GetShares()) > len(from.Superleaf.Group.Superleaves) || len(status.Trouble) > maxTroubleBytes {
		return
	}
	e.Lock()
	defer e.Unlock()
	newcomer := status.Monitor && e.MonitorOf(from.Superleaf) != from && from.Superleaf.Group == e.Group
	e.HearStatus(from, status)
	if subscribed := e.subscribe(from, status); e.Role.Leader != 0 && (subscribed || newcomer) {
		e.sendStatus(from)
	}
}

// heartbeat sends the node's status to all that depend on it.
func (e *Exchange) heartbeat() {
	if e.announced && !e.Reached(e.heartbeatDue()) {
		return
	}
	e.announced, e.lastHeartbeat, e.idleWait = true, e.Now, cadence.Next(e.Self.ID, e.Beat*5/2)
	e.Reached(e.heartbeatDue())
	head := wire.Head(statusMessage(e.groupStatus()))
	for _, superleaf := range e.Group.Superleaves {
		for _, node := range superleaf.Nodes {
			if node != e.Self && (e.Representative != nil || node.ID == e.Role.Leader || node == e.MonitorOf(superleaf)) {
				e.Transmit(node.ID, transport.Control, head)
			}
		}
	}
	for node := range e.subscribers {
		e.sendStatus(node)
	}
	if e.Representative != nil {
		for _, node := range e.Representative.foreignListeners() {
			if e.subscribers[node] == nil {
				e.sendStatus(node)
			}
		}
	}
}

func (e *Exchange) heartbeatDue() time.Duration {
	if e.Busy() {
		return e.lastHeartbeat + min(e.Beat+e.Queueing(), e.Beat*5/2)
	}
	return e.lastHeartbeat + e.idleWait
}

func (e *Exchange) sendStatus(to *topology.Node) {
	if to.Superleaf.Group == e.Group {
		e.Send(to.ID, transport.Control, statusMessage(e.groupStatus()), nil)
		return
	}
	status := e.status()
	if r := e.Representative; r != nil && r.emulators[to.Superleaf.Group].node == to {
		status.Subscription = &wire.Subscription{Shares: r.shares(), Origins: r.originsAt(to.Superleaf.Group)}
	}
	e.Send(to.ID, transport.Control, statusMessage(status), nil)
}

func statusMessage(status *wire.Status) *wire.Message {
	return &wire.Message{Kind: &wire.Message_Status{Status: status}}
}

// status is what any node of the channel is told.
func (e *Exchange) status() *wire.Status {
	status := &wire.Status{
		Epoch: e.Epoch, Cycle: e.Durable.Cycle, Height: e.Durable.Height, Head: e.Durable.Head,
		Monitor: e.Representative != nil,
	}
	for _, group := range e.Instances() {
		status.Records = append(status.Records, e.Instance(group).At(e.Have(group)))
	}
	if attested := e.Store.Attested; attested != nil {
		status.Attested = attested.State.Cycle + 1
	}
	return status
}

// groupStatus adds what a monitor tells its own group.
func (e *Exchange) groupStatus() *wire.Status {
	status := e.status()
	if e.Representative == nil {
		return status
	}
	named := map[topology.SuperleafID]int{}
	for _, lane := range e.Store.Lanes() {
		if _, open := e.State.Cursors.At(lane); open && named[lane.Superleaf] < lanesPerSuperleaf && e.inGroup(lane) {
			named[lane.Superleaf]++
			status.Lanes = append(status.Lanes, lane.At(e.Store.Reach(lane, e.State.Cursors)))
		}
	}
	status.Silent = wire.IDs[uint32](e.SilentNodes())
	status.Safe = e.Store.Lane.At(e.Safe())
	if len(e.Trouble) <= maxTroubleBytes {
		status.Trouble = e.Trouble
	}
	return status
}

func (e *Exchange) inGroup(lane cycle.Lane) bool {
	superleaf := e.Members.Superleaf(lane.Superleaf)
	return superleaf != nil && superleaf.Group == e.Group
}

// claimedRecords returns how far a status says that its sender has an instance's records.
func (e *Exchange) claimedRecords(status *wire.Status, group topology.GroupID) uint64 {
	for _, ref := range status.GetRecords() {
		if ref.GetEpoch() == e.Epoch && topology.GroupID(ref.GetInstance()) == group {
			return ref.GetSequence()
		}
	}
	return 0
}

// claimedReach returns how far a status says that its sender holds a lane.
func claimedReach(status *wire.Status, lane cycle.Lane) uint64 {
	for _, cursor := range status.GetLanes() {
		if cycle.LaneOf(cursor) == lane {
			return cursor.GetSequence()
		}
	}
	return 0
}
