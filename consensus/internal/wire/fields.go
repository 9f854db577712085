package wire

import (
	"fmt"

	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
)

// MaxFields is above the fields of any head, certificate or value of the largest topology.
const MaxFields = 1 << 17

// Unmarshal decodes what came from the network, if it has at most so many fields at any depth.
// It counts them first, since a long list of empty ones would take far more memory than its bytes.
func Unmarshal(data []byte, into proto.Message, fields int) error {
	const leastFieldBytes = 2
	if len(data) > fields*leastFieldBytes && spendFields(data, into.ProtoReflect().Descriptor(), fields) < 0 {
		return fmt.Errorf("it is malformed or has more than %d fields", fields)
	}
	return proto.UnmarshalOptions{DiscardUnknown: true}.Unmarshal(data, into)
}

// spendFields takes one from budget for each field at any depth, and returns the
// rest; or a negative number if it runs out or data is malformed.
func spendFields(data []byte, message protoreflect.MessageDescriptor, budget int) int {
	for len(data) > 0 && budget >= 0 {
		number, kind, length := protowire.ConsumeField(data)
		if length < 0 {
			return -1
		}
		budget--
		if field := message.Fields().ByNumber(number); kind == protowire.BytesType && field != nil && field.Message() != nil {
			_, _, tagLength := protowire.ConsumeTag(data)
			inner, _ := protowire.ConsumeBytes(data[tagLength:])
			budget = spendFields(inner, field.Message(), budget)
		}
		data = data[length:]
	}
	return budget
}
