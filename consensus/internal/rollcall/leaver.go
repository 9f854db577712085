package rollcall

import (
	"context"
	"time"

	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
)

// AwaitRelease returns nil once a node that has left is no longer needed. HandedOver tells
// whether the node itself has made safe what its superleaf held, which only a monitor does.
//
// If its superleaf stays, most of that must say so. The leaver's own log may never learn of
// its removal, or may learn of it before the others do.
func (e *Endpoint) AwaitRelease(ctx context.Context, handedOver func() bool) error {
	finished := func(said standing) bool { return said.finished(e.config.Change) }
	nodes := e.config.Self.Superleaf.Nodes
	released := func(heard roll) bool { return handedOver() || heard.count(nodes, finished) > 0 }
	if superleaf := e.config.Members.Superleaf(e.config.Self.Superleaf.ID); superleaf != nil {
		nodes = superleaf.Nodes
		released = func(heard roll) bool { return heard.count(nodes, finished) >= cycle.Majority(len(nodes)) }
	}
	for {
		heard, err := e.callRoll(ctx, nodes, released)
		if err != nil || released(heard) {
			return err
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(mostPause):
		}
	}
}
