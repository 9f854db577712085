package transport

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"google.golang.org/grpc/mem"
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

// fill returns as much as is waiting and fits in a frame. It shares the messages' bytes.
func (f *framer) fill() (pieces mem.BufferSlice, size int) {
	for size < frameBytes {
		switch {
		case len(f.part) > 0:
			n := min(len(f.part), frameBytes-size)
			pieces, size, f.part = append(pieces, mem.SliceBuffer(f.part[:n])), size+n, f.part[n:]
		case len(f.later) > 0:
			f.part, f.later = f.later[0], f.later[1:]
		case size+lengthBytes > frameBytes:
			return pieces, size
		default:
			message, ok := f.next()
			f.part, f.later = nil, message.parts
			if !ok {
				return pieces, size
			}
			f.part = binary.BigEndian.AppendUint32(nil, uint32(message.size))
		}
	}
	return pieces, size
}

// assembler joins frames into messages.
type assembler struct {
	message []byte
	missing int
}

// add copies a frame's bytes into their messages, and delivers those that end in it.
func (a *assembler) add(pieces mem.BufferSlice, deliver func([]byte)) error {
	rest := pieces.Reader()
	defer rest.Close()
	if rest.Remaining() > frameBytes {
		return fmt.Errorf("a frame has %d bytes, and may have %d", rest.Remaining(), frameBytes)
	}
	for rest.Remaining() > 0 {
		if a.missing == 0 {
			var length [lengthBytes]byte
			if _, err := io.ReadFull(rest, length[:]); err != nil {
				return errors.New("a frame ends inside a message's length")
			}
			size := binary.BigEndian.Uint32(length[:])
			if size > MaxMessageBytes {
				return fmt.Errorf("a message has %d bytes, and may have %d", size, MaxMessageBytes)
			}
			a.missing, a.message = int(size), make([]byte, 0, min(size, firstBufferBytes))
		}
		held, n := len(a.message), min(a.missing, rest.Remaining())
		if held+n > cap(a.message) {
			a.message = append(make([]byte, 0, min(held+a.missing, 4*cap(a.message))), a.message...)
		}
		a.message, a.missing = a.message[:held+n], a.missing-n
		if _, err := io.ReadFull(rest, a.message[held:]); err != nil {
			return err
		}
		if a.missing == 0 {
			deliver(a.message)
			a.message = nil
		}
	}
	return nil
}
