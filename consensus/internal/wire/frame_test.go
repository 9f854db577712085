package wire

import (
	"bytes"
	"encoding/binary"
	"math"
	"slices"
	"testing"

	"google.golang.org/protobuf/proto"
	"pgregory.net/rapid"

	"github.com/rcanopus/rcanopus/internal/msptest"
)

func status(head []byte) *Message {
	return &Message{Kind: &Message_Status{Status: &Status{Cycle: 7, Head: head, Lanes: []*Cursor{{Superleaf: 1, Birth: 2, Sequence: 3}}}}}
}

func TestOpenReturnsTheHeadAndTheTailUncopied(t *testing.T) {
	frame := Frame(status(nil), []byte("tail"))
	var message Message
	tail, err := Open(frame, &message)
	if err != nil || !proto.Equal(&message, status(nil)) || string(tail) != "tail" {
		t.Fatalf("got %v, %q, %v", &message, tail, err)
	}
	if &tail[0] != &frame[len(Head(&message))] {
		t.Fatal("the tail is a copy")
	}
}

func TestOpenRefuses(t *testing.T) {
	whole := Head(status(nil))
	for size := range whole {
		_, err := Open(whole[:size], &Message{})
		msptest.WantError(t, err, "past the end")
	}
	for want, frame := range map[string][]byte{
		"has version 2 and this orderer reads version 1": append([]byte{2}, whole[1:]...),
		"past the end":        binary.AppendUvarint([]byte{Version}, math.MaxUint64),
		"the limit is":        Head(status(make([]byte, maxHeadBytes))),
		"invalid wire-format": {Version, 1, 0xff},
	} {
		_, err := Open(frame, &Message{})
		msptest.WantError(t, err, want)
	}
}

// What a node keeps or passes on must not carry a stranger's padding.
func TestOpenDropsUnknownFields(t *testing.T) {
	padded := status(nil)
	padded.GetStatus().ProtoReflect().SetUnknown([]byte{0xf8, 0x07, 1})
	var message Message
	if _, err := Open(Head(padded), &message); err != nil || !proto.Equal(&message, status(nil)) {
		t.Fatalf("got %v, %v", &message, err)
	}
}

func TestSplitUndoesJoinUpToItsLimit(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		parts := rapid.SliceOfN(rapid.SliceOfN(rapid.Byte(), 0, 200), 1, 8).Draw(t, "parts")
		joined := Join(parts)
		split, err := Split(joined, len(parts))
		if err != nil || !slices.EqualFunc(split, parts, bytes.Equal) {
			t.Fatalf("got %v, %v", split, err)
		}
		if _ = append(split[0], 0xff); !bytes.Equal(joined, Join(parts)) {
			t.Fatal("appending to one part changed the next")
		}
		if _, err := Split(joined, len(parts)-1); err == nil {
			t.Fatal("one part too many was accepted")
		}
	})
}

func TestStatementsDifferInPurposeChannelOrContent(t *testing.T) {
	seen := map[string]bool{}
	for _, s := range [][3]string{{"ab", "c", "d"}, {"a", "bc", "d"}, {"a", "b", "cd"}, {"a", "bcd", ""}, {"ab", "c", "e"}} {
		statement := string(Statement(s[0], s[1], []byte(s[2])))
		if seen[statement] {
			t.Fatalf("%q gives the bytes of another statement", s)
		}
		seen[statement] = true
	}
}

func FuzzOpen(f *testing.F) {
	f.Add(Frame(status([]byte("head")), nil))
	f.Add(Frame(&Message{Kind: &Message_Fetch{Fetch: &Fetch{RecordsAfter: []*RecordRef{{Epoch: 1}}, Headers: []*Header{{Root: make([]byte, 32)}}}}}, nil))
	f.Add(Frame(&Message{Kind: &Message_Blocks{Blocks: &Blocks{Checkpoint: &SignedCheckpoint{Signatures: []*Signature{{Node: 1}}}}}}, []byte("tail")))
	f.Fuzz(func(t *testing.T, frame []byte) {
		var message, again Message
		tail, err := Open(frame, &message)
		if err != nil {
			return
		}
		tailAgain, err := Open(Frame(&message, tail), &again)
		if err != nil || !proto.Equal(&message, &again) || !bytes.Equal(tail, tailAgain) || !bytes.HasSuffix(frame, tail) {
			t.Fatalf("%v with %q came back as %v with %q: %v", &message, tail, &again, tailAgain, err)
		}
	})
}

func FuzzSplit(f *testing.F) {
	f.Add(Join([][]byte{[]byte("a"), nil, make([]byte, 130)}), uint8(3))
	f.Add(binary.AppendUvarint(nil, math.MaxUint64), uint8(1))
	f.Add([]byte{0x81, 0, 'a'}, uint8(1))
	f.Fuzz(func(t *testing.T, joined []byte, most uint8) {
		parts, err := Split(joined, int(most))
		if err != nil {
			return
		}
		again, err := Split(Join(parts), int(most))
		if err != nil || len(parts) > int(most) || len(Join(parts)) > len(joined) || !slices.EqualFunc(parts, again, bytes.Equal) {
			t.Fatalf("%q came back as %q: %v", parts, again, err)
		}
	})
}
