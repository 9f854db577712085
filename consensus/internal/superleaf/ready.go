package superleaf

import (
	"fmt"
	"slices"

	"go.etcd.io/raft/v3"
	pb "go.etcd.io/raft/v3/raftpb"
	"go.etcd.io/raft/v3/tracker"
)

// advance carries out all that Raft asks for. It follows every step, so that
// lead and hard are always Raft's own.
func (r *replica) advance() error {
	for r.raft.HasReady() || r.campaignAlone() {
		if err := r.handle(r.raft.Ready()); err != nil {
			return err
		}
	}
	return nil
}

// campaignAlone spares a sole voter the election timeout.
func (r *replica) campaignAlone() bool {
	if r.leads() || !r.at.members.soleVoter(r.id) || r.awaitsSiblings() || r.raft.BasicStatus().RaftState != raft.StateFollower {
		return false
	}
	return r.raft.Campaign() == nil && r.raft.HasReady()
}

func (r *replica) handle(ready raft.Ready) error {
	before := r.hard
	if !raft.IsEmptyHardState(ready.HardState) {
		r.hard = hardState{term: ready.GetTerm(), vote: ready.GetVote(), commit: ready.GetCommit()}
	}
	if ready.SoftState != nil || r.hard.term != before.term {
		r.changeLeader(r.raft.BasicStatus().Lead)
	}
	r.updateRole()
	var requests []*pb.Message
	for _, m := range ready.Messages {
		switch m.GetType() {
		case pb.MsgVote:
			// A candidate that won and then forgot its term could lead twice in it.
			requests = append(requests, m)
		case pb.MsgStorageAppend:
			r.persist(m, append(requests, m.GetResponses()...), r.hard.term != before.term || r.hard.vote != before.vote)
		case pb.MsgStorageApply:
			if err := r.apply(m.GetEntries(), m.GetResponses()); err != nil {
				return err
			}
			r.updateRole()
		case pb.MsgSnap:
			r.startTransfer(m.GetTo())
		default:
			r.send(m)
		}
	}
	return nil
}

func (r *replica) changeLeader(lead uint64) {
	r.lead, r.offer, r.incoming = lead, nil, nil
	clear(r.transfers)
	if lead == 0 {
		return
	}
	r.heard[lead] = r.node.now
	if r.ledTerm != r.hard.term {
		r.ledTerm = r.hard.term
		r.node.elections++
	}
}

func (r *replica) updateRole() {
	r.node.setRole(Role{Leader: nodeOf(r.lead), Term: r.hard.term, Monitor: r.leads() && r.at.term == r.hard.term})
}

func (r *replica) send(m *pb.Message) {
	to := m.GetTo()
	if isPlaceholder(to) || nodeOf(to) == r.node.self {
		return
	}
	if m.GetType() == pb.MsgPreVoteResp && !m.GetReject() && to < r.id {
		r.yieldUntil = r.node.now + 1
	}
	// Raft repeats a probe with every heartbeat. With entries in it, a slow
	// follower would have ever more bytes in flight.
	if len(m.GetEntries()) > 0 && r.progress(to).State == tracker.StateProbe {
		m.Entries = nil
	}
	if !r.node.send(nodeOf(to), &message{to: to, raft: m}) && m.GetType() == pb.MsgApp {
		r.raft.ReportUnreachable(to)
	}
}

// persist hands a write to the disk, and holds back the messages that depend on it.
func (r *replica) persist(m *pb.Message, held []*pb.Message, voted bool) {
	job := write{hard: r.hard, entries: m.GetEntries()}
	var base *snapshot
	if !raft.IsEmptySnap(m.GetSnapshot()) {
		base, r.arrived = r.arrived, nil
		r.memory.reset(base.position)
		state := stored{identity: r.identity, base: *base, hard: r.hard, entries: m.GetEntries()}
		job.replace = func() error { return r.node.log.disk.rewrite(state) }
	}
	r.memory.append(m.GetEntries())
	if voted {
		r.voting++
	}
	if voted || base != nil || len(held) > 0 {
		job.done = r.later(func() error {
			if voted {
				r.voting--
			}
			if base != nil {
				r.node.logger.Infof("Caught up from the superleaf leader's snapshot at entry %d", base.index)
				r.node.installed++
				r.restore(*base)
			}
			return r.release(held)
		})
	}
	r.node.log.disk.writes.push(job)
}

// release delivers the messages that waited for the disk or the Machine.
func (r *replica) release(held []*pb.Message) error {
	for _, m := range held {
		if m.GetTo() == r.id {
			_ = r.raft.Step(m) // Raft refuses only the answer of a node that has since been removed.
		} else {
			r.send(m)
		}
	}
	return r.advance()
}

// restore hands a durable snapshot, which is in one part at most, to the Machine.
func (r *replica) restore(base snapshot) {
	r.at, r.sinceSaved = base.position, 0
	r.setMembers(base.members)
	var data []byte
	if totalBytes(base.parts) > 0 {
		data = base.parts[0]
	}
	l, index := r.node.log, base.index
	l.calls.push(func() error {
		if err := l.config.Machine.Restore(r.birth, data); err != nil {
			return fmt.Errorf("cannot restore the snapshot at entry %d: %w", index, err)
		}
		l.restored.Store(r.birth)
		l.events.push(r.later(func() error { return r.finishApply(index, nil) }))
		return nil
	})
}

// apply hands committed entries to the Machine, but for those that a replay has.
func (r *replica) apply(entries []*pb.Entry, held []*pb.Message) error {
	var data [][]byte
	for _, entry := range entries {
		if entry.GetIndex() <= r.at.index {
			continue
		}
		r.at.index, r.at.term = entry.GetIndex(), entry.GetTerm()
		r.sinceSaved += len(entry.GetData()) + entryOverhead
		if entry.GetType() != pb.EntryNormal {
			if err := r.applyChange(entry); err != nil {
				return err
			}
		} else if len(entry.GetData()) > 0 {
			data = append(data, entry.GetData())
		}
	}
	l, index := r.node.log, r.at.index
	l.calls.push(func() error {
		if len(data) > 0 {
			if err := l.config.Machine.Apply(data); err != nil {
				return fmt.Errorf("cannot apply the entries up to %d: %w", index, err)
			}
		}
		l.events.push(r.later(func() error { return r.finishApply(index, held) }))
		return nil
	})
	return nil
}

func (r *replica) finishApply(index uint64, held []*pb.Message) error {
	r.applied = index
	if err := r.release(held); err != nil {
		return err
	}
	r.saveIfDue()
	r.prune()
	return nil
}

func (r *replica) applyChange(entry *pb.Entry) error {
	change, err := changeIn(entry)
	if err != nil {
		return err
	}
	r.setMembers(membersOf(r.raft.ApplyConfChange(change)))
	r.changingIn = 0
	if r.node.replica == r { // Not in a replay.
		// A node that forgot a removal might wait for a voter that has gone for good.
		r.unsyncedChanges++
		r.node.log.disk.writes.push(write{hard: r.hard, sync: true, done: func() error {
			r.unsyncedChanges--
			return nil
		}})
		if !r.at.members.joint() {
			r.node.logger.Infof("The superleaf's voters are nodes %v, and its learners %v", r.voterNodes, r.learnerNodes)
		}
	}
	return nil
}

func (r *replica) setMembers(m members) {
	r.at.members, r.changedAt, r.offer = m, r.at.index, nil
	r.voterNodes, r.learnerNodes = nodesOf(m.voters), nodesOf(m.learners)
	slices.Sort(r.voterNodes)
	r.settled = !m.joint() && len(m.learners) == 0 && len(m.voters) == len(r.voterNodes) &&
		slices.Contains(m.voters, r.id) && slices.Equal(r.voterNodes, r.node.nodes)
	for id := range r.heard {
		if !m.has(id) && id != r.lead {
			delete(r.heard, id)
		}
	}
}
