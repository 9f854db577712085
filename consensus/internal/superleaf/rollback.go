package superleaf

import (
	"cmp"
	"slices"

	pb "go.etcd.io/raft/v3/raftpb"
)

const oldCopy = "This node's log is an old copy, or was cut short: its siblings know more of it. The node returns as one that has lost its log"

// rolledBack tells whether a leader's message shows that this node's disk has lost entries that it had
// acknowledged, or that the superleaf has gone on from a log without some that this node took for committed.
func (r *replica) rolledBack(m *pb.Message) bool {
	if m.GetTerm() < r.hard.term {
		return false
	}
	contradicts := func(index, term uint64) bool {
		own, err := r.memory.Term(index)
		return index <= r.hard.commit && err == nil && own != term
	}
	switch m.GetType() {
	case pb.MsgHeartbeat: // A leader names no commit index beyond what the follower has acknowledged.
		return m.GetCommit() > r.memory.last()
	case pb.MsgApp:
		return contradicts(m.GetIndex(), m.GetLogTerm()) ||
			slices.ContainsFunc(m.GetEntries(), func(entry *pb.Entry) bool { return contradicts(entry.GetIndex(), entry.GetTerm()) })
	}
	return false
}

// lacksCommitted tells whether a message would help to elect a log, the sender's or this node's, without an entry that
// a sibling knows to be committed. Raft would rule that out by the voters' own logs, but those may be old copies.
func (r *replica) lacksCommitted(m *pb.Message) bool {
	term, index := m.GetLogTerm(), m.GetIndex()
	switch m.GetType() {
	case pb.MsgVote, pb.MsgPreVote:
	case pb.MsgVoteResp, pb.MsgPreVoteResp:
		index = r.memory.last()
		term, _ = r.memory.Term(index) // The last entry always has one.
	default:
		return false
	}
	return !m.GetReject() && r.node.count(func(h *hello) bool {
		return h.birth == r.birth && cmp.Or(cmp.Compare(term, h.commitTerm), cmp.Compare(index, h.commit)) < 0
	}) > 0
}

// awaitsSiblings tells whether the log's only voter has yet to hear a majority of the superleaf. Its log
// may be a copy from before the others were added, and it would lead without any of them noticing.
func (r *replica) awaitsSiblings() bool {
	n := r.node
	if !r.at.members.soleVoter(r.id) || !slices.Contains(n.nodes, n.self) {
		return false
	}
	heard := 1
	for sibling := range n.hellos {
		if slices.Contains(n.nodes, sibling) {
			heard++
		}
	}
	return heard < majority(len(n.nodes))
}

// outgrown tells whether a hello has a commit that this node knows nothing of, although
// it is the only voter by its own log or by the sender's, and so must have made it.
func (r *replica) outgrown(h *hello) bool {
	own, err := r.memory.Term(h.commit)
	return (r.at.members.soleVoter(r.id) || h.members.soleVoter(r.id)) && (h.commit > r.memory.last() || err == nil && own != h.commitTerm)
}

// Leave sets the log aside, if the node still has the Raft ID, and has it return as a blank one. It does not block.
func (l *Log) Leave(raftID uint64, why string) {
	l.events.push(func() error {
		if n := l.node; n.id == raftID && n.replica != nil {
			return n.leave(why)
		}
		return nil
	})
}
