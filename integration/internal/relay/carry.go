package relay

import (
	"context"
	"io"
	"sync"
	"time"
)

const (
	chunkBytes = 64 << 10
	// flightChunks bounds what is on its way over one connection.
	flightChunks = 1024
	// readAhead is how long a chunk may queue for its wire. Beyond it the sender is held back.
	readAhead = 20 * time.Millisecond
)

// wire is one direction of a node's capped link.
type wire struct {
	mutex sync.Mutex
	free  time.Time
}

// occupy returns when a transfer that joins the wire's queue now has passed.
func (w *wire) occupy(now time.Time, duration time.Duration) time.Time {
	w.mutex.Lock()
	defer w.mutex.Unlock()
	w.free = later(w.free, now).Add(duration)
	return w.free
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

type chunk struct {
	data    []byte
	arrival time.Time
}

// carry moves one direction of a connection, until it or ctx ends.
func (r *Relay) carry(ctx context.Context, source io.Reader, sink io.Writer, from, to *end) {
	buffer := make([]byte, chunkBytes)
	if from.Group == to.Group {
		for {
			n, err := source.Read(buffer)
			from.sent.Add(int64(n))
			if _, writeErr := sink.Write(buffer[:n]); err != nil || writeErr != nil {
				return
			}
		}
	}
	flight := make(chan chunk, flightChunks)
	var landing sync.WaitGroup
	defer landing.Wait()
	defer close(flight)
	landing.Go(func() {
		for c := range flight {
			sleepUntil(ctx, c.arrival)
			_, _ = sink.Write(c.data) // The other direction's read finds a broken connection.
		}
	})
	for {
		n, err := source.Read(buffer)
		if n > 0 {
			from.sent.Add(int64(n))
			r.between.Add(int64(n))
			departure := r.departure(from, to, n)
			flight <- chunk{append([]byte(nil), buffer[:n]...), departure.Add(r.shape.RoundTrip/2 + time.Duration(from.lag.Load()+to.lag.Load()))}
			sleepUntil(ctx, departure.Add(-readAhead))
		}
		if err != nil {
			return
		}
	}
}

func (r *Relay) departure(from, to *end, bytes int) time.Time {
	now := time.Now()
	if r.shape.BitsPerSecond == 0 {
		return now
	}
	duration := time.Duration(float64(8*bytes) / r.shape.BitsPerSecond * float64(time.Second))
	return later(from.up.occupy(now, duration), to.down.occupy(now, duration))
}

func sleepUntil(ctx context.Context, moment time.Time) {
	if wait := time.Until(moment); wait > 0 {
		select {
		case <-time.After(wait):
		case <-ctx.Done():
		}
	}
}
