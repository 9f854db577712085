// Package traffic loads a channel with numbered transactions and audits the
// ledgers that result, through Broadcast and Deliver alone.
//
// It behaves as a careful client does: when a node is down or answers
// SERVICE_UNAVAILABLE it tries again until its context ends, and it takes any
// other refusal as final.
package traffic

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"time"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials"

	"github.com/rcanopus/rcanopus/chain"
)

const (
	retryPause      = 50 * time.Millisecond
	connectTimeout  = 20 * time.Second
	maxMessageBytes = 100 << 20
)

// Endpoint is an orderer's gRPC listener, with a name for errors.
type Endpoint struct{ Name, Address string }

// Client is one identity's connections to the orderers of one channel.
type Client struct {
	// Conns is in the order of the endpoints.
	Conns []*Conn

	channel string
	signer  chain.Signer
}

// Conn is a connection to one orderer. It reconnects by itself.
type Conn struct {
	Endpoint

	client  *Client
	conn    *grpc.ClientConn
	service orderer.AtomicBroadcastClient
}

// Dial prepares a connection to each endpoint, without waiting for any.
func Dial(channel string, signer chain.Signer, tlsConfig *tls.Config, endpoints []Endpoint) (*Client, error) {
	client := &Client{channel: channel, signer: signer}
	for _, endpoint := range endpoints {
		conn, err := grpc.NewClient("passthrough:///"+endpoint.Address,
			grpc.WithTransportCredentials(credentials.NewTLS(tlsConfig)),
			grpc.WithNoProxy(),
			grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(maxMessageBytes)),
			grpc.WithConnectParams(grpc.ConnectParams{
				Backoff:           backoff.Config{BaseDelay: retryPause, Multiplier: 1, MaxDelay: retryPause},
				MinConnectTimeout: connectTimeout,
			}))
		if err != nil {
			return nil, errors.Join(fmt.Errorf("node %s: %w", endpoint.Name, err), client.Close())
		}
		client.Conns = append(client.Conns, &Conn{Endpoint: endpoint, client: client, conn: conn, service: orderer.NewAtomicBroadcastClient(conn)})
	}
	return client, nil
}

// Close ends all connections.
func (c *Client) Close() error {
	var err error
	for _, conn := range c.Conns {
		err = errors.Join(err, conn.conn.Close())
	}
	return err
}

// finalError is a failure that trying again would not mend.
type finalError struct{ error }

func (e finalError) Unwrap() error { return e.error }

// refusal turns a status other than SUCCESS into an error.
func (c *Conn) refusal(status common.Status, info string) error {
	err := fmt.Errorf("node %s answered %v %q", c.Name, status, info)
	if status == common.Status_SERVICE_UNAVAILABLE {
		return err
	}
	return finalError{err}
}

func (c *Conn) broken(err error) error { return fmt.Errorf("node %s: %w", c.Name, err) }

// retry repeats attempt until it succeeds, fails for good, or ctx ends. Each
// attempt's context ends with it.
func retry(ctx context.Context, attempt func(context.Context) error) error {
	var last error
	for {
		attemptCtx, cancel := context.WithCancel(ctx)
		err := attempt(attemptCtx)
		cancel()
		if _, final := errors.AsType[finalError](err); final || err == nil {
			return err
		}
		if last == nil || ctx.Err() == nil {
			last = err
		}
		select {
		case <-ctx.Done():
			return fmt.Errorf("%w; the last failure: %w", context.Cause(ctx), last)
		case <-time.After(retryPause):
		}
	}
}
