package holdings

import (
	"bytes"
	"fmt"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/seat/seatpb"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/msptest"
)

// span bounds the cycles and sequences of random entries, so that they often meet.
const span = 8

func drawEntry(t *rapid.T) []byte {
	number := func(label string) uint64 { return rapid.Uint64Range(1, span).Draw(t, label) }
	instance := Instance{number("epoch") % 2, topology.GroupID(number("group") % 3)}
	lane := rapid.SampledFrom([]cycle.Lane{ownLane, otherLane}).Draw(t, "lane")
	switch rapid.IntRange(0, 8).Draw(t, "kind") {
	case 0:
		return SubmitEntry(topology.NodeID(number("node")%2), number("id")%2, txBlock(lane, number("content"), "own"))
	case 1, 2:
		return HoldEntry(txBlock(lane, number("sequence"), rapid.SampledFrom([]string{"a", "twin"}).Draw(t, "twin")), number("until")*(number("in line")%2))
	case 3, 4:
		// One sequence has one value, as seals ensure.
		sequence := number("sequence")
		if instance.Group == Convergence {
			return recordEntry(instance, sequence, settling(sequence))
		}
		return recordEntry(instance, sequence, inputFor(sequence, txBlock(otherLane, sequence, "a").Header))
	case 5:
		return SeatEntry(instance, SeatState{number("serial"), []byte{byte(number("state"))}})
	case 6:
		return AdoptEntry(lane, number("after")-1)
	case 7:
		return AttestedEntry(signed(cycle.State{Cycle: number("cycle")}))
	}
	pruned := number("cycle")
	return pruneEntry(cycle.State{Epoch: pruned / span, Cycle: pruned, Cursors: cycle.Cursors{{Lane: lane, Sequence: pruned / 2}}})
}

// answers lists what a store says of everything that drawEntry can name, after the pruned cycle.
func answers(s *Store) []string {
	var pruned cycle.State
	if s.Pruned != nil {
		pruned = *s.Pruned.State
	}
	all := []string{fmt.Sprint(s.Last, s.Bytes(), s.Lanes(), pruned, s.Attested != nil)}
	say := func(values ...any) { all = append(all, fmt.Sprintln(values...)) }
	for id := range uint64(4) {
		say(s.Submitted(topology.NodeID(id/2), id%2))
	}
	for _, lane := range []cycle.Lane{ownLane, otherLane} {
		say(s.Backlog(lane.Superleaf, pruned.Cursors))
		say(s.Reach(lane, pruned.Cursors))
	}
	for i := range uint64(6) {
		instance := Instance{i / 3, topology.GroupID(i % 3)}
		say(instance, s.Seat(instance), s.Have(instance, pruned.Cycle), sequences(s.After(instance, 0)))
		for number := pruned.Cycle + 1; number <= span; number++ {
			say(number, s.Input(instance, number) != nil, s.Reporting(instance, number) != nil, s.Settlement(instance.Epoch, number))
		}
	}
	return all
}

// One node applies every entry, and its sibling now and then restarts from a snapshot.
func TestRestoredStoreIsTheSameAndStaysSo(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		store, sibling := New(ownLane), New(ownLane)
		for range 60 {
			entry := drawEntry(t)
			apply(t, store, entry)
			if apply(t, sibling, entry); rapid.IntRange(0, 9).Draw(t, "restart") == 0 {
				sibling = restored(t, sibling)
				equal(t, "answers", answers(sibling), answers(store))
			}
		}
		equal(t, "entries", entriesOf(sibling), entriesOf(store))
	})
}

func TestRestoredStoreDoesNotKeepTheSnapshot(t *testing.T) {
	store := apply(t, New(ownLane), everyEntry()...)
	snapshot := bytes.Join(store.Snapshot(), nil)
	sibling, err := Restore(ownLane, snapshot)
	equal(t, "restoring", err, nil)
	clear(snapshot)
	equal(t, "entries", entriesOf(sibling), entriesOf(store))
}

func TestUnreadableEntryIsAnErrorAndChangesNothing(t *testing.T) {
	block := txBlock(otherLane, 3, "a")
	block.Size++
	store := apply(t, New(ownLane), everyEntry()...)
	before := answers(store)
	for _, c := range []struct {
		want  string
		entry []byte
	}{
		{"unknown kind", wire.Head(&wire.Entry{})},
		{"has version 2", []byte{2, 0}},
		{"its header says", HoldEntry(block, 0)},
		{"its header says", SubmitEntry(1, 1, block)},
		{"certificate cannot be parsed", RecordEntry(&Record{Raw: []byte{0xff}})},
		{"the limit is", RecordEntry(&Record{Raw: make([]byte, maxCertificateBytes+1)})},
		{"value has version 0", RecordEntry(&Record{})},
		{"checkpoint has version 0", PruneEntry(&Checkpoint{Signed: &wire.SignedCheckpoint{}})},
		{"checkpoint has version 0", AttestedEntry(&wire.SignedCheckpoint{})},
	} {
		msptest.WantError(t, store.Apply(c.entry), c.want)
		equal(t, "answers", answers(store), before)
		_, err := Restore(ownLane, wire.AppendPart(nil, c.entry))
		msptest.WantError(t, err, "snapshot cannot be read")
	}
	_, err := Restore(ownLane, wire.Join(everyEntry())[:20])
	msptest.WantError(t, err, "past the end")
}

// checkSound demands that a store accounts for its bytes and survives a snapshot.
func checkSound(t *testing.T, store *Store) {
	held := 0
	for header := range store.blocks {
		held += header.Cost()
	}
	for _, series := range store.records {
		for _, record := range series {
			held += len(record.Raw)
		}
	}
	equal(t, "bytes", store.Bytes(), held)
	sibling := restored(t, store)
	equal(t, "last", sibling.Last, store.Last)
	equal(t, "entries", entriesOf(sibling), entriesOf(store))
}

func FuzzApply(f *testing.F) {
	for _, entry := range everyEntry() {
		f.Add(entry)
	}
	f.Add(AdoptEntry(otherLane, 1))
	f.Add(pruneEntry(cycle.State{Epoch: 1, Cycle: 9}))
	entries := everyEntry()
	f.Fuzz(func(t *testing.T, entry []byte) {
		store := apply(t, New(ownLane), entries...)
		before := entriesOf(store)
		if store.Apply(entry) != nil && !slices.Equal(entriesOf(store), before) {
			t.Fatal("a refused entry changed the store")
		}
		checkSound(t, store)
	})
}

func FuzzRestore(f *testing.F) {
	f.Add(wire.Join(everyEntry()))
	f.Add(bytes.Join(apply(f, New(ownLane), everyEntry()...).Snapshot(), nil))
	f.Fuzz(func(t *testing.T, snapshot []byte) {
		if store, err := Restore(ownLane, snapshot); err == nil {
			checkSound(t, store)
		}
	})
}

func FuzzDecodeRecord(f *testing.F) {
	for _, value := range []*cycle.Value{inputFor(2, txBlock(otherLane, 1, "a").Header), settling(2)} {
		f.Add(wire.Marshal(&seatpb.Certificate{
			Sequence: 2, Previous: make([]byte, 32), Value: value.Encode(),
			Arrivals: []*seatpb.Arrival{{Superleaf: 1, Birth: 2}}, Seals: []*seatpb.Seal{{Node: 1, Signature: []byte("seal")}},
		}))
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		record, err := DecodeRecord(firstGroup, raw)
		if err != nil {
			return
		}
		store := apply(t, New(ownLane), RecordEntry(record))
		equal(t, "held", store.HasRecord(firstGroup, record.Certificate.Sequence), true)
		equal(t, "value", store.Newest(firstGroup).Value.Encode(), record.Value.Encode())
		checkSound(t, store)
	})
}
