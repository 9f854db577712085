package ordererconn

import (
	"context"
	"fmt"
	"time"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"
	"google.golang.org/grpc"
)

// Walk shows visit the orderer's blocks, unchecked, from the first to the one
// that is newest now. It gives up if the orderer is silent for the patience.
func (c *Conn) Walk(ctx context.Context, channel string, patience time.Duration, visit func(*common.Block) error) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	silence := time.AfterFunc(patience, func() { cancel(fmt.Errorf("waited %v; try another orderer, or a longer --timeout", patience)) })
	defer silence.Stop()
	request, err := c.sign(common.HeaderType_DELIVER_SEEK_INFO, channel, &orderer.SeekInfo{
		Start:    &orderer.SeekPosition{Type: &orderer.SeekPosition_Oldest{Oldest: &orderer.SeekOldest{}}},
		Stop:     &orderer.SeekPosition{Type: &orderer.SeekPosition_Newest{Newest: &orderer.SeekNewest{}}},
		Behavior: orderer.SeekInfo_FAIL_IF_NOT_READY, ErrorResponse: orderer.SeekInfo_BEST_EFFORT,
	})
	if err != nil {
		return err
	}
	var stream orderer.AtomicBroadcast_DeliverClient
	reply, err := exchange(ctx, func(ctx context.Context, _ ...grpc.CallOption) (_ orderer.AtomicBroadcast_DeliverClient, err error) {
		stream, err = orderer.NewAtomicBroadcastClient(c).Deliver(ctx)
		return stream, err
	}, request)
	for ; err == nil && reply.GetBlock() != nil; reply, err = stream.Recv() {
		silence.Stop()
		if err := visit(reply.GetBlock()); err != nil {
			return err
		}
		silence.Reset(patience)
	}
	switch {
	case err != nil:
		return c.unreachable(ctx, err)
	case reply.GetStatus() != common.Status_SUCCESS:
		return &Refusal{c.address, reply.GetStatus(), fmt.Sprintf("channel %q: %s", channel, deliverRemedies[reply.GetStatus()])}
	}
	return nil
}
