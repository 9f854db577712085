// Package message moves envelopes and blocks between gRPC and the ledger
// without decoding, and so copying, their bulk.
package message

import (
	"errors"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain"
)

// Envelope is a view into a marshalled envelope.
type Envelope struct {
	// Raw is the envelope as proto.Marshal writes it.
	Raw                      []byte
	Payload, Signature, Data []byte
	Header                   *common.ChannelHeader
	signatureHeader          []byte
}

// Receive returns the next message of a stream. It applies the size limit
// itself, so that the refusal names the setting.
func Receive(stream grpc.ServerStream, maxBytes int) ([]byte, error) {
	var raw Raw
	if err := stream.RecvMsg(&raw); err != nil {
		return nil, err
	}
	if size := len(raw.Parts[0]); size > maxBytes {
		return nil, status.Errorf(codes.ResourceExhausted, "the message has %d bytes and this orderer takes %d; send less, or raise General.MaxRecvMsgSize", size, maxBytes)
	}
	return raw.Parts[0], nil
}

// ParseEnvelope reads an envelope down to its channel header.
func ParseEnvelope(raw []byte) (Envelope, error) {
	e := Envelope{Raw: raw, Header: &common.ChannelHeader{}}
	if !readPair(raw, &e.Payload, &e.Signature) {
		return e, errors.New("the message is not a marshalled Envelope")
	}
	if !isCanonical(raw, e.Payload, e.Signature) {
		var decoded common.Envelope
		err := proto.Unmarshal(raw, &decoded)
		if err == nil {
			e.Raw, err = proto.Marshal(&decoded)
		}
		if err != nil {
			return e, errors.New("the message is not a marshalled Envelope")
		}
	}
	var channelHeader []byte
	hasHeader, headerOK := false, true
	payloadOK := visit(e.Payload, func(number protowire.Number, value []byte) {
		switch number {
		case 1:
			hasHeader, headerOK = true, headerOK && readPair(value, &channelHeader, &e.signatureHeader)
		case 2:
			e.Data = value
		}
	})
	switch {
	case len(e.Payload) == 0:
		return e, errors.New("the envelope has no payload")
	case !payloadOK || !headerOK:
		return e, errors.New("the envelope's payload is not a marshalled Payload")
	case !hasHeader:
		return e, errors.New("the payload has no header")
	case proto.Unmarshal(channelHeader, e.Header) != nil:
		return e, errors.New("the channel header is not a marshalled ChannelHeader")
	}
	return e, nil
}

// Creator returns the identity that the envelope claims.
func (e *Envelope) Creator() ([]byte, error) {
	var creator, nonce []byte
	if !readPair(e.signatureHeader, &creator, &nonce) {
		return nil, errors.New("the signature header is not a marshalled SignatureHeader")
	}
	return creator, nil
}

// isCanonical tells whether raw is the payload and then the signature, and no more.
func isCanonical(raw, payload, signature []byte) bool {
	const payloadTag = 1<<3 | byte(protowire.BytesType)
	return len(payload) > 0 && len(signature) > 0 && raw[0] == payloadTag &&
		len(raw) == 2+protowire.SizeBytes(len(payload))+protowire.SizeBytes(len(signature))
}

// BlockResponse wraps a marshalled block in a DeliverResponse, and returns its size too.
func BlockResponse(block []byte) (response *Raw, size int) {
	prefix := protowire.AppendVarint(protowire.AppendTag(nil, 2, protowire.BytesType), uint64(len(block)))
	return &Raw{Parts: [][]byte{prefix, block}}, len(prefix) + len(block)
}

// WithoutData returns a marshalled block's header and metadata, or all of a config block.
func WithoutData(block []byte) ([]byte, error) {
	var stripped []byte
	var data common.BlockData
	dataOK := true
	blockOK := visit(block, func(number protowire.Number, value []byte) {
		if number != 2 {
			stripped = protowire.AppendBytes(protowire.AppendTag(stripped, number, protowire.BytesType), value)
			return
		}
		dataOK = dataOK && visit(value, func(_ protowire.Number, envelope []byte) { data.Data = append(data.Data, envelope) })
	})
	switch {
	case !blockOK || !dataOK:
		return nil, errors.New("the stored bytes are not a marshalled Block")
	case chain.IsConfigBlock(&common.Block{Data: &data}):
		return block, nil
	}
	return stripped, nil
}

// readPair reads the byte fields 1 and 2. As in protobuf, the last of each wins.
func readPair(message []byte, first, second *[]byte) bool {
	return visit(message, func(number protowire.Number, value []byte) {
		switch number {
		case 1:
			*first = value
		case 2:
			*second = value
		}
	})
}

// visit calls field for each length-delimited field, and tells whether the message is well formed.
func visit(message []byte, field func(protowire.Number, []byte)) bool {
	for len(message) > 0 {
		number, kind, size := protowire.ConsumeField(message)
		if size < 0 || number > protowire.MaxValidNumber {
			return false
		}
		if kind == protowire.BytesType {
			_, _, tagSize := protowire.ConsumeTag(message)
			value, _ := protowire.ConsumeBytes(message[tagSize:])
			field(number, value)
		}
		message = message[size:]
	}
	return true
}
