package exchange

import (
	"slices"
	"time"

	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

// stashCaps bounds what one sender may have in the stash, in superleaf caps.
const stashCaps = 4

// stash keeps other groups' blocks that have overtaken their records.
type stash struct {
	blocks []stashed
}

type stashed struct {
	block *cycle.TxBlock
	from  *topology.Node
	at    time.Duration
}

// add drops the block if it would take its sender past a limit in bytes.
func (s *stash) add(next stashed, limit int) {
	cost := next.block.Cost()
	for _, other := range s.blocks {
		if other.from == next.from {
			cost += other.block.Cost()
		}
	}
	if cost <= limit {
		s.blocks = append(s.blocks, next)
	}
}

func (s *stash) sweep(done func(stashed) bool) { s.blocks = slices.DeleteFunc(s.blocks, done) }
