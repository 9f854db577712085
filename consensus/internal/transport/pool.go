package transport

import (
	"crypto/tls"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"

	"github.com/rcanopus/rcanopus/chain"
)

// maxReplyBytes bounds the headers and the pings that a listener sends.
const maxReplyBytes = 16 << 10

// replyWindow is fixed, or gRPC would answer each of them with a ping of its own.
const replyWindow = 64 << 10

type destination struct {
	address string
	class   Class
}

type connection struct {
	client      *grpc.ClientConn
	destination destination
	opened      time.Time
	users       int
	// failed makes way for a new connection. Streams that still work may stay on this one.
	failed bool
}

// pool shares connections among channels, and closes those that nobody uses.
type pool struct {
	certificate func() *tls.Certificate

	mu      sync.Mutex
	current map[destination]*connection
}

// acquire does not wait for the network. It replaces a failed connection at once,
// not after gRPC's back-off, but once per retryPause however many channels ask.
func (p *pool) acquire(to destination) (*connection, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	c := p.current[to]
	if c == nil || c.failed && time.Since(c.opened) >= retryPause {
		client, err := p.newClient(to.address)
		if err != nil {
			return nil, err
		}
		c = &connection{client: client, destination: to, opened: time.Now()}
		p.current[to] = c
	}
	c.users++
	return c, nil
}

func (p *pool) newClient(address string) (*grpc.ClientConn, error) {
	config := &tls.Config{
		MinVersion: tls.VersionTLS12,
		NextProtos: []string{chain.ClusterProtocol},
		// The CAs depend on the channel, so each stream checks the chain before it sends anything.
		InsecureSkipVerify: true,
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
			if certificate := p.certificate(); certificate != nil {
				return certificate, nil
			}
			return &tls.Certificate{}, nil
		},
	}
	// With "passthrough", each connection looks the host up afresh.
	return grpc.NewClient("passthrough:///"+address,
		grpc.WithTransportCredentials(corking{credentials.NewTLS(config)}),
		grpc.WithWriteBufferSize(frameBytes),
		grpc.WithReadBufferSize(0), // TLS has one
		grpc.WithStaticStreamWindowSize(replyWindow), grpc.WithStaticConnWindowSize(replyWindow),
		grpc.WithDisableRetry(),
		grpc.WithMaxHeaderListSize(maxReplyBytes),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(maxReplyBytes), grpc.CallContentSubtype(codecName)))
}

func (p *pool) markFailed(c *connection) {
	p.mu.Lock()
	defer p.mu.Unlock()
	c.failed = true
}

// release ignores nil.
func (p *pool) release(c *connection) {
	if c == nil {
		return
	}
	p.mu.Lock()
	c.users--
	unused := c.users == 0
	if unused && p.current[c.destination] == c {
		delete(p.current, c.destination)
	}
	p.mu.Unlock()
	if unused {
		_ = c.client.Close()
	}
}
