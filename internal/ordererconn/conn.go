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

	"github.com/rcanopus/rcanopus/chain"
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

// Newest returns the orderer's last block, even while it cannot commit.
func (c *Conn) Newest(ctx context.Context, channel string) (*common.Block, error) {
	return c.seek(ctx, channel, &orderer.SeekPosition{Type: &orderer.SeekPosition_Newest{Newest: &orderer.SeekNewest{}}})
}

// Block returns a block that the orderer has.
func (c *Conn) Block(ctx context.Context, channel string, number uint64) (*common.Block, error) {
	block, err := c.seek(ctx, channel, &orderer.SeekPosition{Type: &orderer.SeekPosition_Specified{Specified: &orderer.SeekSpecified{Number: number}}})
	if err == nil && block.Header.Number != number {
		return nil, fmt.Errorf("orderer %s sent block %d in place of %d; ask another orderer", c.address, block.Header.Number, number)
	}
	return block, err
}

// ConfigBlock returns the orderer's last config block. It checks the block's
// data against its header, and takes the orderer's word for the rest.
func (c *Conn) ConfigBlock(ctx context.Context, channel string) (*common.Block, error) {
	newest, err := c.Newest(ctx, channel)
	if err != nil || chain.IsConfigBlock(newest) {
		return newest, err
	}
	number, _, err := chain.ReadMetadata(newest)
	if err != nil {
		return nil, c.damaged(err)
	}
	return c.Block(ctx, channel, number)
}

var deliverRemedies = map[common.Status]string{
	common.Status_NOT_FOUND:           "it lacks the channel or the block; check the channel's name, and that the orderer has joined it",
	common.Status_FORBIDDEN:           "you may not read the channel; check --msp-id and --msp, and that your certificate has not expired",
	common.Status_BAD_REQUEST:         "check this machine's clock, and under mutual TLS give --tls-cert and --tls-key",
	common.Status_SERVICE_UNAVAILABLE: "it cannot serve the channel yet; try again, or ask another orderer",
}

func (c *Conn) seek(ctx context.Context, channel string, position *orderer.SeekPosition) (*common.Block, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	// To Fabric, a stop of "oldest" means the block that the seek starts at.
	request, err := c.sign(common.HeaderType_DELIVER_SEEK_INFO, channel, &orderer.SeekInfo{
		Start: position, Stop: &orderer.SeekPosition{Type: &orderer.SeekPosition_Oldest{Oldest: &orderer.SeekOldest{}}},
		Behavior: orderer.SeekInfo_FAIL_IF_NOT_READY, ErrorResponse: orderer.SeekInfo_BEST_EFFORT,
	})
	if err != nil {
		return nil, err
	}
	reply, err := exchange(ctx, orderer.NewAtomicBroadcastClient(c).Deliver, request)
	switch {
	case err != nil:
		return nil, c.unreachable(ctx, err)
	case reply.GetBlock() == nil:
		return nil, &Refusal{c.address, reply.GetStatus(), fmt.Sprintf("channel %q: %s", channel, deliverRemedies[reply.GetStatus()])}
	}
	if err := chain.CheckBlock(reply.GetBlock()); err != nil {
		return nil, c.damaged(err)
	}
	return reply.GetBlock(), nil
}

// Update broadcasts a config update. An RCanopus orderer answers once its block
// is in the ledger, a stock one once it is queued. A refusal is a *Refusal.
func (c *Conn) Update(ctx context.Context, channel string, update *common.ConfigUpdateEnvelope) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	request, err := c.sign(common.HeaderType_CONFIG_UPDATE, channel, update)
	if err != nil {
		return err
	}
	reply, err := exchange(ctx, orderer.NewAtomicBroadcastClient(c).Broadcast, request)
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

// call is either stream of the ordering service.
type call[Reply any] interface {
	Send(*common.Envelope) error
	Recv() (*Reply, error)
}

func exchange[Reply any, Call call[Reply]](ctx context.Context, open func(context.Context, ...grpc.CallOption) (Call, error), request *common.Envelope) (*Reply, error) {
	stream, err := open(ctx)
	if err != nil {
		return nil, err
	}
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

func (c *Conn) damaged(err error) error {
	return fmt.Errorf("orderer %s sent a damaged block (%w); ask another orderer", c.address, err)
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
