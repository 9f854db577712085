package holdings

import (
	"testing"

	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

func sequences(records []*Record) (all []uint64) {
	for _, record := range records {
		all = append(all, record.Sequence)
	}
	return all
}

func TestSubmissionsAreNumberedInLogOrderAndARetryCountsOnce(t *testing.T) {
	first, second := txBlock(otherLane, 9, "first"), txBlock(otherLane, 9, "second")
	store := apply(t, New(ownLane), SubmitEntry(1, 7, first), SubmitEntry(2, 7, second))
	store = apply(t, restored(t, store), SubmitEntry(1, 7, first))
	equal(t, "last", store.Last, 2)
	for i, block := range []*cycle.TxBlock{first, second} {
		sequence, applied := store.Submitted(topology.NodeID(i+1), 7)
		equal(t, "applied", applied, true)
		equal(t, "sequence", sequence, uint64(i+1))
		equal(t, "envelopes", store.InLine(ownLane, sequence).Envelopes, block.Envelopes)
	}
	_, applied := store.Submitted(1, 8)
	equal(t, "another ID applied", applied, false)
	_, applied = store.Submitted(3, 0)
	equal(t, "a silent node's ID applied", applied, false)
}

func TestFirstBlockAtAPlaceKeepsItThoughItsTwinCanBeHeldForACycle(t *testing.T) {
	first, twin := txBlock(otherLane, 1, "first"), txBlock(otherLane, 1, "twin")
	store := apply(t, New(ownLane), HoldEntry(first, 0), HoldEntry(twin, 0))
	equal(t, "the twin is held", store.Keeps(twin.Header, 0), false)
	apply(t, store, HoldEntry(twin, 5), HoldEntry(twin, 3))
	equal(t, "in line", store.InLine(otherLane, 1).Header, first.Header)
	equal(t, "kept for cycles 5, 6, and the first for 6",
		[]bool{store.Keeps(twin.Header, 5), store.Keeps(twin.Header, 6), store.Keeps(first.Header, 6)}, []bool{true, false, true})
	equal(t, "bytes", store.Bytes(), first.Cost()+twin.Cost())
}

func TestReachStopsAtAGapAndBacklogLeavesOutWhatCounted(t *testing.T) {
	store, reborn := New(ownLane), cycle.Lane{Superleaf: 2, Birth: 21}
	for _, sequence := range []uint64{5, 3, 2} {
		apply(t, store, HoldEntry(txBlock(otherLane, sequence, "a"), 0))
	}
	apply(t, store, HoldEntry(txBlock(reborn, 1, "a"), 0), HoldEntry(txBlock(ownLane, 1, "a"), 0), HoldEntry(txBlock(otherLane, 4, "a"), 9))
	cursors := cycle.Cursors{{Lane: otherLane, Sequence: 2}}
	equal(t, "reach from the start", store.Reach(otherLane, nil), 0)
	equal(t, "reach from the cursor", store.Reach(otherLane, cursors), 3)
	cost, lanes := store.Backlog(2, cursors)
	equal(t, "backlog and its lanes", []int{cost, lanes}, []int{3 * txBlock(otherLane, 1, "a").Cost(), 2})
	equal(t, "lanes", store.Lanes(), []cycle.Lane{ownLane, otherLane, reborn})
}

func TestRecordsAreFoundBySequenceAndByCycleInWhateverOrderTheyCame(t *testing.T) {
	store := apply(t, New(ownLane),
		recordEntry(firstGroup, 4, inputFor(5)), recordEntry(firstGroup, 1, inputFor(2)), recordEntry(firstGroup, 2, inputFor(3)),
		recordEntry(firstGroup, 2, inputFor(9)), recordEntry(Instance{}, 1, settling(3)))
	equal(t, "after 1", sequences(store.After(firstGroup, 1)), []uint64{2, 4})
	equal(t, "after 3", sequences(store.After(firstGroup, 3)), []uint64{4})
	equal(t, "newest", store.Newest(firstGroup).Sequence, 4)
	equal(t, "records 2 and 3", []bool{store.HasRecord(firstGroup, 2), store.HasRecord(firstGroup, 3)}, []bool{true, false})
	equal(t, "have, with the gap ahead", store.Have(firstGroup, 4), 2)
	equal(t, "have, with the gap committed", store.Have(firstGroup, 5), 4)
	equal(t, "input", store.Input(firstGroup, 3).Cycle, 3)
	equal(t, "the input of a second record 2", store.Input(firstGroup, 9), nil)
	equal(t, "another epoch's input", store.Input(Instance{1, 1}, 3), nil)
	report, found := store.Reporting(firstGroup, 4).Report(4)
	equal(t, "found", found, true)
	equal(t, "report", report, inputFor(5).Reports[0])
	equal(t, "settlement", *store.Settlement(0, 3), settling(3).Settlements[0])
}

func TestPruningKeepsTheBlocksThatLaterCyclesNeed(t *testing.T) {
	cases := []struct {
		name            string
		sequence, until uint64
		offeredFor      uint64
		kept            bool
	}{
		{"in line, counted", 2, 0, 0, false},
		{"counted, though promised and offered", 1, 9, 9, false},
		{"in line, left out", 3, 0, 4, true},
		{"promised for a later cycle", 4, 6, 0, true},
		{"promised for the pruned cycle", 5, 5, 5, false},
		{"left out, and offered again", 6, 3, 7, true},
	}
	store := New(ownLane)
	for i, c := range cases {
		block := txBlock(otherLane, c.sequence, c.name)
		if apply(t, store, HoldEntry(block, c.until)); c.offeredFor > 0 {
			apply(t, store, recordEntry(Instance{Group: topology.GroupID(i + 1)}, 1, inputFor(c.offeredFor, block.Header)))
		}
	}
	apply(t, store, pruneEntry(cycle.State{Cycle: 5, Cursors: cycle.Cursors{{Lane: otherLane, Sequence: 2}}}))
	for _, c := range cases {
		equal(t, c.name, store.Block(txBlock(otherLane, c.sequence, c.name).Header) != nil, c.kept)
	}
}

func TestPruningKeepsLaterRecordsAndTheLastSpentOne(t *testing.T) {
	store := New(ownLane)
	for sequence := uint64(1); sequence <= 5; sequence++ {
		apply(t, store, recordEntry(firstGroup, sequence, inputFor(sequence+1)))
	}
	apply(t, store, pruneEntry(cycle.State{Cycle: 4}))
	equal(t, "records", sequences(store.After(firstGroup, 0)), []uint64{3, 4, 5})
	equal(t, "have", store.Have(firstGroup, 4), 5)
	equal(t, "the input for cycle 5", store.Input(firstGroup, 5).Cycle, 5)
	equal(t, "the report on cycle 5", store.Reporting(firstGroup, 5).Sequence, 5)
}

func TestPruningIntoANewEpochLeavesNothingOfTheOld(t *testing.T) {
	store, next := apply(t, New(ownLane), everyEntry()...), Instance{1, 1}
	apply(t, store, SeatEntry(next, SeatState{1, []byte("new seat")}),
		pruneEntry(cycle.State{Epoch: 1, Cycle: 6, Cursors: cycle.Cursors{{Lane: ownLane, Sequence: 1}, {Lane: otherLane, Sequence: 2}}}))
	equal(t, "bytes", store.Bytes(), 0)
	equal(t, "blocks, lines, records and cycles", len(store.blocks)+len(store.lines)+len(store.records)+len(store.cycles), 0)
	equal(t, "seats", store.seats, map[Instance]SeatState{next: {1, []byte("new seat")}})
	equal(t, "last", store.Last, 1)
}

func TestOlderCheckpointsChangeNothing(t *testing.T) {
	store := New(ownLane)
	for _, number := range []uint64{2, 5, 3} {
		apply(t, store, pruneEntry(cycle.State{Cycle: number}), AttestedEntry(signed(cycle.State{Cycle: number})))
	}
	equal(t, "pruned and attested", []uint64{store.Pruned.State.Cycle, store.Attested.State.Cycle}, []uint64{5, 5})
}

func TestRecordsThatSayNothingDoNotPileUp(t *testing.T) {
	store := New(ownLane)
	for sequence := range uint64(5) {
		apply(t, store, recordEntry(firstGroup, sequence+1, &cycle.Value{}))
	}
	equal(t, "records", sequences(store.After(firstGroup, 0)), []uint64{5})
	equal(t, "have", store.Have(firstGroup, 0), 5)
}

func TestAdoptionTakesOverALeaversUncountedBlocksOnceAndInOrder(t *testing.T) {
	store := apply(t, New(ownLane), SubmitEntry(1, 1, txBlock(ownLane, 1, "own")))
	for _, sequence := range []uint64{1, 2, 3, 4, 6} {
		block := txBlock(otherLane, sequence, "left")
		if sequence == 3 {
			block.Kind = cycle.Config
		}
		apply(t, store, HoldEntry(block, 0))
	}
	apply(t, store, AdoptEntry(otherLane, 1), AdoptEntry(otherLane, 1), AdoptEntry(ownLane, 0))
	equal(t, "last", store.Last, 3)
	equal(t, "blocks left for a rescue to look at", len(store.Line(otherLane)), 1)
	for i, want := range []string{"own 1", "left 2", "left 4"} {
		equal(t, "envelope", string(store.InLine(ownLane, uint64(i+1)).Envelopes[0]), want)
	}
	checkSound(t, store)
}
