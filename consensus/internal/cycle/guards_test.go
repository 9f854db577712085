package cycle

import (
	"bytes"
	"testing"

	"github.com/rcanopus/rcanopus/chain"
)

func TestNoBlockOfAClosedLaneIsAhead(t *testing.T) {
	var cursors Cursors
	for birth := range uint64(MaxLanes + 1) {
		cursors.Advance(Header{Lane: Lane{1, birth + 1}, Sequence: 1})
	}
	equal(t, "the closed lane", cursors.Ahead(Header{Lane: Lane{1, 1}, Sequence: 2}), false)
	equal(t, "the oldest open lane", cursors.Ahead(Header{Lane: Lane{1, 2}, Sequence: 2}), true)
}

func TestConfigWhoseKeyIsTakenMakesNoBlock(t *testing.T) {
	r, update := newReplica(), testChannel().update(t, limitEnvelopes(1<<19))
	r.keys[chain.KeyOf(update)] = true
	wantBlocks(t, r.commit(t, placed(Config, 1, 1, update)))
}

func TestSignatureOnABlockFitsNoOtherHeaderOrChannel(t *testing.T) {
	signed := header(1, 1).Statement("channel")
	equal(t, "another channel", bytes.Equal(header(1, 1).Statement("another"), signed), false)
	for field, change := range map[string]func(*Header){
		"superleaf": func(h *Header) { h.Superleaf++ },
		"birth":     func(h *Header) { h.Birth++ },
		"sequence":  func(h *Header) { h.Sequence++ },
		"config":    func(h *Header) { h.ConfigSequence++ },
		"kind":      func(h *Header) { h.Kind++ },
		"size":      func(h *Header) { h.Size++ },
		"root":      func(h *Header) { h.Root[0]++ },
	} {
		other := header(1, 1)
		change(&other)
		equal(t, "another "+field, bytes.Equal(other.Statement("channel"), signed), false)
	}
}
