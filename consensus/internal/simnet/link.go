package simnet

import (
	"bytes"
	"slices"
	"sync"
	"time"

	"github.com/rcanopus/rcanopus/consensus/internal/transport"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

type link struct {
	net      *Net
	endpoint string
	address  address
	self     topology.NodeID
	peers    map[topology.NodeID]*remote
	byKey    map[transport.KeyHash]*remote
	handle   transport.Handler

	mu      sync.Mutex
	lanes   map[route]*lane
	stopped chan struct{}
	running sync.WaitGroup
}

// remote is what a link knows of one peer.
type remote struct {
	transport.Peer
	key     transport.KeyHash
	genesis transport.GenesisCheck
}

// lane holds one sender's messages of one class, by the time that they are due.
type lane struct {
	latency time.Duration
	queue   []message
	cost    int
	// timer is set for the first message.
	timer *time.Timer
}

type message struct {
	due  time.Time
	data []byte
}

func (l *link) isStopped() bool {
	select {
	case <-l.stopped:
		return true
	default:
		return false
	}
}

func (l *link) Send(to topology.NodeID, class transport.Class, parts ...[]byte) bool {
	size := 0
	for _, part := range parts {
		size += len(part)
	}
	peer := l.peers[to]
	if peer == nil || class >= transport.Classes || size > transport.MaxMessageBytes || l.isStopped() {
		return false
	}
	n, from := l.net, l.self
	n.mu.Lock()
	n.traffic[route{from, to, class}] += int64(size)
	receivers := n.links[address{l.address.channel, peer.key}]
	n.mu.Unlock()
	if len(receivers) == 0 {
		return false
	}
	data, queued := bytes.Join(parts, nil), false
	for _, receiver := range receivers {
		verdict := n.judge(Packet{l.endpoint, receiver.endpoint, from, to, class, data})
		if verdict.Drop {
			queued = true // The sender cannot tell.
			continue
		}
		sender := receiver.byKey[l.address.key]
		if sender == nil || !greet(sender, peer) {
			continue
		}
		delivered := data
		if verdict.Replace != nil {
			delivered = verdict.Replace
		}
		queued = receiver.enqueue(sender.ID, class, slices.Clone(delivered), verdict.Delay) || queued
		if verdict.Duplicate {
			receiver.enqueue(sender.ID, class, slices.Clone(delivered), verdict.Delay)
		}
	}
	return queued
}

// greet has two nodes show each other their genesis blocks, and tells whether they may talk. Each is given as the other knows it.
func greet(a, b *remote) bool {
	first, second := a.mayShow(b.Genesis), b.mayShow(a.Genesis)
	return first && second
}

// mayShow lets a link that has no genesis hash stand for the first release, which checks none.
func (r *remote) mayShow(genesis []byte) bool {
	return r.Genesis == nil || r.genesis.Check(&r.Peer, genesis) == nil
}

func (l *link) OtherGenesis(of topology.NodeID) []byte {
	if peer := l.peers[of]; peer != nil {
		return peer.genesis.Other()
	}
	return nil
}

func (l *link) enqueue(from topology.NodeID, class transport.Class, data []byte, delay time.Duration) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.peers[from] == nil || l.isStopped() {
		return false
	}
	r := route{from, l.self, class}
	q := l.lanes[r]
	if q == nil {
		q = &lane{latency: l.net.latency(r), timer: time.NewTimer(Latency)}
		l.lanes[r] = q
		l.net.running.Add(1)
		l.running.Go(func() {
			defer l.net.running.Done()
			l.deliver(from, q)
		})
	}
	cost := transport.QueueCost(len(data))
	if len(q.queue) > 0 && q.cost+cost > class.QueueBytes() {
		return false
	}
	wait := q.latency + max(delay, 0)
	due := time.Now().Add(wait)
	place := len(q.queue)
	for place > 0 && q.queue[place-1].due.After(due) {
		place--
	}
	q.queue = slices.Insert(q.queue, place, message{due, data})
	q.cost += cost
	if place == 0 {
		q.timer.Reset(wait)
	}
	return true
}

func (l *link) deliver(from topology.NodeID, q *lane) {
	defer q.timer.Stop()
	for {
		select {
		case <-l.stopped:
			return
		case <-q.timer.C:
		}
		for data, ok := l.takeDue(q); ok; data, ok = l.takeDue(q) {
			l.handle(from, data)
		}
	}
}

// takeDue returns the lane's first message if it is due, or else sets the timer for it.
func (l *link) takeDue(q *lane) ([]byte, bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(q.queue) == 0 || l.isStopped() {
		return nil, false
	}
	first := q.queue[0]
	if wait := time.Until(first.due); wait > 0 {
		q.timer.Reset(wait)
		return nil, false
	}
	q.queue[0] = message{}
	if len(q.queue) == 1 {
		q.queue = q.queue[:0] // Keeps the room for the next message.
	} else {
		q.queue = q.queue[1:]
	}
	q.cost -= transport.QueueCost(len(first.data))
	return first.data, true
}

func (l *link) stop() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.isStopped() {
		close(l.stopped)
	}
}

func (l *link) Close() {
	l.stop()
	n := l.net
	n.mu.Lock()
	if twins := n.links[l.address]; slices.Contains(twins, l) {
		n.links[l.address] = slices.DeleteFunc(slices.Clone(twins), func(other *link) bool { return other == l })
	}
	n.mu.Unlock()
	l.running.Wait()
}
