package holdings

import (
	"bytes"
	"fmt"
	"reflect"
	"slices"

	"pgregory.net/rapid"

	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/seat/seatpb"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

var (
	ownLane, otherLane = cycle.Lane{Superleaf: 1, Birth: 10}, cycle.Lane{Superleaf: 2, Birth: 20}
	firstGroup         = Instance{Group: 1}
)

func equal[T any](t rapid.TB, what string, got, want T) {
	if t.Helper(); !reflect.DeepEqual(got, want) {
		t.Fatalf("%s: got %+v, want %+v", what, got, want)
	}
}

func apply(t rapid.TB, store *Store, entries ...[]byte) *Store {
	t.Helper()
	for _, entry := range entries {
		equal(t, "applying an entry", store.Apply(entry), nil)
	}
	return store
}

func restored(t rapid.TB, store *Store) *Store {
	t.Helper()
	restored, err := Restore(store.Lane, bytes.Join(store.Snapshot(), nil))
	equal(t, "restoring", err, nil)
	return restored
}

// entriesOf returns a snapshot's entries in an order that does not depend on maps.
func entriesOf(store *Store) (entries []string) {
	parts := store.Snapshot()
	for i := 2; i < len(parts); i += 2 { // the first holds the counters, in any order
		entries = append(entries, string(parts[i])+string(parts[i+1]))
	}
	slices.Sort(entries)
	return entries
}

func txBlock(lane cycle.Lane, sequence uint64, text string) *cycle.TxBlock {
	block := cycle.NewTxBlock(cycle.Ordinary, 0, [][]byte{fmt.Appendf(nil, "%s %d", text, sequence)})
	block.Lane, block.Sequence = lane, sequence
	block.Signature = &wire.Signature{Node: uint32(lane.Superleaf), Value: []byte("signature")}
	return block
}

func recordEntry(instance Instance, sequence uint64, value *cycle.Value) []byte {
	raw := wire.Marshal(&seatpb.Certificate{Sequence: sequence, Value: value.Encode()})
	return RecordEntry(&Record{Instance: instance, Sequence: sequence, Raw: raw})
}

// inputFor offers blocks for a cycle, and reports on the one before.
func inputFor(number uint64, headers ...cycle.Header) *cycle.Value {
	return &cycle.Value{
		Input: &cycle.Input{Cycle: number, Headers: headers}, LastInput: number,
		Reports: []cycle.Report{{Cycle: number - 1, Held: []topology.GroupID{1, 2}}}, LastReport: number - 1,
	}
}

func settling(number uint64) *cycle.Value {
	return &cycle.Value{Settlements: []cycle.Settlement{{Cycle: number, Counted: []topology.GroupID{2}}}, LastSettled: number}
}

func signed(state cycle.State) *wire.SignedCheckpoint {
	return &wire.SignedCheckpoint{Checkpoint: state.Encode(), Signatures: []*wire.Signature{{Node: 1, Value: []byte("signature")}}}
}

func pruneEntry(state cycle.State) []byte { return PruneEntry(&Checkpoint{Signed: signed(state)}) }

// everyEntry leaves something in each part of a store.
func everyEntry() [][]byte {
	offered := txBlock(otherLane, 2, "offered")
	return [][]byte{
		SubmitEntry(1, 77, txBlock(cycle.Lane{}, 0, "own")), HoldEntry(offered, 0), HoldEntry(offered, 3),
		recordEntry(firstGroup, 1, inputFor(3, offered.Header)), recordEntry(Instance{}, 1, settling(3)),
		SeatEntry(firstGroup, SeatState{4, []byte("seat")}),
		pruneEntry(cycle.State{Cycle: 1, Cursors: cycle.Cursors{{Lane: otherLane, Sequence: 1}}}), AttestedEntry(signed(cycle.State{Cycle: 1})),
	}
}
