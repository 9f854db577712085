package cycle

import (
	"math"
	"testing"

	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/msptest"
)

func earlierRecord() *Value   { return &Value{LastInput: 4, LastReport: 2, Rejoin: 1} }
func earlierDecision() *Value { return &Value{LastSettled: 2} }

// goodRecord is by group 1. It skips settled cycles.
func goodRecord() *Value {
	return &Value{
		Input:     &Input{Cycle: 6, Headers: []Header{header(1, 7), header(1, 8), header(2, 1)}, Rejoins: []Rejoin{{2, 3}, {3, 3}}},
		Reports:   []Report{{3, groups{1, 2, 3}}, {5, nil}},
		LastInput: 6, LastReport: 5, Rejoin: 1, Dead: []topology.NodeID{1, 2},
	}
}

func goodDecision() *Value {
	return &Value{
		Settlements: []Settlement{{3, groups{1, 3}}, {5, nil}}, LastSettled: 5,
		Evidence: []*wire.Evidence{{Group: 1, Certificate: []byte("certificate")}},
	}
}

// flaw spoils a good value, and names what the error must say.
type flaw struct {
	want  string
	spoil func(*Value)
}

func checkFlaws(t *testing.T, good func() *Value, check func(previous, next *Value) error, previous *Value, flaws map[string]flaw) {
	equal(t, "the good value", check(previous, good()), nil)
	equal(t, "its successor", check(good(), good().Successor()), nil)
	for name, flaw := range flaws {
		t.Run(name, func(t *testing.T) {
			value := good()
			flaw.spoil(value)
			msptest.WantError(t, check(previous, value), flaw.want)
		})
	}
}

func TestCheckRecord(t *testing.T) {
	members := testChannel().Topology
	check := func(previous, next *Value) error { return CheckRecord(members, members.Groups[0], previous, next) }
	checkFlaws(t, goodRecord, check, earlierRecord(), map[string]flaw{
		"settlement":         {"cannot settle", func(v *Value) { v.Settlements = goodDecision().Settlements }},
		"evidence":           {"cannot settle", func(v *Value) { v.Evidence = goodDecision().Evidence }},
		"last settled":       {"cannot settle", func(v *Value) { v.LastSettled = 1 }},
		"second input":       {"input for cycle 4 follows", func(v *Value) { v.Input.Cycle, v.LastInput = 4, 4 }},
		"second report":      {"report on cycle 2 follows", func(v *Value) { v.Reports[0].Cycle = 2 }},
		"two reports in one": {"report on cycle 5 follows", func(v *Value) { v.Reports[0].Cycle = 5 }},
		"too many reports":   {"5 reports", func(v *Value) { v.Reports = make([]Report, 5) }},
		"held twice":         {"lists a group twice", func(v *Value) { v.Reports[0].Held = groups{1, 1} }},
		"held by a stranger": {"unknown", func(v *Value) { v.Reports[0].Held = groups{1, 4} }},
		"last input":         {"misstates", func(v *Value) { v.LastInput = 4 }},
		"last report":        {"misstates", func(v *Value) { v.LastReport = 6 }},
		"rejoin withdrawn":   {"misstates", func(v *Value) { v.Rejoin = 0 }},
		"dead out of order":  {"dead node", func(v *Value) { v.Dead = []topology.NodeID{2, 1} }},
		"dead elsewhere":     {"dead node", func(v *Value) { v.Dead = []topology.NodeID{3} }},
		"dead stranger":      {"dead node", func(v *Value) { v.Dead = []topology.NodeID{9} }},
		"rejoin twice":       {"rejoin twice", func(v *Value) { v.Input.Rejoins[0].Group = 3 }},
		"stranger rejoins":   {"unknown group", func(v *Value) { v.Input.Rejoins[1].Group = 4 }},
		"foreign block":      {"not in group", func(v *Value) { v.Input.Headers[2].Superleaf = 3 }},
		"stranger's block":   {"not in group", func(v *Value) { v.Input.Headers[2].Superleaf = 9 }},
		"gap in a lane":      {"out of order", func(v *Value) { v.Input.Headers[1].Sequence = 9 }},
		"block twice":        {"out of order", func(v *Value) { v.Input.Headers[1].Sequence = 7 }},
		"older lane last":    {"out of order", func(v *Value) { v.Input.Headers[1].Birth = 0 }},
		"behind a config":    {"out of order", func(v *Value) { v.Input.Headers[0].Kind = Config }},
		"past the cap":       {"too many", func(v *Value) { v.Input.Headers[1].Size = uint32(members.Tuning.PendingBytes) }},
	})
}

func TestLoneGroupMakesNoReports(t *testing.T) {
	members := bare(1, 4, 3)
	msptest.WantError(t, CheckRecord(members, members.Groups[0], &Value{}, &Value{Reports: []Report{{1, groups{1}}}, LastReport: 1}), "1 reports")
}

func TestCheckDecision(t *testing.T) {
	check := func(previous, next *Value) error { return CheckDecision(testChannel().Topology, previous, next) }
	checkFlaws(t, goodDecision, check, earlierDecision(), map[string]flaw{
		"input":             {"fields of a record", func(v *Value) { v.Input = &Input{} }},
		"report":            {"fields of a record", func(v *Value) { v.Reports = make([]Report, 1) }},
		"dead":              {"fields of a record", func(v *Value) { v.Dead = []topology.NodeID{1} }},
		"last input":        {"fields of a record", func(v *Value) { v.LastInput = 1 }},
		"last report":       {"fields of a record", func(v *Value) { v.LastReport = 1 }},
		"rejoin":            {"fields of a record", func(v *Value) { v.Rejoin = 1 }},
		"past the window":   {"5 settlements", func(v *Value) { v.Settlements = make([]Settlement, 5) }},
		"too much evidence": {"7 records", func(v *Value) { v.Evidence = make([]*wire.Evidence, 7) }},
		"settled before":    {"cycle 2 follows", func(v *Value) { v.Settlements[0].Cycle = 2 }},
		"settled twice":     {"cycle 5 follows", func(v *Value) { v.Settlements[0].Cycle = 5 }},
		"last settled":      {"misstates", func(v *Value) { v.LastSettled = 3 }},
	})
}

func TestOfferCapsEachSuperleafByItself(t *testing.T) {
	tuning := topology.DefaultTuning()
	offer := NewOffer(testChannel().Topology)
	for sequence := range uint64(MaxOffered + 1) {
		equal(t, "added", offer.Add(header(1, sequence+1), tuning), sequence < MaxOffered)
	}
	equal(t, "a newer lane of the full superleaf", offer.Add(Header{Lane: Lane{1, 2}, Sequence: 1}, tuning), false)
	huge := Header{Lane: Lane{2, 1}, Sequence: 1, Size: MaxBodyBytes}
	equal(t, "a first block above the cap", offer.Add(huge, tuning), true)
	equal(t, "a block behind it", offer.Add(header(2, 2), tuning), false)
	equal(t, "a config block", offer.Add(Header{Lane: Lane{3, 1}, Sequence: 1, Kind: Config}, tuning), true)
	equal(t, "the next superleaf", offer.Add(header(4, 1), tuning), true)
	equal(t, "headers", len(offer.Headers), MaxOffered+3)
}

// A decision cites one record of each group, so the fullest of them must fit in one value together.
func TestFullestInputsOfALargeNetworkFitInADecision(t *testing.T) {
	for _, superleaves := range []int{4, 31, 32, 1000} {
		members, record := bare(3, 1, 1), &Value{Input: &Input{Cycle: math.MaxUint32}}
		for _, group := range members.Groups {
			group.Superleaves = make([]*topology.Superleaf, superleaves)
		}
		offer := NewOffer(members)
		for id := range topology.SuperleafID(superleaves) {
			block := Header{Lane: Lane{1<<20 + id, math.MaxUint64}, Sequence: math.MaxUint32, ConfigSequence: math.MaxUint16, Size: 1 << 15}
			for offer.Add(block, topology.DefaultTuning()) {
				block.Sequence++
			}
		}
		record.Input.Headers = offer.Headers
		if size := len(members.Groups) * len(record.Encode()); size > MaxValueBytes || len(offer.Headers) < superleaves {
			t.Fatalf("groups of %d superleaves offer %d blocks each, in %d bytes together", superleaves, len(offer.Headers), size)
		}
	}
}
