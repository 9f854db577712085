package channelconfig

import (
	"errors"
	"fmt"
	"unicode/utf8"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
)

// This file reads envelopes without copying them. It must accept and find
// exactly what proto.Unmarshal does, or a peer would read another transaction
// than the one that was checked: the last of a repeated field wins, repeated
// messages merge, and a field of the wrong wire type is an unknown one.

var (
	errNotCanonical = errors.New("the envelope holds more than its payload and signature, each once and in that order; marshal it again without unknown fields")
	errNoPayload    = errors.New("the envelope has no payload")
	errBadPayload   = errors.New("the envelope's payload is not a marshalled Payload")
	errNoHeader     = errors.New("the payload has no header")
	errBadHeader    = errors.New("the channel header is not a marshalled ChannelHeader")
	errBadSigner    = errors.New("the signature header is not a marshalled SignatureHeader")
)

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

// splitEnvelope accepts only what proto.Marshal makes of a payload and a
// signature. A peer stalls at a block with an envelope that changes when encoded
// again; and unknown fields would be neither signed nor counted in the size.
func splitEnvelope(raw []byte) (payload, signature []byte, err error) {
	payload, raw = cutCanonical(raw, 1)
	signature, raw = cutCanonical(raw, 2)
	if len(raw) > 0 {
		return nil, nil, errNotCanonical
	}
	return payload, signature, nil
}

// cutCanonical takes a bytes field off the front of raw, if it stands there in its shortest form.
func cutCanonical(raw []byte, number protowire.Number) (value, rest []byte) {
	if len(raw) == 0 || uint64(raw[0]) != protowire.EncodeTag(number, protowire.BytesType) {
		return nil, raw
	}
	value, size := protowire.ConsumeBytes(raw[1:])
	if len(value) == 0 || size != protowire.SizeBytes(len(value)) {
		return nil, raw
	}
	return value, raw[1+size:]
}

// payload is a view into a marshalled Payload.
type payload struct {
	raw, data       []byte
	signatureHeader []byte
	headerType      common.HeaderType
	channelID       []byte
	epoch           uint64
}

func parsePayload(raw []byte) (payload, error) {
	var (
		p         = payload{raw: raw}
		header    pair
		hasHeader bool
	)
	f := fields{rest: raw}
	for f.next() {
		switch {
		case f.isBytes(1):
			hasHeader, f.failed = true, !header.merge(f.bytes)
		case f.isBytes(2):
			p.data = f.bytes
		}
	}
	p.signatureHeader = header.second
	switch {
	case len(raw) == 0:
		return p, errNoPayload
	case f.failed:
		return p, errBadPayload
	case !hasHeader:
		return p, errNoHeader
	case !p.readChannelHeader(header.first):
		return p, errBadHeader
	}
	return p, nil
}

func (p *payload) readChannelHeader(raw []byte) bool {
	f := fields{rest: raw}
	for f.next() {
		switch {
		case f.isVarint(1):
			p.headerType = common.HeaderType(f.varint)
		case f.isBytes(3): // the timestamp, which need only be well formed
			f.failed = !new(pair).merge(f.bytes)
		case f.isBytes(4):
			p.channelID, f.failed = f.bytes, !utf8.Valid(f.bytes)
		case f.isBytes(5): // the transaction ID
			f.failed = !utf8.Valid(f.bytes)
		case f.isVarint(6):
			p.epoch = f.varint
		}
	}
	return !f.failed
}

func parseSignatureHeader(raw []byte) (creator, nonce []byte, err error) {
	var header pair
	if !header.merge(raw) {
		return nil, nil, errBadSigner
	}
	return header.first, header.second, nil
}

// decode unmarshals the data of a payload that must have the given header type.
func (p *payload) decode(headerType common.HeaderType, into proto.Message) error {
	if p.headerType != headerType {
		return fmt.Errorf("the header type is %s, not %s", p.headerType, headerType)
	}
	if proto.Unmarshal(p.data, into) != nil {
		return fmt.Errorf("the payload's data is not a marshalled %s", proto.MessageName(into))
	}
	return nil
}

// lacksEndorsedAction finds the endorser transaction that a stock peer follows
// up to a missing ChaincodeEndorsedAction, and crashes on. Any other malformed
// one the peer merely marks invalid, so that is left to it.
func lacksEndorsedAction(data []byte) bool {
	var action pair
	actions := 0
	transaction := fields{rest: data}
	for transaction.next() {
		if transaction.isBytes(1) {
			if actions++; actions > 1 || !action.merge(transaction.bytes) {
				return false
			}
		}
	}
	creator, nonce, err := parseSignatureHeader(action.first)
	if transaction.failed || err != nil || len(creator) == 0 || len(nonce) == 0 {
		return false
	}
	actionPayload := fields{rest: action.second}
	for actionPayload.next() {
		if actionPayload.isBytes(2) {
			return false
		}
	}
	return !actionPayload.failed
}

// Endorsed tells whether a marshalled envelope's data is a transaction whose
// first action has an endorsed action, and whether its type says that it is one.
func Endorsed(envelope []byte) (inShape, inType bool) {
	var parts, action pair
	if !parts.merge(envelope) {
		return false, false
	}
	p, err := parsePayload(parts.first)
	inType = err == nil && p.headerType == common.HeaderType_ENDORSER_TRANSACTION
	transaction := fields{rest: p.data}
	for transaction.next() && !transaction.isBytes(1) {
		transaction.bytes = nil
	}
	if err != nil || transaction.failed || !action.merge(transaction.bytes) {
		return false, inType
	}
	for actionPayload := (fields{rest: action.second}); !inShape && actionPayload.next(); {
		inShape = actionPayload.isBytes(2)
	}
	return inShape, inType
}
