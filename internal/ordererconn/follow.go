package ordererconn

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"math"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"
)

// Address is where the orderer listens.
func (c *Conn) Address() string { return c.address }

// Follow yields blocks from a number on, waiting for each, until the caller stops or an
// error is yielded. It checks no block. The orderer must have the block before the first.
func (c *Conn) Follow(ctx context.Context, channel string, from uint64, content orderer.SeekInfo_SeekContentType) iter.Seq2[*common.Block, error] {
	return func(yield func(*common.Block, error) bool) {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		stream, err := c.openSeek(ctx, channel, &orderer.SeekInfo{
			Start: numbered(from), Stop: numbered(math.MaxUint64), ContentType: content, ErrorResponse: orderer.SeekInfo_BEST_EFFORT,
		})
		for err == nil {
			var reply *orderer.DeliverResponse
			switch reply, err = stream.Recv(); {
			case err != nil:
				err = c.unreachable(ctx, err)
			case reply.GetBlock() == nil:
				err = &Refusal{c.address, reply.GetStatus(), fmt.Sprintf("channel %q: %s", channel, deliverRemedies[reply.GetStatus()])}
			case !yield(reply.GetBlock(), nil):
				return
			}
		}
		yield(nil, err)
	}
}

func (c *Conn) openSeek(ctx context.Context, channel string, seek *orderer.SeekInfo) (orderer.AtomicBroadcast_DeliverClient, error) {
	request, err := c.sign(common.HeaderType_DELIVER_SEEK_INFO, channel, seek)
	if err != nil {
		return nil, err
	}
	stream, err := orderer.NewAtomicBroadcastClient(c).Deliver(ctx)
	if err == nil {
		err = stream.Send(request)
	}
	// EOF says only that the call has ended; Recv tells why.
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, c.unreachable(ctx, err)
	}
	return stream, nil
}

func numbered(number uint64) *orderer.SeekPosition {
	return &orderer.SeekPosition{Type: &orderer.SeekPosition_Specified{Specified: &orderer.SeekSpecified{Number: number}}}
}
