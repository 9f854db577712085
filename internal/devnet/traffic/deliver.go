package traffic

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"math"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/internal/envelope"
)

// Blocks yields the node's blocks from a number on, waiting for each, until the
// caller stops or an error is yielded.
func (c *Conn) Blocks(ctx context.Context, from uint64) iter.Seq2[*common.Block, error] {
	return c.follow(ctx, from, orderer.SeekInfo_BLOCK)
}

// Headers is Blocks without the transactions.
func (c *Conn) Headers(ctx context.Context, from uint64) iter.Seq2[*common.Block, error] {
	return c.follow(ctx, from, orderer.SeekInfo_HEADER_WITH_SIG)
}

func (c *Conn) follow(ctx context.Context, from uint64, content orderer.SeekInfo_SeekContentType) iter.Seq2[*common.Block, error] {
	return func(yield func(*common.Block, error) bool) {
		next := from
		err := retry(ctx, func(ctx context.Context) error {
			request := &orderer.SeekInfo{Start: position(next), Stop: position(math.MaxUint64), ContentType: content}
			return c.seek(ctx, request, func(block *common.Block) bool {
				next++
				return yield(block, nil)
			})
		})
		if err != nil {
			yield(nil, fmt.Errorf("waiting for block %d of node %s: %w", next, c.Name, err))
		}
	}
}

// Height returns the number of blocks that the node has, even while it cannot commit.
func (c *Conn) Height(ctx context.Context) (uint64, error) {
	newest := &orderer.SeekPosition{Type: &orderer.SeekPosition_Newest{Newest: &orderer.SeekNewest{}}}
	request := &orderer.SeekInfo{Start: newest, Stop: newest, ContentType: orderer.SeekInfo_HEADER_WITH_SIG, ErrorResponse: orderer.SeekInfo_BEST_EFFORT}
	var height uint64
	err := retry(ctx, func(ctx context.Context) error {
		return c.seek(ctx, request, func(block *common.Block) bool {
			height = block.GetHeader().GetNumber() + 1
			return false
		})
	})
	return height, err
}

func position(number uint64) *orderer.SeekPosition {
	return &orderer.SeekPosition{Type: &orderer.SeekPosition_Specified{Specified: &orderer.SeekSpecified{Number: number}}}
}

// seek hands blocks to take, and returns nil only once take wants no more.
func (c *Conn) seek(ctx context.Context, request *orderer.SeekInfo, take func(*common.Block) bool) error {
	data, err := proto.Marshal(request)
	if err != nil {
		return finalError{err}
	}
	signed, err := envelope.New(c.client.signer, common.HeaderType_DELIVER_SEEK_INFO, c.client.channel, data)
	if err != nil {
		return finalError{err}
	}
	stream, err := c.service.Deliver(ctx)
	if err != nil {
		return c.broken(err)
	}
	if err := stream.Send(signed); err != nil && !errors.Is(err, io.EOF) {
		return c.broken(err)
	}
	for {
		reply, err := stream.Recv()
		switch {
		case err != nil:
			return c.broken(err)
		case reply.GetStatus() == common.Status_NOT_FOUND:
			// A node that is behind says so of a block that it will have later.
			return fmt.Errorf("node %s lacks the channel or the block", c.Name)
		case reply.GetBlock() == nil:
			return c.refusal(reply.GetStatus(), "to Deliver")
		case !take(reply.GetBlock()):
			return nil
		}
	}
}
