package superleaf

import (
	"slices"

	pb "go.etcd.io/raft/v3/raftpb"
	"go.etcd.io/raft/v3/tracker"
)

// reconcile has the monitor propose the next change that brings the members in
// line with the nodes and their present Raft IDs.
func (r *replica) reconcile() error {
	goal := r.caughtUpAt
	r.caughtUpAt = r.hard.commit
	// Raft ignores a change proposed before the last one is applied.
	if !r.node.role.Monitor || r.changingIn == r.hard.term || r.at.members.joint() || !r.mayChange() {
		return nil
	}
	changes := r.admission()
	if changes == nil {
		changes = r.promotion(goal)
	}
	if changes == nil {
		changes = r.dismissal()
	}
	if changes == nil {
		changes = r.removal()
	}
	if changes == nil {
		return nil
	}
	r.changingIn = r.hard.term
	if err := r.raft.ProposeConfChange(&pb.ConfChangeV2{Changes: changes}); err != nil {
		return err
	}
	return r.advance()
}

// mayChange reports whether Raft knows the last change, and an entry of this term, to be applied.
func (r *replica) mayChange() bool {
	term, err := r.memory.Term(r.applied)
	return err == nil && term == r.hard.term && r.applied >= r.changedAt
}

func change(kind pb.ConfChangeType, id uint64) []*pb.ConfChangeSingle {
	return []*pb.ConfChangeSingle{{Type: kind.Enum(), NodeId: new(id)}}
}

// admission makes a learner of a node that has come with an unknown ID.
func (r *replica) admission() []*pb.ConfChangeSingle {
	for _, sibling := range r.node.nodes {
		h := r.node.helloOf(sibling)
		if h == nil || (h.birth != 0 && h.birth != r.birth) || r.at.members.has(h.id) {
			continue
		}
		if old := idOn(r.at.members.learners, sibling); old != 0 {
			return change(pb.ConfChangeRemoveNode, old)
		}
		r.admittedAt = r.node.now
		return change(pb.ConfChangeAddLearnerNode, h.id)
	}
	return nil
}

// promotion gives its node's vote to a learner that has reached an index. With
// an old ID to remove the change is joint, so no node ever has two votes or none.
func (r *replica) promotion(goal uint64) []*pb.ConfChangeSingle {
	for _, id := range r.at.members.learners {
		progress := r.progress(id)
		if !slices.Contains(r.node.nodes, nodeOf(id)) || progress.State != tracker.StateReplicate ||
			progress.Match < max(goal, r.changedAt) || !r.heardWithin(id, heartbeatTicks) {
			continue
		}
		changes := change(pb.ConfChangeAddNode, id)
		if old := idOn(r.at.members.voters, nodeOf(id)); old != 0 {
			changes = append(changes, change(pb.ConfChangeRemoveNode, old)...)
		}
		return changes
	}
	return nil
}

// dismissal drops a learner whose node has since answered as a voter. A late hello from an earlier disk admitted it.
func (r *replica) dismissal() []*pb.ConfChangeSingle {
	for _, id := range r.at.members.learners {
		voter := idOn(r.at.members.voters, nodeOf(id))
		answers := r.heard[voter] > r.admittedAt && r.heardWithin(voter, heartbeatTicks)
		if voter == r.id || (answers && !r.heardWithin(id, electionTicks)) {
			return change(pb.ConfChangeRemoveNode, id)
		}
	}
	return nil
}

// removal drops a node that has left, once a majority of those that stay are up,
// vote, and agree on who stays. So a leader with an old config removes nobody.
func (r *replica) removal() []*pb.ConfChangeSingle {
	id := r.surplus()
	if id == 0 {
		return nil
	}
	agreed := r.node.count(func(h *hello) bool {
		return h.birth == r.birth && h.roster == r.node.roster && slices.Contains(r.at.members.voters, h.id)
	})
	if agreed < majority(len(r.node.nodes)) {
		return nil
	}
	return change(pb.ConfChangeRemoveNode, id)
}

// surplus returns a member whose node is not in the superleaf, or 0.
func (r *replica) surplus() uint64 {
	if r.settled {
		return 0
	}
	for _, id := range r.at.members.all() {
		if !slices.Contains(r.node.nodes, nodeOf(id)) {
			return id
		}
	}
	return 0
}
