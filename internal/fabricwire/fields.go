package fabricwire

import "google.golang.org/protobuf/encoding/protowire"

// fields steps through a marshalled message.
type fields struct {
	rest   []byte
	failed bool

	number   protowire.Number
	wireType protowire.Type
	bytes    []byte
	varint   uint64
}

// next moves to the next field. It returns false at the end, or with failed set.
func (f *fields) next() bool {
	if len(f.rest) == 0 || f.failed {
		return false
	}
	number, wireType, size := protowire.ConsumeTag(f.rest)
	if f.failed = size < 0 || number > protowire.MaxValidNumber; f.failed {
		return false
	}
	f.number, f.wireType, f.rest = number, wireType, f.rest[size:]
	switch wireType {
	case protowire.BytesType:
		f.bytes, size = protowire.ConsumeBytes(f.rest)
	case protowire.VarintType:
		f.varint, size = protowire.ConsumeVarint(f.rest)
	default:
		size = protowire.ConsumeFieldValue(number, wireType, f.rest)
	}
	if f.failed = size < 0; f.failed {
		return false
	}
	f.rest = f.rest[size:]
	return true
}

func (f *fields) isBytes(number protowire.Number) bool {
	return f.number == number && f.wireType == protowire.BytesType
}

func (f *fields) isVarint(number protowire.Number) bool {
	return f.number == number && f.wireType == protowire.VarintType
}

// pair is a message whose fields 1 and 2 are bytes: an Envelope, Header,
// SignatureHeader or TransactionAction.
type pair struct{ first, second []byte }

// merge reads raw on top of p, and tells whether it is well formed.
func (p *pair) merge(raw []byte) bool {
	f := fields{rest: raw}
	for f.next() {
		switch {
		case f.isBytes(1):
			p.first = f.bytes
		case f.isBytes(2):
			p.second = f.bytes
		}
	}
	return !f.failed
}

// ReadPair returns the byte fields 1 and 2 of a message, such as an Envelope or a
// SignatureHeader. It returns nothing of one that is malformed.
func ReadPair(raw []byte) (first, second []byte, ok bool) {
	var p pair
	if !p.merge(raw) {
		return nil, nil, false
	}
	return p.first, p.second, true
}

// Visit calls field for each length-delimited field, and tells whether the message is well formed.
func Visit(raw []byte, field func(protowire.Number, []byte)) bool {
	f := fields{rest: raw}
	for f.next() {
		if f.wireType == protowire.BytesType {
			field(f.number, f.bytes)
		}
	}
	return !f.failed
}
