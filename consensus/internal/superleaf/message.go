package superleaf

import (
	"fmt"

	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/rcanopus/rcanopus/consensus/internal/transport"
)

const wireVersion = 1

const (
	kindHello = iota + 1
	kindRaft
	kindProposals
	kindChunk
	kindReceipt
)

// maxBatchEntries bounds the entries in a message. Raft fills messageBytes with fewer.
const maxBatchEntries = messageBytes / 4

// message is what siblings send each other. It has exactly one body.
type message struct {
	birth uint64
	// from and to are Raft IDs. A hello has no addressee.
	from, to uint64

	hello     *hello
	raft      *pb.Message
	proposals [][]byte
	chunk     *chunk
	receipt   *receipt
}

// hello tells a sibling where the sender stands.
type hello struct {
	// id and birth travel in the message's header. A blank node's birth is 0.
	id, birth uint64
	// roster is a digest of the sender's Config.Nodes.
	roster uint64
	// reply marks an answer, which gets no answer.
	reply bool
	// mayFound says that the sender would take part in a founding.
	mayFound bool
	// established says that the sender knows its birth to have committed something.
	established bool
	hasLeader   bool
	// commit and commitTerm name the last entry that the sender knows to be committed.
	commit, commitTerm uint64
	members            members
}

// chunk is a piece of a snapshot.
type chunk struct {
	transfer, leaderTerm uint64
	position
	size, offset uint64
	data         [][]byte
}

// receipt says how much of a snapshot has arrived without a gap.
type receipt struct{ transfer, received uint64 }

func (m *message) class() transport.Class {
	// Even an empty append is Bulk: it must not overtake those with entries.
	if m.proposals != nil || m.chunk != nil || (m.raft != nil && m.raft.GetType() == pb.MsgApp) {
		return transport.Bulk
	}
	return transport.Control
}

func (m *message) encode() [][]byte {
	e := encoder{open: make([]byte, 0, 96)}
	e.uints(wireVersion, m.birth, m.from, m.to)
	switch {
	case m.hello != nil:
		h := m.hello
		e.uints(kindHello, h.roster)
		e.bools(h.reply, h.mayFound, h.established, h.hasLeader)
		e.uints(h.commit, h.commitTerm)
		e.members(h.members)
	case m.raft != nil:
		r := m.raft
		e.uints(kindRaft, uint64(r.GetType()), r.GetTerm(), r.GetLogTerm(), r.GetIndex(), r.GetCommit(), r.GetRejectHint())
		e.bools(r.GetReject())
		e.entries(r.GetEntries())
	case m.chunk != nil:
		c := m.chunk
		e.uints(kindChunk, c.transfer, c.leaderTerm, c.size, c.offset)
		e.position(c.position)
		e.bytes(c.data...)
	case m.receipt != nil:
		e.uints(kindReceipt, m.receipt.transfer, m.receipt.received)
	default:
		e.uints(kindProposals, uint64(len(m.proposals)))
		for _, entry := range m.proposals {
			e.bytes(entry)
		}
	}
	return e.finish()
}

// decodeMessage checks a message's form. The result refers to raw.
func decodeMessage(raw []byte) (*message, error) {
	d := &decoder{rest: raw}
	if version := d.uint(); version != wireVersion {
		return nil, fmt.Errorf("it has version %d, and this release speaks %d; run releases that match", version, wireVersion)
	}
	m := &message{birth: d.uint(), from: d.uint(), to: d.uint()}
	d.require(!isPlaceholder(m.from))
	switch d.uint() {
	case kindHello:
		m.hello = decodeHello(d, m)
	case kindRaft:
		m.raft = decodeRaft(d, m)
	case kindProposals:
		for count := d.upTo(maxBatchEntries); count > 0 && !d.bad; count-- {
			entry := d.bytes()
			d.require(validEntry(entry))
			m.proposals = append(m.proposals, entry)
		}
		d.require(len(m.proposals) > 0)
	case kindChunk:
		c := &chunk{transfer: d.uint(), leaderTerm: d.number(), size: d.upTo(maxSnapshotBytes), offset: d.number()}
		c.position, c.data = d.position(), [][]byte{d.bytes()}
		d.require(c.members.valid() && c.index > 0 && c.term <= c.leaderTerm && c.offset+totalBytes(c.data) <= c.size)
		m.chunk = c
	case kindReceipt:
		m.receipt = &receipt{transfer: d.uint(), received: d.uint()}
	default:
		d.require(false)
	}
	return m, d.finish()
}

func decodeHello(d *decoder, m *message) *hello {
	h := &hello{
		id: m.from, birth: m.birth, roster: d.uint(),
		reply: d.bool(), mayFound: d.bool(), established: d.bool(), hasLeader: d.bool(),
		commit: d.number(), commitTerm: d.number(), members: d.members(),
	}
	if h.birth == 0 {
		d.require(len(h.members.all()) == 0 && !h.established && !h.hasLeader)
	} else {
		d.require(h.members.valid())
	}
	return h
}

func decodeRaft(d *decoder, m *message) *pb.Message {
	r := &pb.Message{
		From: &m.from, To: &m.to, Type: pb.MessageType(d.upTo(uint64(pb.MsgPreVoteResp))).Enum(),
		Term: new(d.number()), LogTerm: new(d.number()), Index: new(d.number()), Commit: new(d.number()),
		RejectHint: new(d.number()), Reject: new(d.bool()), Entries: d.entries(maxBatchEntries),
	}
	d.require(r.GetTerm() > 0) // Raft takes term 0 for a local message.
	switch r.GetType() {
	case pb.MsgApp:
		term := r.GetLogTerm()
		for i, entry := range r.GetEntries() {
			d.require(entry.GetIndex() == r.GetIndex()+1+uint64(i) && entry.GetTerm() >= term)
			term = entry.GetTerm()
		}
		d.require(term <= r.GetTerm())
	case pb.MsgAppResp, pb.MsgHeartbeat, pb.MsgHeartbeatResp, pb.MsgVote, pb.MsgVoteResp, pb.MsgPreVote, pb.MsgPreVoteResp:
		d.require(len(r.GetEntries()) == 0)
	default:
		d.require(false)
	}
	return r
}
