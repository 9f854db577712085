package superleaf

import (
	"slices"

	"go.etcd.io/raft/v3"
	pb "go.etcd.io/raft/v3/raftpb"
)

// entryOverhead is about what an entry costs in memory besides its data.
const entryOverhead = 160

// memory is the end of the log, as Raft reads it. It takes entries when they go
// to the disk; Raft learns separately when they are durable.
type memory struct {
	// offset and offsetTerm describe the entry before the first.
	offset, offsetTerm uint64
	entries            []*pb.Entry
	// totals[i] is the cost of all entries ever added before entries[i]; it has one more element.
	totals []uint64

	initial        hardState
	initialMembers members
	snapshot       func() (*pb.Snapshot, error)
}

func (m *memory) InitialState() (*pb.HardState, *pb.ConfState, error) {
	hard := &pb.HardState{Term: new(m.initial.term), Vote: new(m.initial.vote), Commit: new(m.initial.commit)}
	return hard, m.initialMembers.confState(), nil
}

func (m *memory) Entries(low, high, maxBytes uint64) ([]*pb.Entry, error) {
	if low <= m.offset {
		return nil, raft.ErrCompacted
	}
	if high > m.last()+1 {
		return nil, raft.ErrUnavailable
	}
	// Raft takes a short answer for a full message, so overstating the sizes is safe.
	end := min(low+1, high)
	for end < high && m.cost(low-1, end) <= maxBytes {
		end++
	}
	return slices.Clone(m.entries[low-m.offset-1 : end-m.offset-1]), nil
}

func (m *memory) Term(index uint64) (uint64, error) {
	switch {
	case index < m.offset:
		return 0, raft.ErrCompacted
	case index > m.last():
		return 0, raft.ErrUnavailable
	case index == m.offset:
		return m.offsetTerm, nil
	}
	return m.entries[index-m.offset-1].GetTerm(), nil
}

func (m *memory) FirstIndex() (uint64, error) { return m.offset + 1, nil }

func (m *memory) LastIndex() (uint64, error) { return m.last(), nil }

func (m *memory) Snapshot() (*pb.Snapshot, error) { return m.snapshot() }

func (m *memory) last() uint64 { return m.offset + uint64(len(m.entries)) }

// cost is the memory taken by the entries held after one index, up to another.
func (m *memory) cost(after, upTo uint64) uint64 {
	total := func(index uint64) uint64 { return m.totals[min(max(index, m.offset), m.last())-m.offset] }
	return total(upTo) - total(after)
}

// after returns a copy of the list of entries behind an index, which must not be pruned.
func (m *memory) after(index uint64) []*pb.Entry { return slices.Clone(m.entries[index-m.offset:]) }

func (m *memory) reset(p position) {
	m.offset, m.offsetTerm, m.entries, m.totals = p.index, p.term, nil, []uint64{0}
}

// append adds entries, in place of any from the first one's index on.
func (m *memory) append(entries []*pb.Entry) {
	if len(entries) == 0 {
		return
	}
	kept := entries[0].GetIndex() - m.offset - 1
	clear(m.entries[kept:])
	m.entries, m.totals = append(m.entries[:kept], entries...), m.totals[:kept+1]
	for _, entry := range entries {
		m.totals = append(m.totals, m.totals[len(m.totals)-1]+uint64(len(entry.GetData()))+entryOverhead)
	}
}

// prune drops entries up to an index, until those left up to applied cost at most budget.
func (m *memory) prune(upTo, applied, budget uint64) {
	for m.offset < min(upTo, applied) && m.cost(m.offset, applied) > budget {
		m.offset, m.offsetTerm = m.offset+1, m.entries[0].GetTerm()
		m.entries[0] = nil
		m.entries, m.totals = m.entries[1:], m.totals[1:]
	}
}
