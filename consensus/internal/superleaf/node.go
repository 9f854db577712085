package superleaf

import (
	"fmt"
	"hash/fnv"
	"slices"
	"time"

	"github.com/hyperledger/fabric-lib-go/common/flogging"

	"github.com/rcanopus/rcanopus/consensus/internal/cadence"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

// node is the state of the loop, the one goroutine that runs the protocol.
type node struct {
	log    *Log
	logger *flogging.FabricLogger
	self   topology.NodeID
	nodes  []topology.NodeID
	roster uint64

	identity
	// replica is the node's part in its birth, and nil while it is blank.
	replica *replica

	// now counts the ticks served.
	now    uint64
	hellos map[topology.NodeID]heardHello
	// expectedLog is the last tick at which the superleaf may have had a log.
	expectedLog uint64
	// plan is the step that the hellos have called for since planSince.
	plan      plan
	planSince uint64

	role                 Role
	elections, installed uint64
}

func newNode(l *Log) *node {
	roster := fnv.New64a()
	_, _ = fmt.Fprint(roster, l.config.Nodes) // A hash never fails.
	return &node{
		log: l, logger: l.config.Logger, self: l.config.Self, nodes: l.config.Nodes, roster: roster.Sum64(),
		hellos: map[topology.NodeID]heardHello{},
	}
}

// open takes up the stored state, or makes the first. No other goroutine runs yet.
func (n *node) open(state stored) error {
	fresh := state.id == 0
	if fresh {
		state.id = newRaftID(n.self)
	}
	if nodeOf(state.id) != n.self {
		return fmt.Errorf("it belongs to node %d, and this is node %d; give each node its own folder", nodeOf(state.id), n.self)
	}
	if state.birth == 0 && len(n.nodes) == 1 && n.mayFound() {
		state, fresh = foundingState(identity{id: state.id, birth: newBirth()}, members{voters: []uint64{state.id}}), true
	}
	if fresh {
		if err := n.log.disk.rewrite(state); err != nil {
			return err
		}
	}
	n.log.disk.hard = state.hard
	n.log.disk.size.Store(n.log.disk.wal.Size())
	return n.assume(state)
}

// assume makes the node what its disk says.
func (n *node) assume(state stored) (err error) {
	n.identity, n.replica, n.plan = state.identity, nil, planStay
	n.setRole(Role{})
	if state.birth != 0 {
		n.replica, err = newReplica(n, state)
	}
	return err
}

func (n *node) run() error {
	// The ticks that a starved process misses are dropped.
	ticker := time.NewTimer(cadence.Next(n.self, tickInterval))
	defer ticker.Stop()
	ticking := true
	n.greet()
	for {
		if err := n.settle(); err != nil {
			return err
		}
		if needed := !n.alone(); needed != ticking {
			if ticking = needed; needed {
				ticker.Reset(cadence.Next(n.self, tickInterval))
			} else {
				ticker.Stop()
			}
		}
		if err := n.serve(ticker); err != nil || n.log.stopped() {
			return err
		}
	}
}

// alone reports whether the node leads a superleaf of one, which needs no ticks.
func (n *node) alone() bool {
	return len(n.nodes) == 1 && n.nodes[0] == n.self && n.role.Monitor && n.replica.onlyMember()
}

// serve waits for one thing to do, and does it.
func (n *node) serve(ticker *time.Timer) error {
	l := n.log
	select {
	case <-l.stop:
	case m := <-l.control:
		return n.receive(m)
	case m := <-l.bulk:
		return n.receive(m)
	case <-l.proposals.ready:
		return n.propose(l.proposals.take())
	case <-l.events.ready:
		for _, event := range l.events.take() {
			if err := event(); err != nil {
				return err
			}
		}
	case <-ticker.C:
		ticker.Reset(cadence.Next(n.self, tickInterval))
		return n.tick()
	}
	return nil
}

// settle carries out what Raft asks for, and shows the result.
func (n *node) settle() error {
	if n.replica != nil {
		if err := n.replica.advance(); err != nil {
			return err
		}
	}
	n.publish()
	return nil
}

func (n *node) tick() error {
	// Silence counts only once all that has arrived is heard.
	for _, inbox := range []chan *message{n.log.control, n.log.bulk} {
		for range len(inbox) {
			if err := n.receive(<-inbox); err != nil {
				return err
			}
		}
	}
	n.now++
	n.expectLog()
	if n.replica != nil {
		if err := n.replica.tick(); err != nil {
			return err
		}
	}
	if n.now%helloTicks == 0 && (n.role.Leader == 0 || n.replica.surplus() != 0) {
		n.greet()
	}
	return n.review()
}

func (n *node) receive(m *message) error {
	switch {
	case m.hello != nil:
		return n.hear(m.hello)
	case n.replica != nil && m.birth == n.birth && m.to == n.id && n.knows(nodeOf(m.from)):
		return n.replica.receive(m)
	}
	return nil
}

// knows reports whether a node is in the superleaf, or still in its log.
func (n *node) knows(sibling topology.NodeID) bool {
	switch {
	case slices.Contains(n.nodes, sibling):
		return true
	case n.replica != nil:
		return idOn(n.replica.at.members.all(), sibling) != 0
	}
	// A blank node has no log to tell it, so it takes the word of a node that stays.
	lists := func(h *hello) bool { return idOn(h.members.all(), sibling) != 0 }
	return slices.Contains(n.log.config.Former, sibling) && (n.log.config.Joining || n.count(lists) > 0)
}

func (n *node) propose(proposals []proposal) error {
	for _, p := range proposals {
		if p.term == 0 {
			n.log.proposedBytes.Add(-int64(len(p.entry)) - entryOverhead)
		}
	}
	if n.replica == nil {
		return nil
	}
	return n.replica.propose(proposals)
}

func (n *node) send(to topology.NodeID, m *message) bool {
	m.birth, m.from = n.birth, n.id
	return !n.log.stopped() && n.log.config.Send(to, m.class(), m.encode()...)
}

func (n *node) setRole(role Role) {
	if role == n.role {
		return
	}
	switch {
	case role.Leader != 0 && (role.Leader != n.role.Leader || role.Term != n.role.Term):
		n.logger.Infof("Node %d leads the superleaf in term %d", role.Leader, role.Term)
	case role.Leader == 0 && n.role.Leader != 0:
		n.logger.Infof("Node %d is no longer known to lead the superleaf", n.role.Leader)
	}
	n.role = role
	n.publish() // First, so that ProposeAs accepts the term that the Machine is told.
	l := n.log
	l.calls.push(func() error {
		l.told = role
		l.config.Machine.SetRole(role)
		return nil
	})
}

func (n *node) publish() {
	status := Status{Birth: n.birth, RaftID: n.id, Role: n.role, Elections: n.elections, SnapshotsInstalled: n.installed}
	if r := n.replica; r != nil {
		status.Voters, status.Learners, status.Settled = r.voterNodes, r.learnerNodes, r.settled && r.unsyncedChanges == 0
		status.Committed, status.Applied = r.hard.commit, r.applied
		status.MemoryBytes = int64(r.memory.cost(0, r.memory.last()))
	}
	n.log.mutex.Lock()
	n.log.status = status
	n.log.mutex.Unlock()
}
