package superleaf

import (
	"bytes"
	"fmt"
	"math/bits"
	"math/rand/v2"

	"go.etcd.io/raft/v3"
	pb "go.etcd.io/raft/v3/raftpb"
	"go.etcd.io/raft/v3/tracker"

	"github.com/rcanopus/rcanopus/consensus/internal/superleaf/wal"
)

// snapshots is a replica's state for saving, sending and receiving snapshots.
type snapshots struct {
	// sinceSaved is the cost of the entries applied since the disk's snapshot.
	sinceSaved int
	// saving says that the snapshot at savedAt is on its way to the disk.
	saving  bool
	savedAt uint64

	// offer is a snapshot for followers, taken at the tick offeredAt.
	offer     *snapshot
	offeredAt uint64
	preparing bool
	transfers map[uint64]*transfer

	incoming *incoming
	// arrived is the snapshot whose position Raft is looking at.
	arrived *snapshot
}

// transfer is a snapshot on its way to one follower.
type transfer struct {
	id uint64
	snapshot
	size, sent, received uint64
	// stalled counts the ticks since the follower last got further.
	stalled uint
}

// incoming is the part of a transfer that has arrived.
type incoming struct {
	transfer, size, received uint64
	parts                    [][]byte
	complete                 bool
}

// takeSnapshot has the Machine's goroutine call use with its state at r.at.
func (r *replica) takeSnapshot(use func(snapshot)) {
	l, at := r.node.log, r.at
	l.calls.push(func() error {
		taken := snapshot{position: at, parts: l.config.Machine.Snapshot()}
		if size := totalBytes(taken.parts); size > maxSnapshotBytes {
			return fmt.Errorf("its snapshot has %d bytes, and the limit is %d", size, maxSnapshotBytes)
		}
		use(taken)
		return nil
	})
}

// saveIfDue prunes the disk. The snapshot is written beside the appends, which do not wait for it.
func (r *replica) saveIfDue() {
	l := r.node.log
	if r.saving || r.sinceSaved < l.config.SnapshotBytes || r.at.index > r.hard.commit {
		return
	}
	r.saving, r.savedAt, r.sinceSaved = true, r.at.index, 0
	r.takeSnapshot(func(taken snapshot) {
		l.running.Go(func() {
			draft, err := l.disk.wal.Draft(encodeBase(r.identity, taken))
			if err != nil {
				l.fail(err)
				return
			}
			l.events.push(func() error {
				r.finishSave(draft)
				return nil
			})
		})
	})
}

func (r *replica) finishSave(draft *wal.Draft) {
	disk := &r.node.log.disk
	r.saving = false
	if r.node.replica != r || r.savedAt < r.memory.offset {
		disk.wal.Discard(draft) // Another birth, or a leader's snapshot, has overtaken it.
		return
	}
	update := encodeUpdate(r.hard, r.memory.after(r.savedAt))
	disk.writes.push(write{hard: r.hard, replace: func() error { return disk.wal.Replace(draft, update) }})
	r.saveIfDue()
	r.prune()
}

// offerSnapshot answers Raft's call for a snapshot, which it repeats with each heartbeat.
func (r *replica) offerSnapshot() (*pb.Snapshot, error) {
	if r.offer != nil && r.offer.index >= r.memory.offset {
		return r.offer.raftSnapshot(), nil
	}
	if !r.preparing {
		r.preparing = true
		r.takeSnapshot(func(taken snapshot) {
			r.node.log.events.push(r.later(func() error {
				r.preparing = false
				if taken.index >= r.changedAt { // A follower refuses a snapshot that does not list it.
					r.offer, r.offeredAt = &taken, r.node.now
				}
				return nil
			}))
		})
	}
	return nil, raft.ErrSnapshotTemporarilyUnavailable
}

func (r *replica) startTransfer(to uint64) {
	if r.offer == nil {
		r.raft.ReportSnapshot(to, raft.SnapshotFailure)
		return
	}
	t := &transfer{id: rand.Uint64(), snapshot: *r.offer, size: totalBytes(r.offer.parts)}
	r.transfers[to] = t
	r.sendChunk(to, t)
}

func (r *replica) sendChunk(to uint64, t *transfer) {
	c := &chunk{transfer: t.id, leaderTerm: r.hard.term, position: t.position, size: t.size, offset: t.sent}
	c.data = cut(t.parts, t.sent, messageBytes)
	t.sent += totalBytes(c.data)
	r.node.send(nodeOf(to), &message{to: to, chunk: c})
}

// cut returns up to length bytes from offset in the concatenation of parts.
func cut(parts [][]byte, offset, length uint64) [][]byte {
	var pieces [][]byte
	for _, part := range parts {
		skip := min(offset, uint64(len(part)))
		take := min(length, uint64(len(part))-skip)
		if take > 0 {
			pieces = append(pieces, part[skip:skip+take])
		}
		if offset, length = offset-skip, length-take; length == 0 {
			break
		}
	}
	return pieces
}

func (r *replica) receiveReceipt(from uint64, got *receipt) {
	t := r.transfers[from]
	switch {
	case t == nil || t.id != got.transfer || got.received > t.size:
	case got.received == t.size:
		delete(r.transfers, from)
		r.raft.ReportSnapshot(from, raft.SnapshotFinish)
	case got.received > t.received:
		t.received, t.sent, t.stalled = got.received, max(t.sent, got.received), 0
		for t.sent < min(t.size, t.received+windowBytes) {
			r.sendChunk(from, t)
		}
	default:
		t.received = got.received // Less, if the follower has restarted.
	}
}

func (r *replica) tickSnapshots() {
	if r.node.now-r.offeredAt > electionTicks {
		r.offer = nil
	}
	for to, t := range r.transfers {
		t.stalled++
		switch {
		case r.progress(to).State != tracker.StateSnapshot:
			delete(r.transfers, to)
		case t.stalled >= transferTicks:
			delete(r.transfers, to)
			r.raft.ReportSnapshot(to, raft.SnapshotFailure)
		case t.stalled >= resendTicks && bits.OnesCount(t.stalled) == 1:
			// One chunk only: the others may be slow and not lost.
			t.sent = t.received
			r.sendChunk(to, t)
		}
	}
}

func (r *replica) receiveChunk(from uint64, c *chunk) error {
	if from != r.lead || c.leaderTerm != r.hard.term {
		return nil
	}
	if r.incoming == nil || r.incoming.transfer != c.transfer || r.incoming.size != c.size {
		r.incoming = &incoming{transfer: c.transfer, size: c.size}
	}
	in := r.incoming
	if c.offset == in.received && !in.complete {
		in.parts, in.received = append(in.parts, c.data...), in.received+totalBytes(c.data)
	}
	r.node.send(nodeOf(from), &message{to: from, receipt: &receipt{transfer: in.transfer, received: in.received}})
	if in.received < in.size || in.complete {
		return nil
	}
	r.arrived = &snapshot{position: c.position, parts: [][]byte{bytes.Join(in.parts, nil)}}
	defer func() { r.arrived = nil }()
	in.parts, in.complete = nil, true
	err := r.raft.Step(&pb.Message{
		Type: pb.MsgSnap.Enum(), From: new(from), To: new(r.id), Term: new(c.leaderTerm), Snapshot: c.raftSnapshot(),
	})
	if err != nil {
		return err
	}
	return r.advance()
}
