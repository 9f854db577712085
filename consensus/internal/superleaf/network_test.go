package superleaf

import (
	"bytes"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/rcanopus/rcanopus/consensus/internal/transport"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

const latency = time.Millisecond

type nodeID = topology.NodeID

type route struct {
	from, to nodeID
	class    transport.Class
}

type packet struct {
	due  time.Time
	data []byte
}

// weather is how a network treats messages. The zero value delivers all, in order.
type weather struct {
	loss, repeat float64
	// jitter is the most that a message is delayed by, while others overtake it.
	jitter time.Duration
	// drop, if set, picks messages to lose. It is called under the network's lock.
	drop func(r route, data []byte) bool
}

// network carries messages between the Logs of one test.
type network struct {
	mutex         sync.Mutex
	rng           *rand.Rand
	weather       weather
	logs          map[nodeID]*Log
	links         map[route]chan packet
	sent, largest int
	stop          chan struct{}
	running       sync.WaitGroup
}

func newNetwork(seed uint64) *network {
	return &network{
		rng: rand.New(rand.NewPCG(seed, 1)), logs: map[nodeID]*Log{}, links: map[route]chan packet{}, stop: make(chan struct{}),
	}
}

func (n *network) set(w weather) {
	n.mutex.Lock()
	defer n.mutex.Unlock()
	n.weather = w
}

func isolating(id nodeID) weather {
	return weather{drop: func(r route, _ []byte) bool { return r.from == id || r.to == id }}
}

func (n *network) attach(id nodeID, l *Log) {
	n.mutex.Lock()
	defer n.mutex.Unlock()
	n.logs[id] = l
}

// traffic returns the number of messages sent, and the size of the largest.
func (n *network) traffic() (sent, largest int) {
	n.mutex.Lock()
	defer n.mutex.Unlock()
	return n.sent, n.largest
}

func (n *network) send(r route, parts [][]byte) bool {
	data := bytes.Join(parts, nil)
	n.mutex.Lock()
	defer n.mutex.Unlock()
	n.sent, n.largest = n.sent+1, max(n.largest, len(data))
	w := n.weather
	if (w.drop != nil && w.drop(r, data)) || n.rng.Float64() < w.loss {
		return n.rng.IntN(4) > 0 // A sender seldom learns of a loss.
	}
	if n.rng.Float64() < w.repeat {
		n.stray(r, bytes.Clone(data), 3*time.Second)
	}
	if w.jitter > 0 {
		n.stray(r, data, w.jitter)
		return true
	}
	select {
	case n.link(r) <- packet{due: time.Now().Add(latency), data: data}:
		return true
	default:
		return false
	}
}

func (n *network) stray(r route, data []byte, within time.Duration) {
	due := time.Now().Add(latency + time.Duration(n.rng.Int64N(int64(within))))
	n.running.Go(func() { n.deliver(r, packet{due: due, data: data}) })
}

func (n *network) link(r route) chan packet {
	if n.links[r] == nil {
		link := make(chan packet, 1024)
		n.links[r] = link
		n.running.Go(func() {
			for {
				select {
				case p := <-link:
					n.deliver(r, p)
				case <-n.stop:
					return
				}
			}
		})
	}
	return n.links[r]
}

func (n *network) deliver(r route, p packet) {
	select {
	case <-time.After(time.Until(p.due)):
	case <-n.stop:
		return
	}
	n.mutex.Lock()
	l := n.logs[r.to]
	n.mutex.Unlock()
	if l != nil {
		l.Receive(r.from, p.data)
	}
}

func (n *network) close() {
	close(n.stop)
	n.running.Wait()
}
