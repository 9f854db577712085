package deliver

import (
	"context"
	"fmt"
	"time"

	"golang.org/x/sync/semaphore"
)

const (
	maxStreams = 16384
	// Streams at the ledger's end share its cached blocks. One that is more than recentBlocks
	// behind holds copies of its own, so only maxLaggards are served at a time.
	recentBlocks = 8
	maxLaggards  = 512
	// laggardPatience is how long another waits for a place, before it is told to ask elsewhere.
	laggardPatience = 10 * time.Second
)

// place is a stream's claim to be one of the laggards.
type place struct {
	laggards *semaphore.Weighted
	held     bool
}

// adjust takes or leaves the place, for a stream that is to be sent a whole block.
func (p *place) adjust(ctx context.Context, number, height uint64) error {
	if height-number <= recentBlocks {
		p.leave()
		return nil
	}
	if p.held {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, laggardPatience)
	defer cancel()
	if p.laggards.Acquire(ctx, 1) != nil {
		return fmt.Errorf("%d other streams are reading old blocks; try again, or ask another orderer", maxLaggards)
	}
	p.held = true
	return nil
}

func (p *place) leave() {
	if p.held {
		p.held = false
		p.laggards.Release(1)
	}
}
