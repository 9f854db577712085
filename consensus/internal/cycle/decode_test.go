package cycle

import (
	"bytes"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/internal/msptest"
)

func TestDecodeTxBlockRefuses(t *testing.T) {
	one, two := [][]byte{[]byte("a")}, [][]byte{[]byte("a"), []byte("b")}
	for want, c := range map[string]struct {
		envelopes [][]byte
		spoil     func(*wire.SignedHeader)
	}{
		"no Merkle root":         {one, func(s *wire.SignedHeader) { s.Header = nil }},
		"unknown kind 99":        {one, func(s *wire.SignedHeader) { s.Header.Kind = 99 }},
		"the limit is":           {one, func(s *wire.SignedHeader) { s.Header.Size = MaxBodyBytes + 1 }},
		"its header says 3":      {one, func(s *wire.SignedHeader) { s.Header.Size++ }},
		"kind 1 has 2 envelopes": {two, func(s *wire.SignedHeader) { s.Header.Kind = uint32(Config) }},
		"of kind 2":              {[][]byte{make([]byte, maxBarrierBytes+1)}, func(s *wire.SignedHeader) { s.Header.Kind = uint32(Barrier) }},
		"has 0 envelopes":        {nil, func(*wire.SignedHeader) {}},
		"more than 4096":         {make([][]byte, MaxEnvelopes+1), func(*wire.SignedHeader) {}},
	} {
		block := NewTxBlock(Ordinary, 0, c.envelopes)
		signed := block.SignedHeader()
		c.spoil(signed)
		_, err := DecodeTxBlock(signed, block.Body)
		msptest.WantError(t, err, want)
	}
}

func TestRootFixesEachEnvelopeAndWhereItEnds(t *testing.T) {
	signed := NewTxBlock(Ordinary, 0, [][]byte{[]byte("ab"), []byte("c")}).SignedHeader()
	for envelopes, intact := range map[string]bool{"ab c": true, "ab d": false, "a bc": false, "c ab": false} {
		equal(t, envelopes, must(DecodeTxBlock(signed, wire.Join(bytes.Fields([]byte(envelopes))))).Intact(), intact)
	}
}

func TestDecodeValueAndStateRefuse(t *testing.T) {
	for want, raw := range map[string][]byte{
		"cannot be parsed": {0xff},
		"has version 0":    nil,
		"has version 2":    wire.Marshal(&wire.Value{Version: 2}),
	} {
		_, err := DecodeValue(raw)
		msptest.WantError(t, err, want)
		_, err = DecodeState(raw)
		msptest.WantError(t, err, want)
	}
	_, err := DecodeValue(make([]byte, MaxValueBytes+1))
	msptest.WantError(t, err, "the limit is")
	_, err = DecodeValue(wire.Marshal(&wire.Value{Version: 1, Input: &wire.Input{Headers: []*wire.Header{{}}}}))
	msptest.WantError(t, err, "no Merkle root")
	_, err = DecodeValue(append(goodRecord().Encode(), 0xf8, 0x07, 1))
	msptest.WantError(t, err, "one allowed encoding")
}

func FuzzDecodeTxBlock(f *testing.F) {
	for _, block := range []*TxBlock{placed(Ordinary, 1, 2, []byte("first"), nil, []byte("third")), placed(Config, 3, 1, []byte("config")), placed(Barrier, 1, 1, []byte{0})} {
		block.Signature = &wire.Signature{Node: 1, Value: []byte("signature")}
		f.Add(wire.Marshal(block.SignedHeader()), block.Body)
	}
	f.Fuzz(func(t *testing.T, head, body []byte) {
		var signed wire.SignedHeader
		if proto.Unmarshal(head, &signed) != nil {
			return
		}
		block, err := DecodeTxBlock(&signed, body)
		if err != nil {
			return
		}
		if count := len(block.Envelopes); count == 0 || count > MaxEnvelopes || block.Kind != Ordinary && count != 1 || int(block.Size) != len(body) {
			t.Fatalf("accepted %+v with %d envelopes in %d bytes", block.Header, count, len(body))
		}
		equal(t, "decoded again", must(DecodeTxBlock(block.SignedHeader(), block.Body)), block)
	})
}

func FuzzDecodeValue(f *testing.F) {
	for _, value := range []*Value{goodRecord(), goodDecision(), earlierRecord(), earlierDecision()} {
		f.Add(value.Encode())
	}
	members := testChannel().Topology
	f.Fuzz(func(t *testing.T, raw []byte) {
		value, err := DecodeValue(raw)
		if err != nil {
			return
		}
		equal(t, "encoded again", value.Encode(), raw)
		record := CheckRecord(members, members.Groups[0], earlierRecord(), value) == nil
		decision := CheckDecision(members, earlierDecision(), value) == nil
		// Pruning relies on a horizon that never falls and that covers all that a value says.
		var cycles []uint64
		switch {
		case record && decision:
			t.Fatalf("%+v passes for a record and a decision", value)
		case record:
			cycles = append(cycles, earlierRecord().Horizon())
			for _, report := range value.Reports {
				cycles = append(cycles, report.Cycle)
			}
			if value.Input != nil {
				cycles = append(cycles, value.Input.Cycle)
				ordered, _ := Outcome{Inputs: []*Input{value.Input}}.Order(nil)
				equal(t, "within the caps", len(ordered) <= MaxOffered*len(members.Groups[0].Superleaves), true)
			}
		case decision:
			cycles = append(cycles, earlierDecision().Horizon())
			for _, settlement := range value.Settlements {
				cycles = append(cycles, settlement.Cycle)
			}
		}
		for _, number := range cycles {
			if number > value.Horizon() {
				t.Fatalf("cycle %d lies beyond the horizon of %+v", number, value)
			}
		}
	})
}

func FuzzDecodeState(f *testing.F) {
	f.Add(testChannel().genesis().Encode())
	f.Add((&State{
		Epoch: 1, EpochStart: 5, Cycle: 9, Height: 4, Head: []byte("head"), LastConfig: 2,
		Cursors: Cursors{{Lane{1, 1}, 3}, {Lane{1, 2}, 1}, {Lane{3, 1}, 8}}, Standings: []Standing{{1, 0, 0, 0}, {2, 2, 0, 0}, {3, 3, 7, 12}},
	}).Encode())
	f.Fuzz(func(t *testing.T, raw []byte) {
		state, err := DecodeState(raw)
		if err != nil {
			return
		}
		equal(t, "decoded again", must(DecodeState(state.Encode())).Encode(), state.Encode())
		r := newReplica()
		r.state = state
		r.commit(t, placed(Ordinary, 1, 4, []byte("envelope")))
	})
}
