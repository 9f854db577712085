package rollcall

import (
	"context"
	"slices"
	"time"

	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
)

// AwaitRelease returns nil once a node that has left is no longer needed. HandedOver tells
// whether the node itself has made safe what its superleaf held, which only a monitor does.
func (e *Endpoint) AwaitRelease(ctx context.Context, handedOver func() bool) error {
	asked := e.config.Self.Superleaf.Nodes
	if next := e.config.Members.Superleaf(e.config.Self.Superleaf.ID); next != nil && Replaces(e.config.Self.Superleaf, next) {
		asked = slices.Concat(asked, next.Nodes)
	} else if next != nil {
		asked = next.Nodes
	}
	released := func(heard roll) bool { return e.released(heard, handedOver()) }
	for {
		heard, err := e.callRoll(ctx, asked, released)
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

// released wants the word of most of a superleaf that stays, since the leaver's own log may never learn of its
// removal, or may learn of it before the others do. A log that no member carries on must have been handed on.
func (e *Endpoint) released(heard roll, handedOver bool) bool {
	old, birth := e.config.Self.Superleaf, e.config.Birth()
	finished := func(said standing) bool { return said.finished(e.config.Change) }
	finishedInThisLog := func(said standing) bool { return finished(said) && said.birth == birth }
	handedOn := handedOver || heard.count(old.Nodes, finishedInThisLog) > 0
	next := e.config.Members.Superleaf(old.ID)
	if next == nil {
		return handedOn
	}
	carriedOn := !Replaces(old, next) || birth == 0 || heard.count(next.Nodes, finishedInThisLog) > 0
	return heard.count(next.Nodes, finished) >= cycle.Majority(len(next.Nodes)) && (carriedOn || handedOn)
}
