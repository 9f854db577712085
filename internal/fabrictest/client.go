package fabrictest

import (
	"context"
	"crypto/sha256"
	"errors"
	"io"
	"math"
	"testing"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/internal/msptest"
	"github.com/rcanopus/rcanopus/internal/netgen"
)

// Client is a gRPC connection to an orderer.
type Client struct {
	Conn *grpc.ClientConn
	// TLSHash binds a seek to the connection.
	TLSHash []byte
}

// Connect shows the TLS certificate of user, if there is one.
func (s *Site) Connect(tb testing.TB, user *netgen.Identity) *Client {
	tb.Helper()
	client := Dial(tb, s.Address, credentials.NewTLS(s.TLS(user)))
	if user != nil {
		hash := sha256.Sum256(user.TLS.Leaf.Raw)
		client.TLSHash = hash[:]
	}
	return client
}

// Dial returns a connection that lasts until the test ends.
func Dial(tb testing.TB, address string, transport credentials.TransportCredentials) *Client {
	tb.Helper()
	conn, err := grpc.NewClient(address, grpc.WithTransportCredentials(transport), grpc.WithNoProxy(), grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(math.MaxInt32)))
	Must(tb, err)
	tb.Cleanup(func() { conn.Close() })
	return &Client{Conn: conn}
}

// Context ends with the test, or when it has hung.
func Context(tb testing.TB) context.Context {
	ctx, cancel := context.WithTimeout(tb.Context(), patience)
	tb.Cleanup(cancel)
	return ctx
}

// Broadcast sends envelopes on one stream without waiting, and returns all answers up to the stream's end.
func (c *Client) Broadcast(ctx context.Context, envelopes ...*common.Envelope) ([]*orderer.BroadcastResponse, error) {
	stream, err := orderer.NewAtomicBroadcastClient(c.Conn).Broadcast(ctx)
	if err != nil {
		return nil, err
	}
	go func() {
		for _, envelope := range envelopes {
			if stream.Send(envelope) != nil {
				return // Recv tells why
			}
		}
		_ = stream.CloseSend()
	}()
	var answers []*orderer.BroadcastResponse
	for {
		answer, err := stream.Recv()
		if errors.Is(err, io.EOF) {
			return answers, nil
		}
		if err != nil {
			return answers, err
		}
		answers = append(answers, answer)
	}
}

// Submit ends the test unless an envelope gets the status, with a reason if and only if it is a refusal. It returns the reason.
func (c *Client) Submit(tb testing.TB, envelope *common.Envelope, want common.Status) string {
	tb.Helper()
	answers, err := c.Broadcast(Context(tb), envelope)
	Must(tb, err)
	if len(answers) != 1 || answers[0].Status != want || (answers[0].Info == "") != (want == common.Status_SUCCESS) {
		tb.Fatalf("got the answers %v; want %s", answers, want)
	}
	return answers[0].Info
}

// At is the position of a block.
func At(number uint64) *orderer.SeekPosition {
	return &orderer.SeekPosition{Type: &orderer.SeekPosition_Specified{Specified: &orderer.SeekSpecified{Number: number}}}
}

// From asks for all blocks from one on, as a peer does.
func From(number uint64) *orderer.SeekInfo {
	return &orderer.SeekInfo{Start: At(number), Stop: At(math.MaxUint64)}
}

// SeekDraft returns a seek that is bound to the connection.
func (c *Client) SeekDraft(signer chain.Signer, channel string, info *orderer.SeekInfo) *Draft {
	draft := NewDraft(signer, common.HeaderType_DELIVER_SEEK_INFO, channel, msptest.Marshal(info))
	draft.Header.TlsCertHash = c.TLSHash
	return draft
}

// Delivery is a Deliver stream.
type Delivery struct {
	orderer.AtomicBroadcast_DeliverClient
}

// Deliver opens a stream with its first seek.
func (c *Client) Deliver(tb testing.TB, seek *common.Envelope) Delivery {
	tb.Helper()
	stream, err := orderer.NewAtomicBroadcastClient(c.Conn).Deliver(Context(tb))
	Must(tb, err)
	Must(tb, stream.Send(seek))
	return Delivery{stream}
}

// Seek opens a stream with a well-formed seek.
func (c *Client) Seek(tb testing.TB, signer chain.Signer, channel string, info *orderer.SeekInfo) Delivery {
	tb.Helper()
	return c.Deliver(tb, c.SeekDraft(signer, channel, info).Sign(tb))
}

// Block ends the test unless a block comes next.
func (d Delivery) Block(tb testing.TB) *common.Block {
	tb.Helper()
	response, err := d.Recv()
	Must(tb, err)
	if response.GetBlock() == nil {
		tb.Fatalf("got status %s; want a block", response.GetStatus())
	}
	return response.GetBlock()
}

// Rest reads up to the seek's status.
func (d Delivery) Rest(tb testing.TB) ([]*common.Block, common.Status) {
	tb.Helper()
	var blocks []*common.Block
	for {
		response, err := d.Recv()
		Must(tb, err)
		if response.GetBlock() == nil {
			return blocks, response.GetStatus()
		}
		blocks = append(blocks, response.GetBlock())
	}
}

// Want ends the test unless so many more blocks come and then the status, and a refusal ends the stream.
func (d Delivery) Want(tb testing.TB, count int, want common.Status) []*common.Block {
	tb.Helper()
	blocks, status := d.Rest(tb)
	if len(blocks) != count || status != want {
		tb.Fatalf("got %d blocks and %s; want %d and %s", len(blocks), status, count, want)
	}
	if want != common.Status_SUCCESS {
		if response, err := d.Recv(); !errors.Is(err, io.EOF) {
			tb.Fatalf("after %s the stream should end with OK; got %v, %v", want, response, err)
		}
	}
	return blocks
}
