package ordererconn

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"math"
	"time"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"

	"github.com/rcanopus/rcanopus/chain"
)

var (
	oldestPosition = &orderer.SeekPosition{Type: &orderer.SeekPosition_Oldest{Oldest: &orderer.SeekOldest{}}}
	newestPosition = &orderer.SeekPosition{Type: &orderer.SeekPosition_Newest{Newest: &orderer.SeekNewest{}}}
)

func numbered(number uint64) *orderer.SeekPosition {
	return &orderer.SeekPosition{Type: &orderer.SeekPosition_Specified{Specified: &orderer.SeekSpecified{Number: number}}}
}

// Newest returns the orderer's last block, even while it cannot commit.
func (c *Conn) Newest(ctx context.Context, channel string) (*common.Block, error) {
	return c.fetch(ctx, channel, newestPosition)
}

// Block returns a block that the orderer has.
func (c *Conn) Block(ctx context.Context, channel string, number uint64) (*common.Block, error) {
	block, err := c.fetch(ctx, channel, numbered(number))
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

func (c *Conn) fetch(ctx context.Context, channel string, position *orderer.SeekPosition) (block *common.Block, err error) {
	// To Fabric, a stop of "oldest" means the block that the seek starts at.
	for block, err = range c.seek(ctx, channel, stored(position, oldestPosition)) {
		break
	}
	if err != nil {
		return nil, err
	}
	if err := chain.CheckBlock(block); err != nil {
		return nil, c.damaged(err)
	}
	return block, nil
}

func (c *Conn) damaged(err error) error {
	return fmt.Errorf("orderer %s sent a damaged block (%w); ask another orderer", c.address, err)
}

// Follow yields blocks from a number on, waiting for each, until the caller stops or an
// error is yielded. It checks no block. The orderer must have the block before the first.
func (c *Conn) Follow(ctx context.Context, channel string, from uint64, content orderer.SeekInfo_SeekContentType) iter.Seq2[*common.Block, error] {
	return c.seek(ctx, channel, &orderer.SeekInfo{
		Start: numbered(from), Stop: numbered(math.MaxUint64), ContentType: content, ErrorResponse: orderer.SeekInfo_BEST_EFFORT,
	})
}

// Walk shows visit the orderer's blocks, unchecked, from the first to the one
// that is newest now. It gives up if the orderer is silent for the patience.
func (c *Conn) Walk(ctx context.Context, channel string, patience time.Duration, visit func(*common.Block) error) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	silence := time.AfterFunc(patience, func() { cancel(fmt.Errorf("waited %v; try another orderer, or a longer --timeout", patience)) })
	defer silence.Stop()
	for block, err := range c.seek(ctx, channel, stored(oldestPosition, newestPosition)) {
		if end, ok := errors.AsType[*Refusal](err); ok && end.Status == common.Status_SUCCESS {
			break
		}
		if silence.Stop(); err == nil {
			err = visit(block)
		}
		if err != nil {
			return err
		}
		silence.Reset(patience)
	}
	return nil
}

// stored asks for blocks that the orderer has already, even while it cannot commit.
func stored(start, stop *orderer.SeekPosition) *orderer.SeekInfo {
	return &orderer.SeekInfo{Start: start, Stop: stop, Behavior: orderer.SeekInfo_FAIL_IF_NOT_READY, ErrorResponse: orderer.SeekInfo_BEST_EFFORT}
}

var deliverRemedies = map[common.Status]string{
	common.Status_NOT_FOUND:           "it lacks the channel or the block; check the channel's name, and that the orderer has joined it",
	common.Status_FORBIDDEN:           "you may not read the channel; check --msp-id and --msp, and that your certificate has not expired",
	common.Status_BAD_REQUEST:         "check this machine's clock, and under mutual TLS give --tls-cert and --tls-key",
	common.Status_SERVICE_UNAVAILABLE: "it cannot serve the channel yet; try again, or ask another orderer",
}

// seek yields blocks and then an error. The status that ends a seek is a *Refusal, even if it is SUCCESS.
func (c *Conn) seek(ctx context.Context, channel string, info *orderer.SeekInfo) iter.Seq2[*common.Block, error] {
	return func(yield func(*common.Block, error) bool) {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		request, err := c.sign(common.HeaderType_DELIVER_SEEK_INFO, channel, info)
		if err != nil {
			yield(nil, err)
			return
		}
		stream, err := orderer.NewAtomicBroadcastClient(c).Deliver(ctx)
		if err != nil {
			yield(nil, c.unreachable(ctx, err))
			return
		}
		reply, err := exchange(stream, request)
		for ; err == nil && reply.GetBlock() != nil; reply, err = stream.Recv() {
			if !yield(reply.GetBlock(), nil) {
				return
			}
		}
		if err != nil {
			yield(nil, c.unreachable(ctx, err))
			return
		}
		yield(nil, &Refusal{c.address, reply.GetStatus(), fmt.Sprintf("channel %q: %s", channel, deliverRemedies[reply.GetStatus()])})
	}
}
