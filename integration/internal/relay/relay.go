// Package relay stands between the processes of a network on loopback. It counts
// their bytes, and puts delay and a bandwidth cap between groups. TLS passes through it.
package relay

import (
	"context"
	"errors"
	"net"
	"sync"
	"sync/atomic"
	"time"
)

// Node is one process behind the relay.
type Node struct {
	Group string
	// Public is the address that the others dial, and Private the one that the node listens on.
	Public, Private string
}

// Shape describes the links between groups. Inside a group there is no delay or cap.
type Shape struct {
	RoundTrip time.Duration
	// BitsPerSecond caps what each node sends to other groups, and likewise what it receives; 0 is no cap.
	BitsPerSecond float64
}

// Traffic counts bytes, with those of TLS and gRPC.
type Traffic struct {
	BetweenGroups int64
	// Egress is what each node sent to all others.
	Egress []int64
}

// Relay forwards connections until Close.
type Relay struct {
	shape   Shape
	ends    []*end
	dialler func(net.Conn) (node int, found bool)
	between atomic.Int64

	ctx     context.Context
	cancel  context.CancelFunc
	running sync.WaitGroup
}

type end struct {
	Node
	sent atomic.Int64
	// lag is the nanoseconds that Slow adds.
	lag      atomic.Int64
	up, down wire
}

// Start listens on each node's public address. Dialler tells which node opened a
// connection; one from anybody else is closed, so that no traffic escapes the count.
func Start(nodes []Node, shape Shape, dialler func(net.Conn) (node int, found bool)) (*Relay, error) {
	r := &Relay{shape: shape, dialler: dialler}
	r.ctx, r.cancel = context.WithCancel(context.Background())
	for _, node := range nodes {
		r.ends = append(r.ends, &end{Node: node})
	}
	for _, to := range r.ends {
		listener, err := net.Listen("tcp", to.Public)
		if err != nil {
			r.Close()
			return nil, err
		}
		context.AfterFunc(r.ctx, func() { _ = listener.Close() })
		r.running.Go(func() { r.accept(listener, to) })
	}
	return r, nil
}

// Close ends all connections.
func (r *Relay) Close() {
	r.cancel()
	r.running.Wait()
}

// Slow adds to the round trip between a group and every other.
func (r *Relay) Slow(group string, roundTrip time.Duration) {
	for _, e := range r.ends {
		if e.Group == group {
			e.lag.Store(int64(roundTrip / 2))
		}
	}
}

// Take returns the traffic since it was last called.
func (r *Relay) Take() Traffic {
	traffic := Traffic{BetweenGroups: r.between.Swap(0)}
	for _, e := range r.ends {
		traffic.Egress = append(traffic.Egress, e.sent.Swap(0))
	}
	return traffic
}

func (r *Relay) accept(listener net.Listener, to *end) {
	for {
		conn, err := listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err == nil {
			r.running.Go(func() { r.serve(conn, to) })
		}
	}
}

func (r *Relay) serve(near net.Conn, to *end) {
	defer near.Close()
	index, found := r.dialler(near)
	if !found {
		return
	}
	far, err := net.Dial("tcp", to.Private)
	if err != nil {
		return
	}
	ctx, cancel := context.WithCancel(r.ctx)
	context.AfterFunc(ctx, func() { _, _ = near.Close(), far.Close() })
	var back sync.WaitGroup
	back.Go(func() {
		r.carry(ctx, far, near, to, r.ends[index])
		cancel()
	})
	r.carry(ctx, near, far, r.ends[index], to)
	cancel()
	back.Wait()
}
