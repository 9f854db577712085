package cycle

import (
	"math"
	"slices"

	"github.com/rcanopus/rcanopus/consensus/topology"
)

// MaxLanes is how many lanes of one superleaf can count at once. A newer lane
// closes the oldest for good.
const MaxLanes = 4

const (
	// lastClockBirth is the latest birth that a clock can give, in nanoseconds.
	lastClockBirth = math.MaxInt64
	// MaxBirthStep is how far beyond that, or beyond its superleaf's newest, a lane may be born.
	MaxBirthStep = 1 << 20
)

// Cursor is the last transaction block of a lane that counted.
type Cursor struct {
	Lane
	Sequence uint64
}

// Cursors is sorted by lane.
type Cursors []Cursor

func (c Cursors) search(lane Lane) (int, bool) {
	return slices.BinarySearchFunc(c, lane, func(cursor Cursor, lane Lane) int { return cursor.Compare(lane) })
}

// of returns the span of one superleaf's lanes.
func (c Cursors) of(superleaf topology.SuperleafID) (start, end int) {
	start, _ = c.search(Lane{Superleaf: superleaf})
	for end = start; end < len(c) && c[end].Superleaf == superleaf; {
		end++
	}
	return start, end
}

// At returns a lane's cursor, and whether more of its blocks can still count.
func (c Cursors) At(lane Lane) (sequence uint64, open bool) {
	index, found := c.search(lane)
	if found {
		return c[index].Sequence, true
	}
	start, end := c.of(lane.Superleaf)
	return 0, end-start < MaxLanes || index > start
}

// NewestBirth returns that of a superleaf's newest lane that has counted, or 0.
func (c Cursors) NewestBirth(superleaf topology.SuperleafID) uint64 {
	if start, end := c.of(superleaf); end > start {
		return c[end-1].Birth
	}
	return 0
}

// MayBegin tells whether a lane leaves room for newer ones. Otherwise a faulty superleaf
// could use up the highest births, and stay closed even after it has been reinstalled.
func (c Cursors) MayBegin(lane Lane) bool {
	newest := max(c.NewestBirth(lane.Superleaf), lastClockBirth)
	return lane.Birth <= newest || lane.Birth-newest <= MaxBirthStep
}

// Total adds up the cursors of one superleaf's lanes.
func (c Cursors) Total(superleaf topology.SuperleafID) (total uint64) {
	start, end := c.of(superleaf)
	for _, cursor := range c[start:end] {
		total += cursor.Sequence
	}
	return total
}

// Ahead tells whether a block may still count.
func (c Cursors) Ahead(header Header) bool {
	sequence, open := c.At(header.Lane)
	return open && header.Sequence > sequence
}

// Advance applies R6: a block counts only if it is the next after its lane's cursor.
func (c *Cursors) Advance(header Header) (counts bool) {
	if sequence, open := c.At(header.Lane); !open || header.Sequence != sequence+1 {
		return false
	}
	index, found := c.search(header.Lane)
	if found {
		(*c)[index].Sequence++
		return true
	}
	*c = slices.Insert(*c, index, Cursor{header.Lane, 1})
	if start, end := c.of(header.Superleaf); end-start > MaxLanes {
		*c = slices.Delete(*c, start, start+1)
	}
	return true
}
