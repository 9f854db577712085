package broadcast

import (
	"context"
	"sync"
)

// queue hands requests from one goroutine to another, in order. It grows on
// demand, as most streams carry one envelope; the stream's window bounds it.
type queue struct {
	mutex    sync.Mutex
	requests []*request
	pushed   chan struct{}
}

func newQueue() *queue { return &queue{pushed: make(chan struct{}, 1)} }

func (q *queue) push(r *request) {
	q.mutex.Lock()
	q.requests = append(q.requests, r)
	q.mutex.Unlock()
	select {
	case q.pushed <- struct{}{}:
	default:
	}
}

// pop returns nil once ctx has ended.
func (q *queue) pop(ctx context.Context) *request {
	for ctx.Err() == nil {
		if r := q.first(); r != nil {
			return r
		}
		select {
		case <-q.pushed:
		case <-ctx.Done():
		}
	}
	return nil
}

func (q *queue) first() *request {
	q.mutex.Lock()
	defer q.mutex.Unlock()
	if len(q.requests) == 0 {
		return nil
	}
	r := q.requests[0]
	q.requests[0], q.requests = nil, q.requests[1:]
	return r
}
