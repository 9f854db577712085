package channels

import (
	"context"
	"fmt"
	"time"

	"github.com/rcanopus/rcanopus/chain"
)

// standstillTimeouts is how many of the dialer's timeouts the pull to a removal may go without a block.
const standstillTimeouts = 6

// awaitBlock returns 0 when grown is closed, or the channel halts. Members forget a node two changes after its removal,
// and its consenter then hears nobody. So while that cannot order, this looks for the removal, and returns its block's number.
func (r *Registry) awaitBlock(c *Channel, grown <-chan struct{}) (removal uint64) {
	for removal == 0 {
		select {
		case <-grown:
			return 0
		case <-c.ctx.Done():
			return 0
		case <-c.Chain.Errored():
		}
		if !standsStill(c.ctx, grown, r.options.Dialer.Timeout) {
			return 0
		}
		if c.Chain.WaitReady() == nil {
			continue
		}
		var err error
		if removal, err = c.follower.FindRemoval(c.ctx, c.Ledger, c.isMember); err != nil {
			logger.Debugf("Channel %s: cannot learn whether this node is still a member: %v", c.Name, err)
		}
	}
	return removal
}

// standsStill waits, and tells whether the time passed before grown was closed or ctx ended.
func standsStill(ctx context.Context, grown <-chan struct{}, wait time.Duration) bool {
	select {
	case <-time.After(wait):
		return true
	case <-grown:
	case <-ctx.Done():
	}
	return false
}

// pullToRemoval halts the consenter, so that the follower may append up to the block that removed the node, and starts the channel again.
func (r *Registry) pullToRemoval(c *Channel, removal uint64) {
	reason := fmt.Errorf("%w: block %d removed it, and it is pulling the blocks up to that", chain.ErrNotConsenter, removal)
	logger.Warnf("Channel %s: %v", c.Name, reason)
	r.publish(&Channel{Name: c.Name, Status: Active, Ledger: c.Ledger, Chain: stopped{func() error { return reason }}, life: c.life})
	c.running.Halt()
	c.running = nil

	ctx, cancel := context.WithCancel(c.ctx)
	c.work.Go(func() {
		defer cancel() // If the blocks never come, the consenter gets another try.
		for ctx.Err() == nil {
			if standsStill(ctx, c.Ledger.Grown(), standstillTimeouts*r.options.Dialer.Timeout) {
				return
			}
		}
	})
	c.follower.Follow(ctx, c.Ledger, func() bool { return c.Ledger.Height() <= removal })
	if cancel(); c.ctx.Err() == nil {
		r.start(c.life, c.Name)
	}
}
