package transport

import (
	"fmt"

	"google.golang.org/grpc/encoding"
	"google.golang.org/grpc/mem"
)

// codecName is the content subtype of the transport's streams.
const codecName = "rcanopus-frame"

// frame is a gRPC message that is sent and received without a copy. Its receiver frees it.
type frame struct{ mem.BufferSlice }

type frameCodec struct{}

func init() { encoding.RegisterCodecV2(frameCodec{}) }

func (frameCodec) Name() string { return codecName }

func (frameCodec) Marshal(message any) (mem.BufferSlice, error) {
	f, err := asFrame(message)
	if err != nil {
		return nil, err
	}
	return f.BufferSlice, nil
}

func (frameCodec) Unmarshal(data mem.BufferSlice, message any) error {
	f, err := asFrame(message)
	if err == nil {
		data.Ref()
		f.BufferSlice = data
	}
	return err
}

// asFrame fails when a client names this codec in a call to another service.
func asFrame(message any) (*frame, error) {
	if f, ok := message.(*frame); ok {
		return f, nil
	}
	return nil, fmt.Errorf("content subtype %s is for the streams between orderers; use proto", codecName)
}
