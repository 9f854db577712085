package bench

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"

	"github.com/rcanopus/rcanopus/internal/ordererconn"
)

// sender sends every Streams-th transaction to one orderer.
type sender struct {
	*run
	conn *ordererconn.Conn
	// unanswered and unsent are the first such transactions of the stream.
	unanswered, unsent int
}

// send tries again only after SERVICE_UNAVAILABLE. After a broken call it cannot know what
// was ordered, and would itself cause duplicates on a service that does not drop them.
func (r *run) send(ctx context.Context, stream int) error {
	s := &sender{run: r, conn: r.Receivers[stream%len(r.Receivers)], unanswered: stream, unsent: stream}
	for {
		refusal, err := s.call(ctx)
		switch {
		case err != nil:
			return fmt.Errorf("a Broadcast call to orderer %s broke (%.500q); see its log", s.conn.Address(), err.Error())
		case refusal == nil:
			return nil
		case refusal.Status != common.Status_SERVICE_UNAVAILABLE:
			return &ordererconn.Refusal{Address: s.conn.Address(), Status: refusal.Status, Reason: refusal.Info}
		}
		r.refusals.Add(1)
		if err := pause(ctx, retryPause); err != nil {
			return err
		}
	}
}

func (s *sender) call(ctx context.Context) (refusal *orderer.BroadcastResponse, err error) {
	var sending sync.WaitGroup
	defer sending.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	call, err := orderer.NewAtomicBroadcastClient(s.conn).Broadcast(ctx)
	if err != nil {
		return nil, err
	}
	first := s.unanswered
	sending.Go(func() { s.feed(ctx, call, first) })
	for ; s.unanswered < len(s.transactions); s.unanswered += s.load.Streams {
		answer, err := call.Recv()
		if err != nil || answer.Status != common.Status_SUCCESS {
			return answer, err
		}
		s.acknowledged.Add(1)
	}
	return nil, nil
}

// feed ends at an error, which only says that the call has; Recv tells why.
func (s *sender) feed(ctx context.Context, call orderer.AtomicBroadcast_BroadcastClient, first int) {
	for i := first; i < len(s.transactions); i += s.load.Streams {
		tx := &s.transactions[i]
		if i == s.unsent {
			if s.load.Rate == 0 {
				tx.due = time.Since(s.began)
			} else if pause(ctx, tx.due-time.Since(s.began)) != nil {
				return
			}
			s.unsent += s.load.Streams
			s.sent.Add(1)
		}
		if call.Send(tx.envelope) != nil {
			return
		}
	}
}
