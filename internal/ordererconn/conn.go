package ordererconn

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"unicode"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/internal/envelope"
	"github.com/rcanopus/rcanopus/msp"
)

// MaxBlockBytes bounds a block that is received. It is above Fabric's 100 MB limit on a message.
const MaxBlockBytes = 128 << 20

// Conn is a connection to one orderer. Close it after use.
type Conn struct {
	*grpc.ClientConn
	Signer *msp.Signer

	address     string
	tlsCertHash []byte
}

// Refusal is an orderer's answer other than SUCCESS.
type Refusal struct {
	Address string
	Status  common.Status
	Reason  string
}

func (r *Refusal) Error() string {
	return fmt.Sprintf("orderer %s answered %v: %s", r.Address, r.Status, printable(r.Reason))
}

// Dial reads the files that the options name. The first call connects.
func (o Options) Dial() (*Conn, error) {
	if host, port, err := net.SplitHostPort(o.Address); err != nil || host == "" || port == "" {
		return nil, fmt.Errorf("%q is not an orderer's address; give --orderer HOST:PORT", o.Address)
	}
	signer, err := o.Signer()
	if err != nil {
		return nil, err
	}
	tlsConfig, err := o.TLSConfig()
	if err != nil {
		return nil, err
	}
	conn, transport := &Conn{Signer: signer, address: o.Address}, insecure.NewCredentials()
	if tlsConfig != nil {
		transport = credentials.NewTLS(tlsConfig)
		for _, pair := range tlsConfig.Certificates {
			hash := sha256.Sum256(pair.Certificate[0])
			conn.tlsCertHash = hash[:]
		}
	}
	conn.ClientConn, err = grpc.NewClient("passthrough:///"+o.Address,
		grpc.WithTransportCredentials(transport), grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(MaxBlockBytes)))
	if err != nil {
		return nil, fmt.Errorf("orderer %q: %w", o.Address, err)
	}
	return conn, nil
}

// Address is where the orderer listens.
func (c *Conn) Address() string { return c.address }

// Update broadcasts a config update. An RCanopus orderer answers once its block
// is in the ledger, a stock one once it is queued. A refusal is a *Refusal.
func (c *Conn) Update(ctx context.Context, channel string, update *common.ConfigUpdateEnvelope) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	request, err := c.sign(common.HeaderType_CONFIG_UPDATE, channel, update)
	if err != nil {
		return err
	}
	stream, err := orderer.NewAtomicBroadcastClient(c).Broadcast(ctx)
	if err != nil {
		return c.unreachable(ctx, err)
	}
	reply, err := exchange(stream, request)
	if err != nil {
		return c.unreachable(ctx, err)
	}
	if reply.GetStatus() != common.Status_SUCCESS {
		return &Refusal{c.address, reply.GetStatus(), reply.GetInfo()}
	}
	return nil
}

func (c *Conn) sign(headerType common.HeaderType, channel string, content proto.Message) (*common.Envelope, error) {
	data, err := proto.Marshal(content)
	if err != nil {
		return nil, err
	}
	return envelope.NewBound(c.Signer, headerType, channel, data, c.tlsCertHash)
}

// exchange sends a stream's one request, and returns the first reply.
func exchange[Reply any](stream grpc.BidiStreamingClient[common.Envelope, Reply], request *common.Envelope) (*Reply, error) {
	// EOF says only that the call has ended; Recv tells why.
	if err := stream.Send(request); err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	return stream.Recv()
}

func (c *Conn) unreachable(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return fmt.Errorf("orderer %s did not answer: %w", c.address, context.Cause(ctx))
	}
	return fmt.Errorf("cannot talk to orderer %s (%s); check that it runs, and --orderer and the --tls flags", c.address, printable(status.Convert(err).Message()))
}

// printable keeps an orderer's words from steering the terminal.
func printable(text string) string {
	return strings.Map(func(char rune) rune {
		if unicode.IsPrint(char) {
			return char
		}
		return ' '
	}, fmt.Sprintf("%.4000s", text))
}
