package cycle

import (
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/rcanopus/rcanopus/consensus/topology"
)

func TestOnlyTheBlockAfterTheCursorCounts(t *testing.T) {
	var cursors Cursors
	for i, step := range []struct {
		sequence      uint64
		ahead, counts bool
	}{{0, false, false}, {2, true, false}, {1, true, true}, {1, false, false}, {3, true, false}, {2, true, true}, {3, true, true}} {
		block := header(1, step.sequence)
		if ahead, counts := cursors.Ahead(block), cursors.Advance(block); ahead != step.ahead || counts != step.counts {
			t.Fatalf("step %d, block %d: ahead %t, counts %t", i, step.sequence, ahead, counts)
		}
	}
	equal(t, "cursors", cursors, Cursors{{Lane{1, 1}, 3}})
}

func TestNewerLaneClosesTheOldest(t *testing.T) {
	cursors := Cursors{{Lane{1, 1}, 1}, {Lane{3, 1}, 1}}
	for birth := range uint64(MaxLanes + 1) {
		equal(t, "a new lane counts", cursors.Advance(Header{Lane: Lane{2, birth + 1}, Sequence: 1}), true)
	}
	for birth, want := range []bool{false, false, true} {
		_, open := cursors.At(Lane{2, uint64(birth)})
		equal(t, "open", open, want)
	}
	equal(t, "the other superleaves' cursors", []Cursor{cursors[0], cursors[MaxLanes+1]}, []Cursor{{Lane{1, 1}, 1}, {Lane{3, 1}, 1}})
}

// A closed lane loses its cursor, and must not start again from 1.
func TestNoBlockCountsTwiceOrOutOfTurn(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var cursors Cursors
		counted, behind := map[Lane]uint64{}, map[Header]bool{}
		for range 200 {
			lane := Lane{topology.SuperleafID(rapid.IntRange(1, 2).Draw(t, "superleaf")), rapid.Uint64Range(0, 2*MaxLanes).Draw(t, "birth")}
			block := Header{Lane: lane, Sequence: rapid.Uint64Range(1, 3).Draw(t, "sequence")}
			behind[block] = behind[block] || !cursors.Ahead(block)
			if cursors.Advance(block) {
				counted[lane]++
				equal(t, "the sequence that counts", block.Sequence, counted[lane])
				equal(t, "it could be pruned before it counted", behind[block], false)
			}
			if len(cursors) > 2*MaxLanes || !slices.IsSortedFunc(cursors, func(a, b Cursor) int { return a.Compare(b.Lane) }) {
				t.Fatalf("the cursors are too many or out of order: %v", cursors)
			}
		}
	})
}

func TestBlocksBehindALeftOutInputCountWhenOfferedAgain(t *testing.T) {
	// The input of cycle 1, with block 1, was left out. That of cycle 2 continued from it.
	ordered, cursors := Outcome{Inputs: []*Input{{Cycle: 2, Headers: []Header{header(1, 2), header(2, 1)}}}}.Order(nil)
	equal(t, "cycle 2", ordered, []Header{header(2, 1)})
	ordered, _ = Outcome{Inputs: []*Input{{Cycle: 5, Headers: []Header{header(1, 1), header(1, 2), header(2, 1)}}}}.Order(cursors)
	equal(t, "cycle 5", ordered, []Header{header(1, 1), header(1, 2)})
}

func TestOrderKeepsEachSuperleafsBlocksTogetherAndInSequence(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var outcome Outcome
		var before Cursors
		want := map[topology.SuperleafID][]Header{}
		for superleaf := topology.SuperleafID(1); superleaf <= 6; superleaf++ {
			if superleaf%2 == 1 {
				outcome.Inputs = append(outcome.Inputs, &Input{Cycle: rapid.Uint64().Draw(t, "cycle")})
			}
			input := outcome.Inputs[len(outcome.Inputs)-1]
			cursor, first := rapid.Uint64Range(1, 3).Draw(t, "cursor"), rapid.Uint64Range(1, 4).Draw(t, "first")
			before = append(before, Cursor{Lane{superleaf, 1}, cursor})
			for offset := range rapid.Uint64Range(0, 4).Draw(t, "blocks") {
				block := header(superleaf, first+offset)
				if input.Headers = append(input.Headers, block); first <= cursor+1 && block.Sequence > cursor {
					want[superleaf] = append(want[superleaf], block)
				}
			}
		}
		untouched := slices.Clone(before)
		ordered, after := outcome.Order(before)
		equal(t, "the cursors passed in", before, untouched)
		for i, cursor := range before {
			equal(t, "cursor", after[i].Sequence, cursor.Sequence+uint64(len(want[cursor.Superleaf])))
		}
		for len(ordered) > 0 {
			run := want[ordered[0].Superleaf]
			equal(t, "a superleaf's run", ordered[:min(max(len(run), 1), len(ordered))], run)
			delete(want, ordered[0].Superleaf)
			ordered = ordered[len(run):]
		}
		equal(t, "superleaves that are missing", len(want), 0)
	})
}

func TestLowestRootDoesNotGoFirst(t *testing.T) {
	ground := header(1, 1)
	ground.Root = [32]byte{}
	const trials = 400
	first := 0
	for trial := range uint64(trials) {
		// Only another group's input changes, and it adds no block that counts.
		ordered, _ := Outcome{Inputs: []*Input{
			{Headers: []Header{ground, header(2, 1), header(3, 1), header(4, 1)}}, {Headers: []Header{header(5, trial+2)}},
		}}.Order(nil)
		if ordered[0] == ground {
			first++
		}
	}
	if first < trials/6 || first > trials/3 {
		t.Fatalf("one superleaf of four went first in %d of %d cycles", first, trials)
	}
}
