package superleaf

import (
	"bytes"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	pb "go.etcd.io/raft/v3/raftpb"
)

var sampleMembers = members{voters: []uint64{1<<32 + 1, 2<<32 + 1, placeholder(3)}, learners: []uint64{3<<32 + 1}}

func sampleEntries() []*pb.Entry {
	return []*pb.Entry{
		{Index: new(uint64(2)), Term: new(uint64(2)), Data: bytes.Repeat([]byte("x"), inlineBytes)},
		{Index: new(uint64(3)), Term: new(uint64(2)), Type: pb.EntryConfChangeV2.Enum()},
	}
}

func raftMessage(kind pb.MessageType, term, index, commit uint64, entries ...*pb.Entry) *message {
	return &message{raft: &pb.Message{Type: &kind, Term: &term, LogTerm: new(uint64(1)), Index: &index, Commit: &commit, Entries: entries}}
}

func wire(m *message) []byte {
	m.from = sampleMembers.voters[1]
	return slices.Concat(m.encode()...)
}

func sampleMessages() [][]byte {
	var all [][]byte
	for _, m := range []*message{
		{hello: &hello{roster: 7, mayFound: true}},
		{birth: 9, hello: &hello{reply: true, established: true, hasLeader: true, members: sampleMembers}},
		raftMessage(pb.MsgApp, 2, 1, 3, sampleEntries()...),
		raftMessage(pb.MsgAppResp, 2, 99, 0),
		raftMessage(pb.MsgHeartbeat, 3, 0, 99),
		raftMessage(pb.MsgPreVote, 3, 5, 0),
		{proposals: [][]byte{[]byte("a"), []byte("b")}},
		{chunk: &chunk{transfer: 1, leaderTerm: 2, position: position{9, 2, sampleMembers}, size: 3, data: [][]byte{[]byte("abc")}}},
		{receipt: &receipt{transfer: 1, received: 3}},
	} {
		all = append(all, wire(m))
	}
	return all
}

func TestMessageIsReadWholeOrNotAtAll(t *testing.T) {
	for _, raw := range sampleMessages() {
		if m, err := decodeMessage(raw); err != nil || !bytes.Equal(wire(m), raw) {
			t.Errorf("%x does not come back (%v)", raw, err)
		}
		for length := range raw {
			if _, err := decodeMessage(raw[:length]); err == nil {
				t.Errorf("%d bytes of %x are accepted", length, raw)
			}
		}
		if _, err := decodeMessage(append(raw, 0)); err == nil {
			t.Errorf("%x is accepted with a byte more", raw)
		}
	}
}

func TestMessagesThatRaftMustNotSee(t *testing.T) {
	for name, m := range map[string]*message{
		"a local type":         raftMessage(pb.MsgHup, 2, 0, 0),
		"a bare snapshot":      raftMessage(pb.MsgSnap, 2, 0, 0),
		"term 0":               raftMessage(pb.MsgHeartbeat, 0, 0, 0),
		"a gap":                raftMessage(pb.MsgApp, 2, 0, 0, sampleEntries()...),
		"a later entry's term": raftMessage(pb.MsgApp, 1, 1, 0, sampleEntries()...),
		"a huge index":         raftMessage(pb.MsgAppResp, 2, maxNumber+1, 0),
		"an empty proposal":    {proposals: [][]byte{nil}},
		"no voters":            {birth: 9, hello: &hello{}},
		"a chunk past its end": {chunk: &chunk{leaderTerm: 2, position: position{9, 2, sampleMembers}, offset: 1}},
	} {
		if _, err := decodeMessage(wire(m)); err == nil {
			t.Errorf("%s is accepted", name)
		}
	}
}

func FuzzDecodeMessage(f *testing.F) {
	for _, raw := range sampleMessages() {
		f.Add(raw)
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		m, err := decodeMessage(raw)
		if err != nil {
			return
		}
		plain := slices.Concat(m.encode()...)
		if again, err := decodeMessage(plain); err != nil || !bytes.Equal(slices.Concat(again.encode()...), plain) {
			t.Fatalf("%x does not come back (%v)", plain, err)
		}
	})
}

// FuzzReceive gives a message to a leader and a follower, as it is and as if
// their sibling had sent it. A lie may end a Log, but only through Failed.
func FuzzReceive(f *testing.F) {
	for _, raw := range sampleMessages() {
		f.Add(raw)
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		simulate(t, 3, 0, func(c *cluster) {
			c.checker.report = func(string, ...any) {} // Siblings that lie can fork the log.
			leader := c.boot()
			for to, from := range map[nodeID]nodeID{leader: c.others(leader)[0], c.others(leader)[1]: leader} {
				c.host(to).log.Receive(from, bytes.Clone(raw))
				if m, err := decodeMessage(raw); err == nil {
					m.birth, m.from, m.to = c.status(to).Birth, c.status(from).RaftID, c.status(to).RaftID
					c.host(to).log.Receive(from, slices.Concat(m.encode()...))
				}
			}
			time.Sleep(time.Second)
			synctest.Wait()
			for _, id := range c.nodes {
				if l := c.host(id).log; l.stopped() {
					if err := c.failure(id); strings.Contains(err.Error(), "runtime error") {
						t.Errorf("node %d: %v", id, err)
					}
				}
			}
		})
	})
}

func FuzzReplay(f *testing.F) {
	base := slices.Concat(encodeBase(identity{id: 1<<32 + 1, birth: 9}, snapshot{position: position{1, 1, sampleMembers}})...)
	update := slices.Concat(encodeUpdate(hardState{term: 2, commit: 2}, sampleEntries())...)
	f.Add(base, update, update)
	f.Add(base, update, slices.Concat(encodeUpdate(hardState{term: 2, commit: 4}, nil)...))
	f.Fuzz(func(t *testing.T, first, second, third []byte) {
		var state stored
		if state.replay(first) != nil || state.replay(second) != nil || state.replay(third) != nil {
			return
		}
		for i, entry := range state.entries {
			if entry.GetIndex() != state.base.index+1+uint64(i) {
				t.Fatalf("entry %d is in place %d after %d", entry.GetIndex(), i, state.base.index)
			}
		}
		if state.hard.commit < state.base.index || state.hard.commit > state.lastIndex() {
			t.Fatalf("commit index %d is outside the log", state.hard.commit)
		}
	})
}
