package superleaf

import (
	"encoding/binary"
	"errors"

	pb "go.etcd.io/raft/v3/raftpb"
	"google.golang.org/protobuf/proto"
)

const (
	// inlineBytes is the size from which the encoder refers to bytes and does not copy them.
	inlineBytes = 512
	// maxListedIDs bounds a list of Raft IDs.
	maxListedIDs = 64
	// maxNumber bounds terms and indexes, so that Raft's sums cannot overflow.
	maxNumber = 1 << 62
)

var errMalformed = errors.New("its content is malformed")

// encoder builds a message or a record as parts, so that payloads are not copied.
type encoder struct {
	parts [][]byte
	open  []byte
}

func (e *encoder) uints(values ...uint64) {
	for _, value := range values {
		e.open = binary.AppendUvarint(e.open, value)
	}
}

func (e *encoder) bools(values ...bool) {
	for _, value := range values {
		if value {
			e.uints(1)
		} else {
			e.uints(0)
		}
	}
}

// bytes writes the concatenation of parts, after its length.
func (e *encoder) bytes(parts ...[]byte) {
	e.uints(totalBytes(parts))
	for _, part := range parts {
		if len(part) < inlineBytes {
			e.open = append(e.open, part...)
			continue
		}
		e.parts = append(e.finish(), part)
		e.open = e.open[len(e.open):]
	}
}

func (e *encoder) members(m members) {
	for _, ids := range [][]uint64{m.voters, m.learners, m.outgoing} {
		e.uints(uint64(len(ids)))
		e.uints(ids...)
	}
}

func (e *encoder) position(p position) {
	e.uints(p.index, p.term)
	e.members(p.members)
}

func (e *encoder) entries(entries []*pb.Entry) {
	e.uints(uint64(len(entries)))
	for _, entry := range entries {
		e.uints(entry.GetIndex(), entry.GetTerm(), uint64(entry.GetType()))
		e.bytes(entry.GetData())
	}
}

func (e *encoder) finish() [][]byte {
	if len(e.open) == 0 {
		return e.parts
	}
	return append(e.parts, e.open[:len(e.open):len(e.open)])
}

func totalBytes(parts [][]byte) uint64 {
	var total uint64
	for _, part := range parts {
		total += uint64(len(part))
	}
	return total
}

// decoder reads what encoder wrote. After a fault it returns zeros, and finish reports it.
type decoder struct {
	rest []byte
	bad  bool
}

func (d *decoder) require(ok bool) {
	if !ok {
		d.bad, d.rest = true, nil
	}
}

func (d *decoder) uint() uint64 {
	value, n := binary.Uvarint(d.rest)
	if d.require(n > 0); d.bad {
		return 0
	}
	d.rest = d.rest[n:]
	return value
}

func (d *decoder) upTo(limit uint64) uint64 {
	value := d.uint()
	if d.require(value <= limit); d.bad {
		return 0
	}
	return value
}

func (d *decoder) number() uint64 { return d.upTo(maxNumber) }

func (d *decoder) bool() bool { return d.upTo(1) == 1 }

// bytes returns a slice of the input, or nil for no bytes.
func (d *decoder) bytes() []byte {
	length := d.uint()
	if d.require(length <= uint64(len(d.rest))); d.bad || length == 0 {
		return nil
	}
	data := d.rest[:length:length]
	d.rest = d.rest[length:]
	return data
}

func (d *decoder) ids() []uint64 {
	var ids []uint64
	for range d.upTo(maxListedIDs) {
		ids = append(ids, d.uint())
	}
	return ids
}

func (d *decoder) members() members {
	return members{voters: d.ids(), learners: d.ids(), outgoing: d.ids()}
}

func (d *decoder) position() position {
	return position{index: d.number(), term: d.number(), members: d.members()}
}

func (d *decoder) entries(limit uint64) []*pb.Entry {
	var entries []*pb.Entry
	for count := d.upTo(limit); count > 0 && !d.bad; count-- {
		entry := &pb.Entry{Index: new(d.number()), Term: new(d.number())}
		entry.Type = pb.EntryType(d.upTo(uint64(pb.EntryConfChangeV2))).Enum()
		entry.Data = d.bytes()
		if entry.GetType() != pb.EntryNormal {
			_, err := changeIn(entry)
			d.require(err == nil && entry.GetType() == pb.EntryConfChangeV2)
		}
		entries = append(entries, entry)
	}
	return entries
}

func (d *decoder) finish() error {
	if d.bad || len(d.rest) > 0 {
		return errMalformed
	}
	return nil
}

func changeIn(entry *pb.Entry) (*pb.ConfChangeV2, error) {
	change := &pb.ConfChangeV2{}
	return change, proto.Unmarshal(entry.GetData(), change)
}
