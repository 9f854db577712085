package exchange

import (
	"crypto/sha256"
	"slices"
	"strings"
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
	// maxRoots bounds the blocks of a lane that a status names. An earlier one is answered when it commits.
	maxRoots = 64
)

// HandleStatus takes a heartbeat.
func (e *Exchange) HandleStatus(from *topology.Node, status *wire.Status) {
	if status.Epoch != e.Epoch { // the rest speaks of another topology
		status = &wire.Status{
			Epoch: status.Epoch, Cycle: status.Cycle, Height: status.Height, Head: status.Head,
			Protocol: status.Protocol, Asks: status.Asks, Answers: status.Answers, Blocks: status.Blocks,
		}
	}
	if len(status.Head) > sha256.Size || len(status.Silent) > len(e.Members.Nodes()) || len(status.Subscription.GetOrigins()) > len(e.Members.Groups) {
		return
	}
	if len(status.Records) > len(e.Members.Groups)+1 || len(status.Lanes) > lanesPerSuperleaf*len(e.Group.Superleaves) ||
		len(status.Subscription.GetShares()) > len(from.Superleaf.Group.Superleaves) || max(len(status.Trouble), len(status.Impaired)) > maxTroubleBytes ||
		slices.ContainsFunc(status.Lanes, func(cursor *wire.Cursor) bool { return len(cursor.GetRoots()) > maxRoots }) {
		return
	}
	e.Lock()
	defer e.Unlock()
	newcomer := status.Monitor && e.MonitorOf(from.Superleaf) != from && from.Superleaf.Group == e.Group
	e.HearStatus(from, status)
	switch subscribed := e.subscribe(from, status); {
	case status.Asks:
		answer := e.statusFor(from)
		answer.Answers, answer.YourMark = true, e.MarkOf(from.Superleaf)
		e.Send(from.ID, transport.Control, statusMessage(answer), nil)
	case e.Role.Leader != 0 && (subscribed || newcomer):
		e.sendStatus(from)
	}
}

// Ask has a node answer with its status.
func (e *Exchange) Ask(node *topology.Node) {
	status := e.statusFor(node)
	status.Asks = true
	e.Send(node.ID, transport.Control, statusMessage(status), nil)
}

// PassOnResume gives the monitor an operator's word to go on.
func (e *Exchange) PassOnResume() {
	status := e.status()
	status.Resume = true
	e.Send(e.Role.Leader, transport.Control, statusMessage(status), nil)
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
	e.Send(to.ID, transport.Control, statusMessage(e.statusFor(to)), nil)
}

func (e *Exchange) statusFor(to *topology.Node) *wire.Status {
	if to.Superleaf.Group == e.Group {
		return e.groupStatus()
	}
	status := e.status()
	if r := e.Representative; r != nil && r.emulators[to.Superleaf.Group].node == to {
		status.Subscription = &wire.Subscription{Shares: r.shares(), Origins: r.originsAt(to.Superleaf.Group)}
	}
	return status
}

func statusMessage(status *wire.Status) *wire.Message {
	return &wire.Message{Kind: &wire.Message_Status{Status: status}}
}

// status is what any node of the channel is told.
func (e *Exchange) status() *wire.Status {
	status := &wire.Status{
		Epoch: e.Epoch, Cycle: e.Durable.Cycle, Height: e.Durable.Height, Head: e.Durable.Head,
		Monitor: e.Representative != nil, Running: e.Readiness.Running, Protocol: uint32(cycle.NewestProtocol), Blocks: e.Blocks,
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
			status.Lanes = append(status.Lanes, e.holding(lane))
		}
	}
	status.Silent = wire.IDs[uint32](e.SilentNodes())
	status.Safe = e.Store.Lane.At(e.Safe())
	status.Mark, status.Voting, status.Admits, status.Resumable = e.Mark, e.Readiness.Voting, e.Readiness.Admits, e.Readiness.Resumable
	status.Trouble, status.Impaired = shortened(e.Trouble), shortened(e.Readiness.Impaired)
	return status
}

func shortened(reason string) string {
	return strings.ToValidUTF8(reason[:min(len(reason), maxTroubleBytes)], "")
}

// holding says how far the superleaf holds a lane, and which blocks those are that have yet to count.
func (e *Exchange) holding(lane cycle.Lane) *wire.Cursor {
	cursor, _ := e.State.Cursors.At(lane)
	held := lane.At(e.Store.Reach(lane, e.State.Cursors))
	for sequence := held.Sequence - min(held.Sequence-cursor, maxRoots) + 1; sequence <= held.Sequence && lane != e.Store.Lane; sequence++ {
		held.Roots = append(held.Roots, e.Store.InLine(lane, sequence).Fingerprint())
	}
	return held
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

// claimsRoot tells whether a status says that its sender holds a block, and the lane up to it.
func claimsRoot(status *wire.Status, header cycle.Header) bool {
	for _, cursor := range status.GetLanes() {
		if behind := cursor.GetSequence() - header.Sequence; cycle.LaneOf(cursor) == header.Lane && behind < uint64(len(cursor.GetRoots())) {
			return cursor.Roots[len(cursor.Roots)-1-int(behind)] == header.Fingerprint()
		}
	}
	return false
}
