package superleaf

import (
	"cmp"
	"slices"

	pb "go.etcd.io/raft/v3/raftpb"
)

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

// lacksCommitted tells whether a message asks a vote for a log without an entry that a sibling knows to be
// committed. Raft would rule that out by this node's own log, but that may be an old copy.
func (r *replica) lacksCommitted(m *pb.Message) bool {
	return (m.GetType() == pb.MsgVote || m.GetType() == pb.MsgPreVote) && r.node.count(func(h *hello) bool {
		return h.birth == r.birth && cmp.Or(cmp.Compare(m.GetLogTerm(), h.commitTerm), cmp.Compare(m.GetIndex(), h.commit)) < 0
	}) > 0
}
