package superleaf

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/rcanopus/rcanopus/consensus/topology"
)

type heardHello struct {
	*hello
	at uint64
}

// plan is what the hellos say that a node should do about its birth.
type plan int

const (
	planStay     plan = iota
	planFoundNow      // Every node is blank.
	planFound         // A majority is blank.
	planFollow        // A majority is in another birth, which has committed.
	planDissolve      // The founding can never commit.
	planResign        // The birth died before this learner got its vote.
	planAbandon       // The birth is dead, and a majority is outside it.
	planWarn          // The birth is dead, and too few are outside it to found another.
)

// planTicks is how long each plan must stand before it is carried out.
var planTicks = [...]uint64{
	planFound: foundTicks, planFollow: helloTicks, planDissolve: dissolveTicks,
	planResign: resignTicks, planAbandon: abandonTicks, planWarn: abandonTicks,
}

func newBirth() uint64 {
	const randomBits = 1<<20 - 1
	return uint64(time.Now().UnixNano())&^randomBits | (1 + rand.Uint64N(randomBits))
}

func foundingState(who identity, founders members) stored {
	return stored{
		identity: who,
		base:     snapshot{position: position{index: foundingIndex, term: foundingIndex, members: founders}},
		hard:     hardState{term: foundingIndex, commit: foundingIndex},
	}
}

func (n *node) mayFound() bool {
	return slices.Contains(n.nodes, n.self) && (!n.log.config.Joining || n.now-n.expectedLog >= orphanTicks)
}

// expectLog notes whether there may still be a log for a node that is being added to join. There is
// none once all the nodes that stay have been heard, and nobody shows one that could still commit.
func (n *node) expectLog() {
	if n.replica != nil || slices.ContainsFunc(slices.Concat(n.nodes, n.log.config.Former), func(sibling topology.NodeID) bool {
		if h := n.helloOf(sibling); h != nil {
			return n.viable(h)
		}
		return slices.Contains(n.nodes, sibling) && slices.Contains(n.log.config.Former, sibling)
	}) {
		n.expectedLog = n.now
	}
}

func (n *node) ownHello() *hello {
	h := &hello{id: n.id, birth: n.birth, roster: n.roster, mayFound: n.mayFound()}
	if r := n.replica; r != nil {
		h.established, h.hasLeader, h.members = r.established(), r.lead != 0, r.at.members
		if term, err := r.memory.Term(r.hard.commit); err == nil {
			h.commit, h.commitTerm = r.hard.commit, term
		}
	}
	return h
}

// helloOf returns where a node stands, or nil if it has not said so of late.
func (n *node) helloOf(sibling topology.NodeID) *hello {
	if sibling == n.self {
		return n.ownHello()
	}
	if heard, ok := n.hellos[sibling]; ok && n.now-heard.at <= freshTicks {
		return heard.hello
	}
	return nil
}

// count is how many of the superleaf's nodes, this one included, have a fresh hello that matches.
func (n *node) count(matches func(*hello) bool) int {
	count := 0
	for _, sibling := range n.nodes {
		if h := n.helloOf(sibling); h != nil && matches(h) {
			count++
		}
	}
	return count
}

func (n *node) greet() {
	for _, sibling := range n.nodes {
		if sibling != n.self {
			n.send(sibling, &message{hello: n.ownHello()})
		}
	}
}

func (n *node) hear(h *hello) error {
	sibling := nodeOf(h.id)
	if !n.knows(sibling) {
		return nil
	}
	n.hellos[sibling] = heardHello{hello: h, at: n.now}
	if n.replica == nil && h.members.has(n.id) {
		return n.join(h)
	}
	if n.replica != nil && h.birth == n.birth {
		if n.replica.outgrown(h) {
			return n.leave(oldCopy)
		}
		if err := n.replica.learnCommit(h); err != nil {
			return err
		}
	}
	if !h.reply {
		reply := n.ownHello()
		reply.reply = true
		n.send(sibling, &message{hello: reply})
	}
	return n.review()
}

// review carries out a plan that has stood for long enough.
func (n *node) review() error {
	if next := n.decide(); next != n.plan {
		n.plan, n.planSince = next, n.now
	}
	if n.plan == planStay || n.now-n.planSince < planTicks[n.plan] {
		return nil
	}
	switch n.plan {
	case planFound, planFoundNow:
		return n.found()
	case planWarn:
		n.planSince = n.now
		n.logger.Warnf("Too many of the superleaf's nodes have lost their logs for it to go on, and too few for it to "+
			"start anew; start the nodes that are down, or stop this one and move %q away", n.log.config.Dir)
		return nil
	}
	return n.leave(fmt.Sprintf("Birth %016x of the superleaf's log cannot go on; this node leaves it to join another", n.birth))
}

func (n *node) decide() plan {
	if n.replica == nil {
		return n.decideBlank()
	}
	if !slices.Contains(n.nodes, n.self) { // A node that has left joins no other birth, and may have transactions to hand on.
		return planStay
	}
	own, quorum := n.ownHello(), majority(len(n.nodes))
	for _, heard := range n.hellos {
		if heard.birth != n.birth && n.count(func(h *hello) bool { return h.birth == heard.birth && h.established }) >= quorum {
			return planFollow
		}
	}
	switch {
	case own.hasLeader:
		return planStay
	case n.count(func(h *hello) bool { return h.birth == n.birth && h.established }) == 0 && (!n.viable(own) || n.stillborn(own)):
		return planDissolve
	case n.viable(own) || n.count(func(h *hello) bool { return h.birth == n.birth && n.viable(h) }) > 0:
		return planStay
	case !own.seated():
		return planResign
	case n.count(func(h *hello) bool { return h.birth != n.birth }) >= quorum:
		return planAbandon
	}
	return planWarn
}

func (n *node) decideBlank() plan {
	founders := n.founders()
	blank := nodesOf(founders)
	switch {
	case len(blank) < majority(len(n.nodes)) || blank[0] != n.self || n.count(n.viable) > 0:
		return planStay
	case len(blank) == len(n.nodes):
		return planFoundNow
	}
	return planFound
}

// founders lists a voter for each node: its own ID if it is blank and willing, or else a placeholder.
func (n *node) founders() []uint64 {
	var ids []uint64
	for _, sibling := range n.nodes {
		id := placeholder(sibling)
		if h := n.helloOf(sibling); h != nil && h.birth == 0 && h.mayFound && h.roster == n.roster {
			id = h.id
		}
		ids = append(ids, id)
	}
	return ids
}

func (h *hello) seated() bool { return slices.Contains(h.members.seated(), h.id) }

// lost reports whether a voter is known never to vote in a birth again, with no heir seated.
func (n *node) lost(voter, birth uint64) bool {
	h := n.helloOf(nodeOf(voter))
	switch {
	case h == nil:
		return false
	case h.id == voter:
		return h.birth != 0 && h.birth != birth
	}
	return h.birth != birth || !h.seated()
}

// viable reports whether a sibling's birth may yet commit, as far as the hellos show.
func (n *node) viable(h *hello) bool {
	left := 0
	for _, voter := range h.members.seated() {
		if !n.lost(voter, h.birth) {
			left++
		}
	}
	return h.hasLeader || left >= majority(len(h.members.seated()))
}

// stillborn reports whether a founding lacks a quorum without its placeholders,
// and cannot have replaced any: whoever stores a change of members knows of a
// commit, and too many founders know of none.
func (n *node) stillborn(own *hello) bool {
	left, mayKnow := 0, 0
	for _, voter := range own.members.voters {
		if isPlaceholder(voter) {
			continue
		}
		if !n.lost(voter, own.birth) {
			left++
		}
		if h := n.helloOf(nodeOf(voter)); h == nil || h.id != voter || (h.birth == own.birth && h.established) {
			mayKnow++
		}
	}
	return max(left, mayKnow) < majority(len(own.members.voters))
}

func (n *node) found() error {
	state := foundingState(identity{id: n.id, birth: newBirth()}, members{voters: n.founders()})
	n.logger.Infof("Founding the superleaf's log, birth %016x, with nodes %v", state.birth, nodesOf(state.base.members.voters))
	if err := n.become(state, false); err != nil || n.replica == nil {
		return err
	}
	if err := n.replica.raft.Campaign(); err != nil {
		return err
	}
	return n.replica.advance()
}

func (n *node) join(h *hello) error {
	n.logger.Infof("Joining the superleaf's log, birth %016x", h.birth)
	who := identity{id: n.id, birth: h.birth}
	if h.established {
		return n.become(stored{identity: who, base: snapshot{position: position{members: h.members}}}, false)
	}
	return n.become(foundingState(who, h.members), false)
}

// leave makes the node blank. It takes a new ID, because the old one has voted.
func (n *node) leave(why string) error {
	n.logger.Warn(why)
	n.setRole(Role{})
	return n.become(stored{identity: identity{id: newRaftID(n.self)}}, n.replica.memory.last() > foundingIndex)
}

// become stores a new state, and only then acts on it. The loop waits meanwhile.
func (n *node) become(state stored, keepOld bool) error {
	disk, birth, done := &n.log.disk, n.birth, make(chan struct{})
	disk.writes.push(write{hard: state.hard, replace: func() error {
		if keepOld {
			path, err := disk.wal.SetAside(birth)
			if err != nil {
				return err
			}
			n.logger.Warnf("The old superleaf log is kept in %q", path)
		}
		if err := disk.rewrite(state); err != nil {
			return err
		}
		close(done)
		return nil
	}})
	if !n.log.await(done) {
		return nil
	}
	if err := n.assume(state); err != nil {
		return err
	}
	n.greet()
	return nil
}
