package resume

import (
	"math"
	"math/rand/v2"
	"time"

	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/holdings"
	"github.com/rcanopus/rcanopus/consensus/internal/local"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
)

// Cause is why a superleaf begins a new lane.
type Cause int

// The causes.
const (
	// Blocked says that its next block cannot count where it is.
	Blocked Cause = iota + 1
	// BadBlock says that its next block is one that no sibling may hold, and so is dropped.
	BadBlock
	// OldCopy says that its log is one. The superleaf also returns to its instances as one that has lost its log.
	OldCopy
)

// Renewal returns the log entry that gives the superleaf a new lane, with the blocks that wait in its old one.
// There is no entry if no birth is left above those that have counted.
func Renewal(view *local.View, cause Cause) []byte {
	newest := max(view.State.Cursors.NewestBirth(view.Superleaf.ID), view.Store.Lane.Birth, uint64(time.Now().UnixNano())) //nolint:gosec // The clock is past 1970.
	if newest > math.MaxUint64-cycle.MaxBirthStep {
		return nil
	}
	cursor, _ := view.State.Cursors.At(view.Store.Lane)
	return holdings.RenewalEntry(&wire.Renewal{
		// The random part keeps two copies of one log from choosing the same lane.
		Birth: newest + 1 + rand.Uint64N(cycle.MaxBirthStep/4), //nolint:gosec // It need not be secret.
		After: cursor, UntilCycle: view.WindowEnd() + view.Depth, Forget: cause == OldCopy, DropNext: cause == BadBlock,
		// Commit checks the envelopes of an earlier config again (R10), so none rests on the word of a node that has left.
		ConfigSequence: max(view.Config.Sequence(), 1) - 1,
	})
}
