package server

import (
	"bufio"
	"errors"
	"io"
	"net"
	"sync"

	"google.golang.org/grpc/credentials"

	"github.com/rcanopus/rcanopus/chain"
)

// readAheadBytes lets one system call read several TLS records of another orderer.
const readAheadBytes = 128 << 10

// handshakes are a TLS listener's credentials. They tell the operator why a
// client could not connect, which gRPC keeps to its debug log.
type handshakes struct {
	credentials.TransportCredentials
	// consenter, unless nil, takes the connections that ask for chain.ClusterProtocol.
	consenter *handover
}

func (h handshakes) ServerHandshake(raw net.Conn) (net.Conn, credentials.AuthInfo, error) {
	socket := &readAhead{Conn: raw, reader: raw}
	conn, info, err := h.TransportCredentials.ServerHandshake(socket)
	// A probe of the port hangs up without a word.
	if err != nil && !errors.Is(err, io.EOF) {
		logger.Warnf("TLS handshake with %s failed: %.500q", raw.RemoteAddr(), err)
	}
	if session, _ := info.(credentials.TLSInfo); h.consenter == nil || session.State.NegotiatedProtocol != chain.ClusterProtocol {
		return conn, info, err
	}
	socket.reader = bufio.NewReaderSize(raw, readAheadBytes)
	select {
	case h.consenter.arrivals <- secured{conn, info}:
		return nil, nil, credentials.ErrConnDispatched
	case <-h.consenter.closed:
		return nil, nil, net.ErrClosed
	}
}

type readAhead struct {
	net.Conn
	reader io.Reader
}

func (r *readAhead) Read(p []byte) (int, error) { return r.reader.Read(p) }

// secured is a connection whose TLS handshake is over.
type secured struct {
	net.Conn
	info credentials.AuthInfo
}

// handover is the listener of the consenter's gRPC server, which shares a port with another.
type handover struct {
	address  net.Addr
	arrivals chan secured
	closed   chan struct{}
	closing  sync.Once
}

func newHandover() *handover {
	return &handover{arrivals: make(chan secured), closed: make(chan struct{})}
}

func (h *handover) Accept() (net.Conn, error) {
	select {
	case conn := <-h.arrivals:
		return conn, nil
	case <-h.closed:
		return nil, net.ErrClosed
	}
}

func (h *handover) Close() error {
	h.closing.Do(func() { close(h.closed) })
	return nil
}

func (h *handover) Addr() net.Addr { return h.address }

// alreadySecured are the credentials of that server.
type alreadySecured struct {
	credentials.TransportCredentials
}

func (alreadySecured) ServerHandshake(conn net.Conn) (net.Conn, credentials.AuthInfo, error) {
	if handed, ok := conn.(secured); ok {
		return handed.Conn, handed.info, nil
	}
	return nil, nil, errors.New("the connection has had no TLS handshake")
}
