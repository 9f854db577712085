package superleaf

import (
	"errors"
	"slices"

	"go.etcd.io/raft/v3"
	pb "go.etcd.io/raft/v3/raftpb"
	"go.etcd.io/raft/v3/tracker"

	"github.com/rcanopus/rcanopus/consensus/topology"
)

// replica is a node's part in one birth. Only the loop touches it.
type replica struct {
	node *node
	identity
	raft   *raft.RawNode
	memory memory
	// hard is the state last handed to the disk.
	hard hardState
	// at is how far the log has been handed to the Machine, and applied how far that has got.
	at      position
	applied uint64

	// lead is the leader's Raft ID as of the last Ready, and ledTerm the last term that had one.
	lead, ledTerm uint64
	// heard has the tick of each member's last message.
	heard map[uint64]uint64
	// voting counts the changes of term or vote that the disk has yet to finish,
	// and patience the ticks that they took.
	voting, patience int
	// yieldUntil is the tick until which the node lets a rival's campaign go first.
	yieldUntil uint64

	voterNodes, learnerNodes []topology.NodeID
	settled                  bool
	// changedAt is the index at which the members last changed.
	changedAt uint64
	// unsyncedChanges counts the changes of members that a crash would make the node forget.
	unsyncedChanges int
	// changingIn is the term in which this node has proposed a change that is not yet applied.
	changingIn uint64
	// caughtUpAt is the commit index one tick ago, which a learner must reach.
	caughtUpAt uint64
	// admittedAt is the tick at which this node last proposed a learner.
	admittedAt uint64

	snapshots
}

func newReplica(n *node, state stored) (*replica, error) {
	r := &replica{node: n, identity: state.identity, hard: state.hard, heard: map[uint64]uint64{}}
	r.transfers = map[uint64]*transfer{}
	r.memory = memory{initial: state.hard, snapshot: r.offerSnapshot}
	if state.base.index > 0 {
		// Until its first snapshot a joiner knows the members by hearsay, and must not campaign.
		r.memory.initialMembers = state.base.members
	}
	r.memory.reset(state.base.position)
	r.memory.append(state.entries)
	var err error
	r.raft, err = raft.NewRawNode(&raft.Config{
		ID:                       state.id,
		ElectionTick:             electionTicks,
		HeartbeatTick:            heartbeatTicks,
		Storage:                  &r.memory,
		AsyncStorageWrites:       true,
		MaxSizePerMsg:            messageBytes,
		MaxCommittedSizePerReady: applyBytes,
		MaxInflightMsgs:          inflightMessages,
		MaxInflightBytes:         inflightBytes,
		CheckQuorum:              true,
		PreVote:                  true,
		StepDownOnRemoval:        true,
		Logger:                   raftLogger{n.logger},
		Applied:                  state.hard.commit,
	})
	if err != nil {
		return nil, err
	}
	r.restore(state.base)
	return r, r.replay(state)
}

// replay hands the committed part of the stored log to the Machine.
func (r *replica) replay(state stored) error {
	count := state.hard.commit - state.base.index
	if err := r.apply(state.entries[:count], nil); err != nil {
		return err
	}
	// What a sole voter wrote as leader is committed, though its commit index lags.
	rest := state.entries[count:]
	if len(rest) > 0 && r.at.members.soleVoter(r.id) && state.hard.vote == r.id && rest[len(rest)-1].GetTerm() == state.hard.term &&
		!slices.ContainsFunc(rest, func(entry *pb.Entry) bool { return entry.GetType() != pb.EntryNormal }) {
		return r.apply(rest, nil)
	}
	return nil
}

// later wraps the loop's part of a job, which is void once the node has left the birth.
func (r *replica) later(event func() error) func() error {
	return func() error {
		if r.node.replica != r {
			return nil
		}
		return event()
	}
}

func (r *replica) leads() bool { return r.lead == r.id }

func (r *replica) onlyMember() bool {
	return r.at.members.soleVoter(r.id) && len(r.at.members.learners) == 0
}

// established reports whether the birth is known to have committed something.
// Only such a birth is joined with an empty log.
func (r *replica) established() bool { return r.hard.commit != foundingIndex }

func (r *replica) backlogged() bool { return r.memory.cost(r.applied, r.memory.last()) > backlogBytes }

func (r *replica) heardWithin(id, ticks uint64) bool {
	when, ok := r.heard[id]
	return ok && r.node.now-when <= ticks
}

func (r *replica) progress(id uint64) (found tracker.Progress) {
	r.raft.WithProgress(func(member uint64, _ raft.ProgressType, progress tracker.Progress) {
		if member == id {
			found = progress
		}
	})
	return found
}

func (r *replica) tick() error {
	switch {
	case r.lead != 0:
		r.patience = 0
		r.raft.Tick()
	case r.awaitsSiblings():
	case r.voting > 0:
		// An election waits for this disk, and then as long again for the others'.
		r.patience = min(r.patience+1, maxPatienceTicks)
	case r.patience > 0:
		r.patience--
	default:
		r.raft.Tick()
	}
	// A learner never campaigns, so Raft would let it trust a dead leader for ever.
	if r.lead != 0 && !r.leads() && !r.heardWithin(r.lead, 2*electionTicks) {
		if err := r.raft.ForgetLeader(); err != nil {
			return err
		}
	}
	if err := r.advance(); err != nil {
		return err
	}
	r.tickSnapshots()
	return r.reconcile()
}

func (r *replica) receive(m *message) error {
	if r.at.members.has(m.from) || m.from == r.lead {
		r.heard[m.from] = r.node.now
	}
	switch {
	case m.chunk != nil:
		return r.receiveChunk(m.from, m.chunk)
	case m.receipt != nil:
		r.receiveReceipt(m.from, m.receipt)
	case m.proposals != nil:
		if !r.leads() || r.backlogged() {
			return nil
		}
		return r.append(m.proposals)
	case r.rolledBack(m.raft):
		return r.node.leave(oldCopy)
	case r.lacksCommitted(m.raft):
	case m.raft.GetType() == pb.MsgApp && r.applied < r.hard.commit && r.backlogged():
		// The leader sends it again.
	case m.raft.GetType() == pb.MsgPreVoteResp && !m.raft.GetReject() && r.node.now < r.yieldUntil:
		// Two nodes that timed out together would split the vote.
	default:
		_ = r.raft.Step(m.raft) // Raft refuses only answers from nodes that are no longer members.
	}
	return r.advance()
}

// learnCommit takes over a sibling's commit index while there is no leader. A
// change of members holds once applied, so the node with the longest log might
// otherwise wait for ever for the vote of a disk that has been replaced.
func (r *replica) learnCommit(h *hello) error {
	if term, err := r.memory.Term(h.commit); r.lead == 0 && h.commit > r.hard.commit && err == nil && term == h.commitTerm {
		// Raft takes a commit index only from a leader. Its answer to a placeholder goes nowhere.
		heartbeat := &pb.Message{
			Type: pb.MsgHeartbeat.Enum(), From: new(placeholder(nodeOf(h.id))), Term: new(r.hard.term), Commit: new(h.commit),
		}
		if err := errors.Join(r.raft.Step(heartbeat), r.raft.ForgetLeader()); err != nil {
			return err
		}
	}
	return r.advance()
}

func (r *replica) propose(proposals []proposal) error {
	var entries [][]byte
	room := !r.leads() || !r.backlogged()
	for _, p := range proposals {
		if (p.term == 0 && room) || (p.birth == r.birth && p.term == r.hard.term && r.leads()) {
			entries = append(entries, p.entry)
		}
	}
	switch {
	case len(entries) == 0 || r.lead == 0:
	case r.leads():
		return r.append(entries)
	default:
		r.forward(entries)
	}
	return nil
}

// append adds entries to the leader's log. Raft, as set up here, has no ground to refuse.
func (r *replica) append(data [][]byte) error {
	entries := make([]*pb.Entry, len(data))
	for i := range data {
		entries[i] = &pb.Entry{Data: data[i]}
	}
	if err := r.raft.Step(&pb.Message{Type: pb.MsgProp.Enum(), From: new(r.id), Entries: entries}); err != nil {
		return err
	}
	return r.advance()
}

func (r *replica) forward(entries [][]byte) {
	for len(entries) > 0 {
		count, size := 1, len(entries[0])
		for ; count < len(entries); count++ {
			if size += len(entries[count]) + entryOverhead; size > messageBytes {
				break
			}
		}
		r.node.send(nodeOf(r.lead), &message{to: r.lead, proposals: entries[:count]})
		entries = entries[count:]
	}
}

// prune drops the applied entries that memory has no room for.
func (r *replica) prune() {
	budget := uint64(min(retainedBytes, r.node.log.config.SnapshotBytes))
	if r.onlyMember() {
		budget = 0
	}
	if r.memory.cost(0, r.applied) <= budget {
		return
	}
	limit := r.raft.BasicStatus().Applied // A sole voter's replay runs ahead of Raft.
	if r.saving {
		limit = min(limit, r.savedAt) // The new segment needs the entries behind its snapshot.
	}
	r.memory.prune(limit, r.applied, catchUpFactor*budget)
	if r.offer != nil {
		limit = min(limit, r.offer.index)
	}
	r.raft.WithProgress(func(id uint64, _ raft.ProgressType, progress tracker.Progress) {
		if next := progress.Next; r.leads() && next > r.memory.offset && r.heardWithin(id, electionTicks) {
			limit = min(limit, next-1)
		}
	})
	r.memory.prune(limit, r.applied, budget)
}
