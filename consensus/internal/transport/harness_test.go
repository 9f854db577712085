package transport

import (
	"crypto/tls"
	"crypto/x509"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hyperledger/fabric-lib-go/common/flogging"
	"github.com/hyperledger/fabric-lib-go/common/metrics"
	"github.com/hyperledger/fabric-lib-go/common/metrics/disabled"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
	"go.uber.org/zap/zaptest/observer"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"

	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/netgen"
)

// patience only keeps a broken test from hanging.
const patience = 30 * time.Second

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func newOrg() *netgen.Org { return must(netgen.NewOrg("OrdererMSP", "example.com", time.Now())) }

func enrol(org *netgen.Org) *netgen.Identity { return must(org.Enrol("node", netgen.RoleOrderer)) }

// node is one process. Its socket outlives its restarts, so that no other process can take the port.
type node struct {
	t        testing.TB
	id       topology.NodeID
	identity *netgen.Identity
	socket   net.Listener
	// tune may change the network before it serves.
	tune func(*GRPC)

	clientCertificate, serverCertificate atomic.Pointer[tls.Certificate]
	door                                 atomic.Pointer[door]
	connections                          atomic.Int32
	counts                               counts
	logs                                 *observer.ObservedLogs
	server                               *grpc.Server
	*GRPC
}

// door is the listener of one run of a node.
type door struct {
	net.Listener
	arrivals chan net.Conn
	closed   chan struct{}
	once     sync.Once
	// silent makes the connections that it has let in so far lose all bytes.
	silent atomic.Pointer[atomic.Bool]
}

func (d *door) Accept() (net.Conn, error) {
	select {
	case conn := <-d.arrivals:
		return &lossyConn{conn, d.silent.Load()}, nil
	case <-d.closed:
		return nil, net.ErrClosed
	}
}

func (d *door) Close() error {
	d.once.Do(func() { close(d.closed) })
	return nil
}

func (d *door) silence() { d.silent.Swap(&atomic.Bool{}).Store(true) }

type lossyConn struct {
	net.Conn
	silent *atomic.Bool
}

func (c *lossyConn) Read(p []byte) (int, error) {
	for {
		if n, err := c.Conn.Read(p); err != nil || !c.silent.Load() {
			return n, err
		}
	}
}

func (c *lossyConn) Write(p []byte) (int, error) {
	if c.silent.Load() {
		return len(p), nil
	}
	return c.Conn.Write(p)
}

func newNode(t testing.TB, id topology.NodeID, tune func(*GRPC)) *node {
	n := &node{t: t, id: id, identity: enrol(newOrg()), socket: must(net.Listen("tcp", "127.0.0.1:0")), tune: tune}
	n.clientCertificate.Store(&n.identity.TLS)
	n.serverCertificate.Store(&n.identity.TLS)
	n.start()
	go func() {
		for conn, err := n.socket.Accept(); err == nil; conn, err = n.socket.Accept() {
			n.connections.Add(1)
			d := n.door.Load()
			select {
			case d.arrivals <- conn:
			case <-d.closed:
				_ = conn.Close()
			}
		}
	}()
	t.Cleanup(func() {
		n.stop()
		_ = n.socket.Close()
	})
	return n
}

func (n *node) newServer() *grpc.Server {
	return grpc.NewServer(grpc.Creds(credentials.NewTLS(&tls.Config{
		ClientAuth:     tls.RequestClientCert,
		GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return n.serverCertificate.Load(), nil },
	})))
}

func (n *node) start() {
	var core zapcore.Core
	core, n.logs = observer.New(zapcore.DebugLevel)
	server := n.newServer()
	n.GRPC = NewGRPC(Options{
		Signer: n.identity.Signer, Server: server, ClientCertificate: n.clientCertificate.Load,
		Metrics: &n.counts, Logger: flogging.NewFabricLogger(zap.New(core)),
	})
	if n.tune != nil {
		n.tune(n.GRPC)
	}
	n.listen(server)
}

func (n *node) listen(server *grpc.Server) {
	d := &door{Listener: n.socket, arrivals: make(chan net.Conn), closed: make(chan struct{})}
	d.silent.Store(&atomic.Bool{})
	n.door.Store(d)
	n.server = server
	go func() { _ = server.Serve(d) }()
}

func (n *node) stop() {
	n.server.Stop()
	n.Close()
}

func (n *node) peer() Peer {
	return Peer{
		ID: n.id, Name: "node" + string(rune('0'+n.id)), Address: n.socket.Addr().String(),
		PublicKey: n.identity.Key.Public(), TLSRoots: []*x509.Certificate{n.identity.Org.TLSCA.Certificate},
	}
}

func (n *node) awaitLog(text string) {
	n.t.Helper()
	eventually(n.t, "a log line with "+text, func() bool { return n.logs.FilterMessageSnippet(text).Len() > 0 })
}

type delivery struct {
	from    topology.NodeID
	message []byte
}

// mailbox is a link that keeps what it gets.
type mailbox struct {
	Link
	t    testing.TB
	mail chan delivery
}

func (n *node) join(channel string, peers ...Peer) *mailbox {
	m := &mailbox{t: n.t, mail: make(chan delivery, 1<<14)}
	m.Link = n.Attach(channel, n.id, peers, func(from topology.NodeID, message []byte) { m.mail <- delivery{from, message} })
	return m
}

func (m *mailbox) next() delivery {
	m.t.Helper()
	select {
	case d := <-m.mail:
		return d
	case <-time.After(patience):
		m.t.Fatal("no message came")
		return delivery{}
	}
}

// reach resends text, as the layers above do, until it arrives.
func (m *mailbox) reach(to topology.NodeID, other *mailbox, text string) {
	m.t.Helper()
	eventually(m.t, "the arrival of "+text, func() bool {
		m.Send(to, Control, []byte(text))
		for len(other.mail) > 0 {
			if string(other.next().message) == text {
				return true
			}
		}
		return false
	})
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	poll, deadline := time.Tick(2*time.Millisecond), time.After(patience)
	for !holds() {
		select {
		case <-poll:
		case <-deadline:
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

func pair(t testing.TB, tune func(*GRPC)) (a, b *node, peers []Peer) {
	a, b = newNode(t, 1, tune), newNode(t, 2, tune)
	return a, b, []Peer{a.peer(), b.peer()}
}

// counts is a metrics.Provider that keeps its counters by name and labels.
type counts struct {
	disabled.Provider
	values sync.Map
}

type counter struct {
	counts *counts
	name   string
}

func (c *counts) NewCounter(o metrics.CounterOpts) metrics.Counter { return counter{c, o.Name} }

func (c *counts) of(name string) *atomic.Int64 {
	value, _ := c.values.LoadOrStore(name, &atomic.Int64{})
	return value.(*atomic.Int64)
}

func (c counter) With(labels ...string) metrics.Counter {
	return counter{c.counts, c.name + " " + strings.Join(labels, " ")}
}

func (c counter) Add(delta float64) { c.counts.of(c.name).Add(int64(delta)) }
