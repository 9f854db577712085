package intake

import (
	"context"
	"sync"
)

// gate is where clients wait for room. It has a lock of its own, so that they do not contend for the node's.
type gate struct {
	mu      sync.Mutex
	refusal error
	// changed is closed when there may be room.
	changed chan struct{}
}

// awaitChange lets go of the lock while it waits.
func (g *gate) awaitChange(ctx context.Context) error {
	if g.changed == nil {
		g.changed = make(chan struct{})
	}
	changed := g.changed
	g.mu.Unlock()
	defer g.mu.Lock()
	select {
	case <-changed:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (g *gate) signal() {
	if g.changed != nil {
		close(g.changed)
		g.changed = nil
	}
}
