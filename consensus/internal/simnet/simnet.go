// Package simnet is a transport.Network in memory, for testing/synctest.
//
// A message takes a millisecond, and those of one sender and class keep their
// order unless a rule delays some. Queues are bounded as the real ones are. As
// there, nodes know each other by their keys, and must have the same genesis block.
package simnet

import (
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rcanopus/rcanopus/consensus/internal/transport"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

// Latency is how long a message takes if no rule delays it.
const Latency = time.Millisecond

// Packet is a message on its way to one endpoint.
type Packet struct {
	FromEndpoint, ToEndpoint string
	// From and To are the IDs that the sender's config gives.
	From, To topology.NodeID
	Class    transport.Class
	// Data may be kept by a rule, but not changed.
	Data []byte
}

// Verdict is what a rule does to a packet. The zero value delivers it.
type Verdict struct {
	Drop bool
	// Delay is added to Latency.
	Delay time.Duration
	// Replace is delivered in place of the data, unless it is nil.
	Replace   []byte
	Duplicate bool
}

// Net joins endpoints. It is safe for concurrent use.
type Net struct {
	seed uint64

	rule   atomic.Pointer[func(Packet) Verdict]
	ruleMu sync.Mutex

	mu sync.Mutex
	// links are replaced, never changed in place, so a sender can use them unlocked.
	links   map[address][]*link
	traffic map[route]int64
	closed  bool
	running sync.WaitGroup
}

type address struct {
	channel string
	key     transport.KeyHash
}

type route struct {
	from, to topology.NodeID
	class    transport.Class
}

// New returns an empty network. The seed decides which of several senders'
// simultaneous messages arrives first.
func New(seed uint64) *Net {
	return &Net{seed: seed, links: map[address][]*link{}, traffic: map[route]int64{}}
}

// Endpoint returns the network as one process sees it. Two endpoints may attach
// as the same node: both get its messages. If one endpoint attaches to a channel
// as the same node again, its earlier link stops.
func (n *Net) Endpoint(name string) transport.Network { return endpoint{n, name} }

// SetRule sets what happens to the packets sent from now on; nil delivers all.
// Rules run one at a time, within Send. They may call the Net, but no Link.
func (n *Net) SetRule(rule func(Packet) Verdict) { n.rule.Store(&rule) }

func (n *Net) judge(p Packet) Verdict {
	rule := n.rule.Load()
	if rule == nil || *rule == nil {
		return Verdict{}
	}
	n.ruleMu.Lock()
	defer n.ruleMu.Unlock()
	return (*rule)(p)
}

// Inject delivers a packet as if p.From had sent it, past the rule and the
// counters. If p.ToEndpoint is empty, all endpoints of p.To get it.
func (n *Net) Inject(channel string, p Packet) {
	for _, receiver := range n.attachedAs(channel, p.To) {
		if p.ToEndpoint == "" || p.ToEndpoint == receiver.endpoint {
			receiver.enqueue(p.From, p.Class, slices.Clone(p.Data), 0)
		}
	}
}

func (n *Net) attachedAs(channel string, id topology.NodeID) (found []*link) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for at, twins := range n.links {
		for _, l := range twins {
			if at.channel == channel && l.self == id {
				found = append(found, l)
			}
		}
	}
	slices.SortFunc(found, func(a, b *link) int { return strings.Compare(a.endpoint, b.endpoint) })
	return found
}

// Bytes is how much one node has sent to another in a class, whether or not it arrived.
func (n *Net) Bytes(from, to topology.NodeID, class transport.Class) int64 {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.traffic[route{from, to, class}]
}

// TotalBytes is the sum of Bytes over all nodes and classes.
func (n *Net) TotalBytes() (total int64) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, bytes := range n.traffic {
		total += bytes
	}
	return total
}

// Close stops all links, and waits for running handlers.
func (n *Net) Close() {
	n.mu.Lock()
	links := n.links
	n.links, n.closed = nil, true
	n.mu.Unlock()
	for _, twins := range links {
		for _, l := range twins {
			l.stop()
		}
	}
	n.running.Wait()
}

// latency falls short of Latency by under a microsecond that is fixed for the route.
func (n *Net) latency(r route) time.Duration {
	random := rand.NewPCG(n.seed, uint64(r.from)<<33^uint64(r.to)<<1^uint64(r.class))
	return Latency - time.Duration(random.Uint64()%uint64(time.Microsecond))
}

type endpoint struct {
	net  *Net
	name string
}

func (e endpoint) Attach(channelID string, self topology.NodeID, peers []transport.Peer, handle transport.Handler) transport.Link {
	n := e.net
	l := &link{
		net: n, endpoint: e.name, self: self, handle: handle,
		peers: map[topology.NodeID]*remote{}, byKey: map[transport.KeyHash]*remote{}, lanes: map[route]*lane{}, stopped: make(chan struct{}),
	}
	for _, peer := range peers {
		r := &remote{Peer: peer, key: peer.KeyHash()}
		l.peers[peer.ID], l.byKey[r.key] = r, r
	}
	l.address = address{channelID, l.peers[self].key}
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.closed {
		l.stop()
		return l
	}
	twins := []*link{}
	for _, other := range n.links[l.address] {
		if other.endpoint == e.name {
			other.stop()
		} else {
			twins = append(twins, other)
		}
	}
	n.links[l.address] = append(twins, l)
	return l
}
