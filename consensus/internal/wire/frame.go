// Package wire defines what the consenter sends and stores.
//
// A frame is a version byte, the length of a protobuf head as a uvarint, that
// head, and a tail of raw bytes. Payloads ride in the tail, so decoding never
// copies them.
package wire

import (
	"encoding/binary"
	"errors"
	"fmt"

	"google.golang.org/protobuf/proto"
)

// Version is that of frames, values and checkpoints.
const Version = 1

// maxHeadBytes bounds what a sender can make a node decode. It fits the quorum certificate of the largest topology.
const maxHeadBytes = 1 << 20

// MaxSignatureBytes is above any signature, with its length. It stops a sender from padding what it passes on.
const MaxSignatureBytes = 256

var errTruncated = errors.New("a length runs past the end of the data")

// Marshal encodes a message the same way on every node.
func Marshal(message proto.Message) []byte {
	encoded, err := proto.MarshalOptions{Deterministic: true}.Marshal(message)
	if err != nil {
		panic(fmt.Sprintf("cannot encode our own %T: %v", message, err))
	}
	return encoded
}

// Head returns the start of a frame, to be followed by its tail.
func Head(message proto.Message) []byte {
	return AppendPart([]byte{Version}, Marshal(message))
}

// Frame returns a whole frame.
func Frame(message proto.Message, tail []byte) []byte {
	head := Head(message)
	return append(append(make([]byte, 0, len(head)+len(tail)), head...), tail...)
}

// Open decodes a frame's head into message and returns its tail, which shares memory with frame.
func Open(frame []byte, message proto.Message) (tail []byte, err error) {
	if len(frame) == 0 {
		return nil, errTruncated
	}
	if err := CheckVersion("frame", uint32(frame[0])); err != nil {
		return nil, err
	}
	head, tail, err := CutPart(frame[1:])
	if err != nil {
		return nil, err
	}
	if len(head) > maxHeadBytes {
		return nil, fmt.Errorf("a frame's head has %d bytes; the limit is %d", len(head), maxHeadBytes)
	}
	return tail, Unmarshal(head, message, MaxFields)
}

// CheckVersion refuses a format that this program does not read.
func CheckVersion(format string, version uint32) error {
	if version != Version {
		return fmt.Errorf("a %s has version %d and this orderer reads version %d; run the same release on all nodes", format, version, Version)
	}
	return nil
}

// AppendPart appends part behind its length.
func AppendPart(to, part []byte) []byte {
	return append(binary.AppendUvarint(to, uint64(len(part))), part...)
}

// Join encodes a list of parts.
func Join(parts [][]byte) []byte {
	size := 0
	for _, part := range parts {
		size += binary.MaxVarintLen32 + len(part)
	}
	joined := make([]byte, 0, size)
	for _, part := range parts {
		joined = AppendPart(joined, part)
	}
	return joined
}

// CutPart splits off the first part.
func CutPart(joined []byte) (part, rest []byte, err error) {
	size, width := binary.Uvarint(joined)
	if width <= 0 || size > uint64(len(joined)-width) {
		return nil, nil, errTruncated
	}
	end := width + int(size)
	return joined[width:end:end], joined[end:], nil
}

// Split undoes Join without copying, and refuses more than most parts.
func Split(joined []byte, most int) ([][]byte, error) {
	var parts [][]byte
	for len(joined) > 0 {
		if len(parts) == most {
			return nil, fmt.Errorf("a list has more than %d parts", most)
		}
		part, rest, err := CutPart(joined)
		if err != nil {
			return nil, err
		}
		parts, joined = append(parts, part), rest
	}
	return parts, nil
}

// Statement returns the bytes that a node signs for one purpose on one channel, which domain names.
func Statement(purpose, domain string, content []byte) []byte {
	return Join([][]byte{[]byte("rcanopus/v1/" + purpose), []byte(domain), content})
}

// IDs converts a list of one kind of ID to another.
func IDs[To, From ~uint32](from []From) []To {
	var to []To
	for _, id := range from {
		to = append(to, To(id))
	}
	return to
}
