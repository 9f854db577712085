package superleaf

import (
	"errors"
	"fmt"

	pb "go.etcd.io/raft/v3/raftpb"
)

// foundingIndex is the index, and the term, of the empty snapshot that a birth
// starts from. No entry has it, so whoever joins later is sent a snapshot.
const foundingIndex = 1

// position is a place in the log, with the members there.
type position struct {
	index, term uint64
	members     members
}

func (p position) raftSnapshot() *pb.Snapshot {
	return &pb.Snapshot{Metadata: &pb.SnapshotMetadata{Index: new(p.index), Term: new(p.term), ConfState: p.members.confState()}}
}

// snapshot is the Machine's state at a position. Raft sees only the position,
// because it copies what it is given.
type snapshot struct {
	position
	parts [][]byte
}

// identity is who a node is in which birth. A blank node's birth is 0.
type identity struct{ id, birth uint64 }

type hardState struct{ term, vote, commit uint64 }

// stored is all that a node keeps on disk.
type stored struct {
	identity
	base    snapshot
	hard    hardState
	entries []*pb.Entry
}

func encodeBase(who identity, base snapshot) [][]byte {
	var e encoder
	e.uints(who.id, who.birth)
	e.position(base.position)
	e.bytes(base.parts...)
	return e.finish()
}

func encodeUpdate(hard hardState, entries []*pb.Entry) [][]byte {
	var e encoder
	e.uints(hard.term, hard.vote, hard.commit)
	e.entries(entries)
	return e.finish()
}

// replay takes in the next record of the disk.
func (s *stored) replay(record []byte) error {
	d := &decoder{rest: record}
	if s.id == 0 {
		s.identity = identity{id: d.uint(), birth: d.uint()}
		s.base = snapshot{position: d.position(), parts: [][]byte{d.bytes()}}
		d.require(!isPlaceholder(s.id) && (s.birth == 0 || s.base.members.valid()))
		return d.finish()
	}
	s.hard = hardState{term: d.number(), vote: d.uint(), commit: d.number()}
	entries := d.entries(uint64(len(record)))
	if err := d.finish(); err != nil {
		return err
	}
	for _, entry := range entries {
		if entry.GetIndex() <= s.base.index || entry.GetIndex() > s.lastIndex()+1 {
			return fmt.Errorf("entry %d does not follow entry %d", entry.GetIndex(), s.lastIndex())
		}
		s.entries = append(s.entries[:entry.GetIndex()-s.base.index-1], entry)
	}
	if s.hard.commit < s.base.index || s.hard.commit > s.lastIndex() {
		return errors.New("its commit index is outside the log")
	}
	return nil
}

func (s *stored) lastIndex() uint64 { return s.base.index + uint64(len(s.entries)) }
