package cycle

import (
	"bytes"
	"crypto/sha256"
	"slices"

	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

// Outcome is a settled cycle: the groups whose inputs count, sorted, and those inputs.
type Outcome struct {
	Counted []topology.GroupID
	Inputs  []*Input
}

// Order returns the transaction blocks that count (R6) in the order of R8, and
// the cursors after them.
func (o Outcome) Order(before Cursors) (ordered []Header, after Cursors) {
	type run struct {
		rank    [sha256.Size]byte
		headers []Header
	}
	after = slices.Clone(before)
	var runs []run
	seed := sha256.New()
	for _, input := range o.Inputs {
		digest := sha256.Sum256(wire.Marshal(input.encode()))
		seed.Write(digest[:])
		for _, header := range input.Headers {
			if !after.Advance(header) {
				continue
			}
			if len(runs) == 0 || runs[len(runs)-1].headers[0].Superleaf != header.Superleaf {
				runs = append(runs, run{})
			}
			last := &runs[len(runs)-1]
			last.headers = append(last.headers, header)
		}
	}
	for i := range runs {
		runs[i].rank = sha256.Sum256(append(seed.Sum(nil), runs[i].headers[0].Root[:]...))
	}
	// Stable, because two superleaves may hold the same envelopes and so the same root.
	slices.SortStableFunc(runs, func(a, b run) int { return bytes.Compare(a.rank[:], b.rank[:]) })
	for _, run := range runs {
		ordered = append(ordered, run.headers...)
	}
	return ordered, after
}
