package transport

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/hyperledger/fabric-lib-go/common/flogging"
	"github.com/hyperledger/fabric-lib-go/common/metrics"
	"google.golang.org/grpc"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/consensus/internal/cadence"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

// Each channel has one stream to each peer for each class, so that HTTP/2's flow
// control keeps channels apart. Messages go from the dialler to the listener, and
// only pings come back. A frame is a gRPC message of raw bytes.
const (
	serviceName = "rcanopus.Transport"
	streamName  = "Carry"
	methodName  = "/" + serviceName + "/" + streamName
)

const (
	defaultDialTimeout = 5 * time.Second
	// retryPause parts the attempts to reach a peer, while there is traffic for it.
	retryPause = 100 * time.Millisecond
	pingPeriod = 2500 * time.Millisecond
	// deadAfter is the silence after which a stream and its connection are given up.
	deadAfter = 4 * pingPeriod
)

// Options are what a GRPC network needs from its process.
type Options struct {
	Signer chain.Signer
	// Server must use TLS and ask for a client certificate, and must not be serving yet.
	Server grpc.ServiceRegistrar
	// ClientCertificate is asked for each new connection.
	ClientCertificate func() *tls.Certificate
	// DialTimeout bounds a connection and its handshake; 5 s if zero.
	DialTimeout time.Duration
	Trust       chain.TLSTrust
	// Metrics and Logger may be nil.
	Metrics metrics.Provider
	Logger  *flogging.FabricLogger
}

// GRPC is a Network over mutual TLS. Its channels share one connection to each address for each class.
type GRPC struct {
	signer      chain.Signer
	trust       chain.TLSTrust
	dialTimeout time.Duration
	pingPeriod  time.Duration
	deadAfter   time.Duration
	logger      *flogging.FabricLogger
	meters      meters
	pool        pool
	refusals    throttle

	mu     sync.Mutex
	links  map[string]*link
	closed bool
}

// NewGRPC registers the transport's service with o.Server. It dials a peer when there is first something to send.
func NewGRPC(o Options) *GRPC {
	if o.Logger == nil {
		o.Logger = flogging.MustGetLogger("orderer.consensus.rcanopus.transport")
	}
	g := &GRPC{
		signer: o.Signer, trust: o.Trust, dialTimeout: cmp.Or(o.DialTimeout, defaultDialTimeout), pingPeriod: pingPeriod, deadAfter: deadAfter,
		logger: o.Logger, meters: newMeters(o.Metrics), links: map[string]*link{},
		pool: pool{certificate: o.ClientCertificate, current: map[destination]*connection{}},
	}
	o.Server.RegisterService(&grpc.ServiceDesc{
		ServiceName: serviceName,
		HandlerType: (*Network)(nil),
		Streams: []grpc.StreamDesc{{
			StreamName: streamName, ServerStreams: true, ClientStreams: true,
			Handler: func(_ any, stream grpc.ServerStream) error { return g.serve(stream) },
		}},
	}, g)
	return g
}

// Attach implements Network. If the channel is attached already, its earlier link stops.
func (g *GRPC) Attach(channelID string, self topology.NodeID, peers []Peer, handle Handler) Link {
	l := &link{network: g, channel: channelID, self: self, handle: handle, peers: map[topology.NodeID]*remote{}, byKey: map[KeyHash]*remote{}}
	l.ctx, l.cancel = context.WithCancel(context.Background())
	for _, peer := range peers {
		r := &remote{member: member{peer, g.trust}, key: peer.KeyHash()}
		for class := range Classes {
			counters := g.meters.with(channelID, peer.Name, class)
			r.senders[class] = newSender(l, r, class, counters)
			r.inboxes[class] = &inbox{turn: make(chan struct{}, 1), received: counters.received}
		}
		l.peers[peer.ID], l.byKey[r.key] = r, r
		if peer.ID == self {
			l.key = r.key
		}
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.closed {
		l.cancel()
		return l
	}
	if earlier := g.links[channelID]; earlier != nil {
		earlier.cancel()
	}
	g.links[channelID] = l
	return l
}

// Close closes all links and their connections. The server then has no stream of ours to wait for.
func (g *GRPC) Close() {
	g.mu.Lock()
	g.closed = true
	links := slices.Collect(maps.Values(g.links))
	g.mu.Unlock()
	for _, l := range links {
		l.Close()
	}
}

type link struct {
	network *GRPC
	channel string
	self    topology.NodeID
	key     KeyHash
	handle  Handler
	peers   map[topology.NodeID]*remote
	byKey   map[KeyHash]*remote

	ctx    context.Context
	cancel context.CancelFunc
}

func (l *link) untilPing() time.Duration { return cadence.Next(l.self, l.network.pingPeriod) }

// remote is all that a link keeps for one peer.
type remote struct {
	member
	key        KeyHash
	genesis    GenesisCheck
	mismatches throttle
	senders    [Classes]*sender
	inboxes    [Classes]*inbox
}

func (l *link) introductionTo(r *remote) string {
	return string(introduction{l.key, r.key, r.Genesis}.encode())
}

// checkGenesis is only for a peer that has proved its key.
func (l *link) checkGenesis(r *remote, shown *introduction) error {
	err := r.genesis.Check(&r.Peer, shown.shownGenesis())
	if errors.Is(err, errOtherGenesis) && r.mismatches.allows() {
		l.network.logger.Warnf("Channel %q: this node has genesis block %x and node %q has %x, so they do not talk; on whichever has the wrong one, "+
			"remove the channel with osnadmin, and join it with the block that the other members have", l.channel, r.Genesis, r.Name, shown.genesis)
	}
	return err
}

func (l *link) OtherGenesis(of topology.NodeID) []byte {
	if r := l.peers[of]; r != nil {
		return r.genesis.Other()
	}
	return nil
}

func (l *link) Send(to topology.NodeID, class Class, parts ...[]byte) bool {
	r := l.peers[to]
	return r != nil && class < Classes && r.senders[class].enqueue(parts)
}

func (l *link) Close() {
	l.cancel()
	g := l.network
	g.mu.Lock()
	if g.links[l.channel] == l {
		delete(g.links, l.channel)
	}
	g.mu.Unlock()
	for _, r := range l.peers {
		for class := range Classes {
			r.senders[class].wait()
			r.inboxes[class].wait()
		}
	}
}
