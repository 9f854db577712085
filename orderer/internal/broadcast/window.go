package broadcast

import (
	"context"
	"sync"

	"golang.org/x/sync/semaphore"
)

const (
	// A stream holds at most this much unanswered, or else one envelope, and has read one more.
	windowBytes     = 16 << 20
	windowEnvelopes = 8192
	// Beyond ownBytes and its first envelope, a stream borrows from the sharedBytes of all
	// streams. So those that are stalled can slow the others, but never stop them.
	ownBytes    = 32 << 10
	sharedBytes = 32 << 20
)

// window bounds the unanswered envelopes of one stream.
type window struct {
	shared *semaphore.Weighted
	freed  chan struct{}

	mutex          sync.Mutex
	held, borrowed int64
	closed         bool
}

// room is what one envelope takes of a window.
type room struct{ bytes, borrowed int64 }

func newWindow(shared *semaphore.Weighted) *window {
	return &window{shared: shared, freed: make(chan struct{}, 1)}
}

// acquire waits for the stream's own answers only: an empty window takes any envelope.
func (w *window) acquire(ctx context.Context, size int) (room, error) {
	for {
		if taken, ok := w.tryAcquire(size); ok {
			return taken, nil
		}
		select {
		case <-w.freed:
		case <-ctx.Done():
			return room{}, ctx.Err()
		}
	}
}

func (w *window) tryAcquire(size int) (room, bool) {
	taken := room{bytes: int64(max(size, windowBytes/windowEnvelopes))}
	w.mutex.Lock()
	defer w.mutex.Unlock()
	if w.held > 0 && w.held-w.borrowed+taken.bytes > ownBytes {
		taken.borrowed = taken.bytes
	}
	if w.closed || w.held > 0 && w.held+taken.bytes > windowBytes || !w.shared.TryAcquire(taken.borrowed) {
		return room{}, false
	}
	w.held, w.borrowed = w.held+taken.bytes, w.borrowed+taken.borrowed
	return taken, true
}

func (w *window) release(taken room) {
	w.mutex.Lock()
	defer w.mutex.Unlock()
	w.held, w.borrowed = w.held-taken.bytes, w.borrowed-taken.borrowed
	w.shared.Release(taken.borrowed)
	select {
	case w.freed <- struct{}{}:
	default:
	}
}

// close gives back all that is borrowed. No release may follow.
func (w *window) close() {
	w.mutex.Lock()
	defer w.mutex.Unlock()
	w.closed = true
	w.shared.Release(w.borrowed)
}
