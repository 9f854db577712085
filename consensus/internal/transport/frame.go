package transport

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
)

// The frames of a stream, joined, are its messages, each after its length in 4
// big-endian bytes. A message may span frames, but a length may not. An empty
// frame is a ping.
const (
	frameBytes  = 256 << 10
	lengthBytes = 4
	// firstBufferBytes is how much memory a length alone can claim.
	firstBufferBytes = 4 << 20
)

// outgoing is a queued message.
type outgoing struct {
	parts [][]byte
	size  int
}

// framer cuts messages into frames.
type framer struct {
	// next returns the next message, if one is waiting.
	next func() (outgoing, bool)
	// part and later are what is left of the current message.
	part  []byte
	later [][]byte
}

// fill appends as much as is waiting and fits to an empty frame.
func (f *framer) fill(frame []byte) []byte {
	for len(frame) < frameBytes {
		switch {
		case len(f.part) > 0:
			n := min(len(f.part), frameBytes-len(frame))
			frame, f.part = append(frame, f.part[:n]...), f.part[n:]
		case len(f.later) > 0:
			f.part, f.later = f.later[0], f.later[1:]
		case len(frame)+lengthBytes > frameBytes:
			return frame
		default:
			message, ok := f.next()
			f.part, f.later = nil, message.parts
			if !ok {
				return frame
			}
			frame = binary.BigEndian.AppendUint32(frame, uint32(message.size))
		}
	}
	return frame
}

// assembler joins frames into messages.
type assembler struct {
	message []byte
	missing int
}

// add takes over a frame, and delivers the messages that end in it.
func (a *assembler) add(frame []byte, deliver func([]byte)) error {
	if len(frame) > frameBytes {
		return fmt.Errorf("a frame has %d bytes, and may have %d", len(frame), frameBytes)
	}
	for rest := frame; len(rest) > 0; {
		if a.missing == 0 {
			if len(rest) < lengthBytes {
				return errors.New("a frame ends inside a message's length")
			}
			size := binary.BigEndian.Uint32(rest)
			if size > MaxMessageBytes {
				return fmt.Errorf("a message has %d bytes, and may have %d", size, MaxMessageBytes)
			}
			a.missing, rest = int(size), rest[lengthBytes:]
			// A message that is most of its frame can keep it alive at little cost.
			if a.missing <= len(rest) && a.missing > len(frame)/2 {
				deliver(slices.Clip(rest[:size]))
				a.missing, rest = 0, rest[size:]
				continue
			}
			a.message = make([]byte, 0, min(a.missing, firstBufferBytes))
		}
		n := min(a.missing, len(rest))
		if held := len(a.message); held+n > cap(a.message) {
			a.message = append(make([]byte, 0, min(held+a.missing, 4*cap(a.message))), a.message...)
		}
		a.message, a.missing, rest = append(a.message, rest[:n]...), a.missing-n, rest[n:]
		if a.missing == 0 {
			deliver(a.message)
			a.message = nil
		}
	}
	return nil
}
