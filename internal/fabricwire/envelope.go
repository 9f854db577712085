// Package fabricwire reads Fabric's envelopes without copying them, and encodes block headers.
//
// It must accept and find exactly what proto.Unmarshal does, or a peer would read
// another transaction than the one that was checked: the last of a repeated field
// wins, repeated messages merge, and a field of the wrong wire type is an unknown one.
package fabricwire

import (
	"errors"
	"fmt"
	"unicode/utf8"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
)

var (
	errNotCanonical = errors.New("the envelope holds more than its payload and signature, each once and in that order; marshal it again without unknown fields")
	errNoPayload    = errors.New("the envelope has no payload")
	errBadPayload   = errors.New("the envelope's payload is not a marshalled Payload")
	errNoHeader     = errors.New("the payload has no header")
	errBadHeader    = errors.New("the channel header is not a marshalled ChannelHeader")
	errBadSigner    = errors.New("the signature header is not a marshalled SignatureHeader")
)

// SplitEnvelope accepts only what proto.Marshal makes of a payload and a
// signature. A peer stalls at a block with an envelope that changes when encoded
// again; and unknown fields would be neither signed nor counted in the size.
func SplitEnvelope(raw []byte) (payload, signature []byte, err error) {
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

// PayloadHeaders returns the marshalled headers of a payload, or nothing if it is malformed.
func PayloadHeaders(raw []byte) (channelHeader, signatureHeader []byte) {
	if header, _, _, ok := splitPayload(raw); ok {
		return header.first, header.second
	}
	return nil, nil
}

func splitPayload(raw []byte) (header pair, data []byte, hasHeader, ok bool) {
	f := fields{rest: raw}
	for f.next() {
		switch {
		case f.isBytes(1):
			hasHeader, f.failed = true, !header.merge(f.bytes)
		case f.isBytes(2):
			data = f.bytes
		}
	}
	return header, data, hasHeader, !f.failed
}

// Payload is a view into a marshalled one.
type Payload struct {
	Raw, Data                      []byte
	ChannelHeader, SignatureHeader []byte
	Type                           common.HeaderType
	ChannelID                      []byte
	Epoch                          uint64
}

// ParsePayload reads a payload down to its channel header.
func ParsePayload(raw []byte) (Payload, error) {
	header, data, hasHeader, ok := splitPayload(raw)
	p := Payload{Raw: raw, Data: data, ChannelHeader: header.first, SignatureHeader: header.second}
	switch {
	case len(raw) == 0:
		return p, errNoPayload
	case !ok:
		return p, errBadPayload
	case !hasHeader:
		return p, errNoHeader
	case !p.readChannelHeader(header.first):
		return p, errBadHeader
	}
	return p, nil
}

func (p *Payload) readChannelHeader(raw []byte) bool {
	f := fields{rest: raw}
	for f.next() {
		switch {
		case f.isVarint(1):
			p.Type = common.HeaderType(f.varint)
		case f.isBytes(3): // the timestamp, which need only be well formed
			f.failed = !new(pair).merge(f.bytes)
		case f.isBytes(4):
			p.ChannelID, f.failed = f.bytes, !utf8.Valid(f.bytes)
		case f.isBytes(5): // the transaction ID
			f.failed = !utf8.Valid(f.bytes)
		case f.isVarint(6):
			p.Epoch = f.varint
		}
	}
	return !f.failed
}

// ParseSignatureHeader reads a marshalled SignatureHeader.
func ParseSignatureHeader(raw []byte) (creator, nonce []byte, err error) {
	creator, nonce, ok := ReadPair(raw)
	if !ok {
		return nil, nil, errBadSigner
	}
	return creator, nonce, nil
}

// Decode unmarshals the data of a payload that must have the given header type.
func (p *Payload) Decode(headerType common.HeaderType, into proto.Message) error {
	if p.Type != headerType {
		return fmt.Errorf("the header type is %s, not %s", p.Type, headerType)
	}
	if proto.Unmarshal(p.Data, into) != nil {
		return fmt.Errorf("the payload's data is not a marshalled %s", proto.MessageName(into))
	}
	return nil
}
