package transport

import (
	"context"
	"net"
	"sync"

	"google.golang.org/grpc/credentials"
)

// corking are TLS credentials whose connections make one system call for a write, not one for each record of it.
type corking struct {
	credentials.TransportCredentials
}

func (c corking) ClientHandshake(ctx context.Context, authority string, raw net.Conn) (net.Conn, credentials.AuthInfo, error) {
	socket := &cork{Conn: raw}
	conn, info, err := c.TransportCredentials.ClientHandshake(ctx, authority, socket)
	if err != nil {
		return nil, nil, err
	}
	return corked{conn, socket}, info, nil
}

// corkBuffers hold one write of gRPC each, so frameBytes and TLS's own bound them.
var corkBuffers = sync.Pool{New: func() any { return new([]byte) }}

// cork lies below TLS, which also writes by itself while it reads or closes.
type cork struct {
	net.Conn
	mu sync.Mutex
	// held is nil unless a write above TLS is under way.
	held *[]byte
}

func (c *cork) Write(p []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.held == nil {
		return c.Conn.Write(p)
	}
	*c.held = append(*c.held, p...)
	return len(p), nil
}

func (c *cork) hold() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.held, _ = corkBuffers.Get().(*[]byte)
}

func (c *cork) release() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	_, err := c.Conn.Write(*c.held)
	*c.held = (*c.held)[:0]
	corkBuffers.Put(c.held)
	c.held = nil
	return err
}

// corked lies above TLS. It has one writer at a time.
type corked struct {
	net.Conn
	socket *cork
}

func (c corked) Write(p []byte) (int, error) {
	c.socket.hold()
	n, err := c.Conn.Write(p)
	if failure := c.socket.release(); failure != nil {
		return 0, failure
	}
	return n, err
}

// Close sends no TLS alert, which would wait behind a write that is stuck. HTTP/2 has its own end.
func (c corked) Close() error { return c.socket.Close() }
