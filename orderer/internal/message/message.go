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
	"github.com/rcanopus/rcanopus/internal/fabricwire"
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
	var err error
	if e.Payload, e.Signature, err = fabricwire.SplitEnvelope(raw); err != nil {
		var decoded common.Envelope
		if err = proto.Unmarshal(raw, &decoded); err == nil {
			e.Raw, err = proto.Marshal(&decoded)
		}
		if err != nil {
			return e, errors.New("the message is not a marshalled Envelope")
		}
		e.Payload, e.Signature, _ = fabricwire.ReadPair(e.Raw)
	}
	payload, err := fabricwire.ParsePayload(e.Payload)
	if err != nil {
		return e, err
	}
	e.Data, e.signatureHeader = payload.Data, payload.SignatureHeader
	return e, proto.Unmarshal(payload.ChannelHeader, e.Header)
}

// Creator returns the identity that the envelope claims.
func (e *Envelope) Creator() ([]byte, error) {
	creator, _, err := fabricwire.ParseSignatureHeader(e.signatureHeader)
	return creator, err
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
	blockOK := fabricwire.Visit(block, func(number protowire.Number, value []byte) {
		if number != 2 {
			stripped = protowire.AppendBytes(protowire.AppendTag(stripped, number, protowire.BytesType), value)
			return
		}
		dataOK = dataOK && fabricwire.Visit(value, func(_ protowire.Number, envelope []byte) { data.Data = append(data.Data, envelope) })
	})
	switch {
	case !blockOK || !dataOK:
		return nil, errors.New("the stored bytes are not a marshalled Block")
	case chain.IsConfigBlock(&common.Block{Data: &data}):
		return block, nil
	}
	return stripped, nil
}
