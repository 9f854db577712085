package transport

import (
	"bytes"
	"encoding/binary"
	"slices"
	"testing"

	"google.golang.org/grpc/mem"
	"pgregory.net/rapid"
)

func cutIntoFrames(messages [][]byte) (frames [][]byte) {
	f := framer{next: func() (outgoing, bool) {
		if len(messages) == 0 {
			return outgoing{}, false
		}
		m := messages[0]
		messages = messages[1:]
		return outgoing{[][]byte{m[:len(m)/2], nil, m[len(m)/2:]}, len(m)}, true
	}}
	for pieces, size := f.fill(); size > 0; pieces, size = f.fill() {
		frames = append(frames, pieces.Materialize())
	}
	return frames
}

// inPieces parts a frame inside its first length, as gRPC may.
func inPieces(frame []byte) mem.BufferSlice {
	cut := min(len(frame), lengthBytes/2)
	return mem.BufferSlice{mem.SliceBuffer(frame[:cut]), mem.SliceBuffer(frame[cut:])}
}

func TestFramesRoundTrip(t *testing.T) {
	data := randomBytes(3 * frameBytes)
	size := rapid.OneOf(rapid.IntRange(0, 9), rapid.IntRange(frameBytes-12, frameBytes+4), rapid.IntRange(0, len(data)))
	rapid.Check(t, func(t *rapid.T) {
		var sent, received [][]byte
		for _, n := range rapid.SliceOfN(size, 0, 6).Draw(t, "sizes") {
			sent = append(sent, data[len(data)-n:])
		}
		var a assembler
		for _, frame := range cutIntoFrames(sent) {
			err := a.add(inPieces(frame), func(m []byte) {
				received = append(received, slices.Clone(m))
				clear(m[:cap(m)]) // A handler owns all of it.
			})
			if err != nil {
				t.Fatal(err)
			}
		}
		if !slices.EqualFunc(sent, received, bytes.Equal) {
			t.Fatal("the messages changed on the way")
		}
	})
}

func TestSmallMessagesShareAFrame(t *testing.T) {
	if frames := cutIntoFrames(slices.Repeat([][]byte{make([]byte, 100)}, 1000)); len(frames) != 1 {
		t.Errorf("%d frames, want 1", len(frames))
	}
}

func TestLengthAloneClaimsLittleMemory(t *testing.T) {
	var a assembler
	if err := a.add(inPieces(binary.BigEndian.AppendUint32(nil, MaxMessageBytes)), nil); err != nil || cap(a.message) > firstBufferBytes {
		t.Errorf("got %v and a buffer of %d bytes", err, cap(a.message))
	}
}

func FuzzAssembler(f *testing.F) {
	f.Add([]byte{0, 0, 0, 3, 'a'}, []byte{'b', 'c', 0, 0, 0, 0})
	f.Add([]byte{0xff, 0, 0, 0}, []byte{0})
	f.Fuzz(func(t *testing.T, first, second []byte) {
		var a assembler
		var again []byte
		for _, frame := range [][]byte{first, second} {
			if a.add(inPieces(frame), func(m []byte) { again = append(binary.BigEndian.AppendUint32(again, uint32(len(m))), m...) }) != nil {
				break
			}
		}
		if !bytes.HasPrefix(slices.Concat(first, second), again) {
			t.Fatalf("delivered %x, which was not sent", again)
		}
	})
}
