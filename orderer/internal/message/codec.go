package message

import (
	"google.golang.org/grpc/encoding"
	protocodec "google.golang.org/grpc/encoding/proto"
	"google.golang.org/grpc/mem"
)

// Raw is a marshalled message that gRPC sends and receives as it is.
type Raw struct {
	// Parts are sent one after the other, and must not change afterwards. A
	// received message has one part.
	Parts [][]byte
}

// codec is gRPC's protobuf codec, except for Raw.
type codec struct{ encoding.CodecV2 }

// A codec forced on the server would also displace that of a consenter which
// shares the listener, so this one is registered under the standard name.
func init() { encoding.RegisterCodecV2(codec{encoding.GetCodecV2(protocodec.Name)}) }

func (c codec) Marshal(v any) (mem.BufferSlice, error) {
	raw, ok := v.(*Raw)
	if !ok {
		return c.CodecV2.Marshal(v)
	}
	buffers := make(mem.BufferSlice, len(raw.Parts))
	for i, part := range raw.Parts {
		buffers[i] = mem.SliceBuffer(part)
	}
	return buffers, nil
}

func (c codec) Unmarshal(data mem.BufferSlice, v any) error {
	raw, ok := v.(*Raw)
	if !ok {
		return c.CodecV2.Unmarshal(data, v)
	}
	raw.Parts = [][]byte{data.Materialize()}
	return nil
}
