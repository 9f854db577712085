// Package cadence makes the periodic work of a node's channels fall due together,
// so that an idle process wakes once for all, and their heartbeats share a write.
package cadence

import (
	"time"

	"github.com/rcanopus/rcanopus/consensus/topology"
)

// stagger keeps nodes with synchronised clocks from calling an election at the same moment.
const stagger = 37 * time.Millisecond

// Next returns the wait for the node's next multiple of period. It skips one that is less than
// an eighth of a period away, so that a clock that is being set back gives no tick twice.
func Next(node topology.NodeID, period time.Duration) time.Duration {
	least := period / 8
	earliest := time.Duration(time.Now().UnixNano()) + least + time.Duration(node)*stagger
	return least + period - earliest%period
}
