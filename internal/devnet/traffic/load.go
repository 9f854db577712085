package traffic

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"golang.org/x/sync/errgroup"

	"github.com/rcanopus/rcanopus/internal/envelope"
)

const (
	// TransactionBytes is about the size of each envelope: that of a typical
	// endorsed Fabric transaction.
	TransactionBytes = 3584
	defaultWindow    = 64
	// A peer's event stream ends at a block whose endorser transaction does not parse.
	transactionType = common.HeaderType_MESSAGE
)

// streamID opens the data of each transaction, followed by its number in the stream.
type streamID [16]byte

const labelBytes = len(streamID{}) + 8

// Stream is a run of numbered transactions, sent on one Broadcast call at a time.
// Use it once.
type Stream struct {
	// Conns are tried in turn: after a failure the stream sends what is still
	// unacknowledged to the next. With one, the ledger must keep its order.
	Conns []*Conn
	// Count is how many transactions to send; 0 means until Load.Finish.
	Count int
	// Window is how many may await an answer; 64 if 0.
	Window int
	// Interval is the least time between two new transactions.
	Interval time.Duration

	id           streamID
	acknowledged atomic.Int64
}

// Acknowledged is how many of the stream's transactions were answered SUCCESS.
// They are its first ones, and none of them is ever sent again.
func (s *Stream) Acknowledged() int { return int(s.acknowledged.Load()) }

// Load is streams that are running.
type Load struct {
	Streams []*Stream

	group  *errgroup.Group
	finish chan struct{}
	once   sync.Once
}

// Start runs streams until they have sent their Count, one fails or ctx ends.
func Start(ctx context.Context, streams ...*Stream) *Load {
	load := &Load{Streams: streams, finish: make(chan struct{})}
	load.group, ctx = errgroup.WithContext(ctx)
	for _, stream := range streams {
		_, _ = rand.Read(stream.id[:]) // It never fails.
		load.group.Go(func() error { return (&sender{Stream: stream, finish: load.finish}).run(ctx) })
	}
	return load
}

// Wait returns once every stream has ended with all that it sent acknowledged.
func (l *Load) Wait() error { return l.group.Wait() }

// Finish tells the streams to make no new transactions, and then waits.
func (l *Load) Finish() error {
	l.once.Do(func() { close(l.finish) })
	return l.Wait()
}

// sender is the state of a running Stream.
type sender struct {
	*Stream
	finish <-chan struct{}

	data []byte
	made int
	// unanswered holds at most Window transactions, oldest first.
	unanswered []*common.Envelope
}

func (s *sender) run(ctx context.Context) error {
	client := s.Conns[0].client
	empty, err := envelope.New(client.signer, transactionType, client.channel, nil)
	if err != nil {
		return err
	}
	s.data = make([]byte, max(labelBytes, TransactionBytes-len(empty.Payload)-len(empty.Signature)))
	_, _ = rand.Read(s.data) // It never fails.
	copy(s.data, s.id[:])
	attempts := 0
	err = retry(ctx, func(ctx context.Context) error {
		attempts++
		return s.broadcast(ctx, s.Conns[(attempts-1)%len(s.Conns)])
	})
	if err != nil {
		return fmt.Errorf("sending transaction %d of the stream to node %s: %w", s.Acknowledged(), s.Conns[0].Name, err)
	}
	return nil
}

// broadcast runs one call, and returns nil once the stream has ended.
func (s *sender) broadcast(ctx context.Context, conn *Conn) error {
	call, err := conn.service.Broadcast(ctx)
	if err != nil {
		return conn.broken(err)
	}
	window := cmp.Or(s.Window, defaultWindow)
	// There is room for every answer and a failure, so the reader never holds up the node.
	answers := make(chan error, window+1)
	go func() {
		for {
			reply, err := call.Recv()
			if err != nil {
				err = conn.broken(err)
			} else if reply.GetStatus() != common.Status_SUCCESS {
				err = conn.refusal(reply.GetStatus(), reply.GetInfo())
			}
			select {
			case answers <- err:
			case <-ctx.Done():
				return
			}
			if err != nil {
				return
			}
		}
	}()
	// An error from Send says only that the call has ended; Recv tells why.
	for _, transaction := range s.unanswered {
		_ = call.Send(transaction)
	}
	pace := time.NewTimer(0)
	defer pace.Stop()
	for s.more() || len(s.unanswered) > 0 {
		var due <-chan time.Time
		if s.more() && len(s.unanswered) < window {
			due = pace.C
		}
		select {
		case <-ctx.Done():
			return conn.broken(fmt.Errorf("no answer: %w", ctx.Err()))
		case err := <-answers:
			if err != nil {
				return err
			}
			if len(s.unanswered) == 0 {
				return finalError{fmt.Errorf("node %s answered a transaction that was not sent", conn.Name)}
			}
			s.unanswered = s.unanswered[1:]
			s.acknowledged.Add(1)
		case <-due:
			pace.Reset(s.Interval)
			transaction, err := s.next(conn.client)
			if err != nil {
				return finalError{err}
			}
			_ = call.Send(transaction)
		}
	}
	return nil
}

func (s *sender) more() bool {
	select {
	case <-s.finish:
		return false
	default:
		return s.Count == 0 || s.made < s.Count
	}
}

func (s *sender) next(client *Client) (*common.Envelope, error) {
	binary.BigEndian.PutUint64(s.data[len(s.id):], uint64(s.made))
	transaction, err := envelope.New(client.signer, transactionType, client.channel, s.data)
	if err != nil {
		return nil, err
	}
	s.made++
	s.unanswered = append(s.unanswered, transaction)
	return transaction, nil
}
