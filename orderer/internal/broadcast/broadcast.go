// Package broadcast serves AtomicBroadcast.Broadcast.
//
// A stream is a pipeline: one goroutine reads ahead, shared workers check
// envelopes in parallel, one goroutine admits them to their chains in order,
// and the handler answers in order. The first refusal ends the stream.
package broadcast

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"runtime/debug"
	"time"

	"github.com/hyperledger/fabric-lib-go/common/flogging"
	"github.com/hyperledger/fabric-lib-go/common/metrics"
	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"golang.org/x/sync/semaphore"
	"golang.org/x/time/rate"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/orderer/internal/channels"
	"github.com/rcanopus/rcanopus/orderer/internal/message"
)

// checkBacklog is how many envelopes of all streams wait for a worker. It is
// short, so that a busy stream cannot put a quiet one far back.
const checkBacklog = 64

var (
	logger = flogging.MustGetLogger("orderer.broadcast")

	errInternal = errors.New("the orderer failed on this envelope; its log has the cause")
)

// Options is what a Handler works with.
type Options struct {
	Channels        *channels.Registry
	Metrics         metrics.Provider
	MaxMessageBytes int
	// Rate, unless 0, is the envelopes per second of all clients with a verified TLS certificate.
	Rate int
	// InactivityTimeout is when a silent client loses its share of Rate.
	InactivityTimeout time.Duration
	// AwaitCommit holds each answer back until the transaction is in a block.
	AwaitCommit bool
}

// Handler serves all Broadcast streams of a process.
type Handler struct {
	options   Options
	metrics   broadcastMetrics
	throttle  *throttle
	unchecked chan *request
	// warnings keeps clients that try again and again from filling the log.
	warnings rate.Sometimes
	// streams counts the open ones, and shared the bytes that their windows have borrowed.
	streams, shared *semaphore.Weighted
}

// New starts the workers, which end with ctx. That must outlast every stream.
func New(ctx context.Context, options Options) *Handler {
	h := &Handler{options: options, metrics: newMetrics(options.Metrics), unchecked: make(chan *request, checkBacklog)}
	h.warnings = rate.Sometimes{First: 10, Interval: 10 * time.Second}
	h.streams, h.shared = semaphore.NewWeighted(maxStreams), semaphore.NewWeighted(sharedBytes)
	if options.Rate > 0 {
		h.throttle = newThrottle(options.Rate, options.InactivityTimeout)
	}
	for range runtime.GOMAXPROCS(0) {
		go h.work(ctx)
	}
	return h
}

// request is one envelope on its way through a stream, or the stream's end.
type request struct {
	raw  []byte
	room room
	// end is why there are no more envelopes: io.EOF, or a gRPC error.
	end error

	// A worker sets these, and then closes checked.
	checked   chan struct{}
	envelope  message.Envelope
	channel   *channels.Channel
	config    *channelconfig.Config
	checkTime time.Duration
	refusal   error

	admittedAt time.Time
	receipt    chain.Receipt
}

func (r *request) isUpdate() bool {
	return r.envelope.Header.GetType() == int32(common.HeaderType_CONFIG_UPDATE)
}

func (h *Handler) work(ctx context.Context) {
	for {
		select {
		case r := <-h.unchecked:
			began := time.Now()
			r.refusal = guarded(func() error { return h.check(r) })
			r.checkTime = time.Since(began)
			close(r.checked)
		case <-ctx.Done():
			return
		}
	}
}

// check leaves a config update to admit, since it depends on the one before it.
func (h *Handler) check(r *request) (err error) {
	if r.envelope, err = message.ParseEnvelope(r.raw); err != nil {
		return err
	}
	name := r.envelope.Header.ChannelId
	if r.channel = h.options.Channels.Get(name); r.channel == nil {
		return fmt.Errorf("this orderer has not joined channel %.300q; check the name, or join it with osnadmin", name)
	}
	if r.channel.Ledger == nil {
		return channels.Unavailable(r.channel.Chain.WaitReady())
	}
	if r.isUpdate() {
		return nil
	}
	r.config = r.channel.Ledger.Config()
	return h.options.Channels.CheckTransaction(r.config, &r.envelope)
}

// admit hands a checked request to its chain.
func (s *stream) admit(ctx context.Context, r *request) (err error) {
	// The verdict, good or bad, is void if the config has moved on since.
	if r.config != nil && r.config != r.channel.Ledger.Config() {
		r.refusal = guarded(func() error { return s.check(r) })
	}
	if r.refusal != nil {
		return r.refusal
	}
	r.admittedAt = time.Now()
	if r.isUpdate() {
		return guarded(func() error { return s.options.Channels.Update(ctx, r.channel, &r.envelope) })
	}
	if err = r.channel.Chain.WaitReady(); err == nil {
		r.receipt, err = r.channel.Chain.Order(ctx, chain.Transaction{
			Envelope: r.envelope.Raw, ConfigSequence: r.config.Sequence(), Stream: s.keyOn(r), AwaitCommit: s.options.AwaitCommit,
		})
	}
	return s.explain(r, err)
}

// keyOn returns the key of the stream's first transaction on a request's channel.
func (s *stream) keyOn(r *request) chain.Key {
	key, known := s.firstKeys[r.channel.Name]
	if !known {
		key = chain.KeyOf(r.envelope.Raw)
		s.firstKeys[r.channel.Name] = key
	}
	return key
}

// explain turns what a chain says of a transaction into the refusal that its client gets.
func (h *Handler) explain(r *request, err error) error {
	if errors.Is(err, chain.ErrEquivocation) {
		return chain.ErrEquivocation
	}
	if errors.Is(err, chain.ErrDropped) {
		if cause := guarded(func() error { return h.check(r) }); cause != nil {
			return fmt.Errorf("%w: %w", chain.ErrDropped, cause)
		}
		err = fmt.Errorf("%w; the config in force now allows it, so send it again", chain.ErrDropped)
	}
	return channels.Unavailable(err)
}

// guarded keeps a bug that an envelope sets off from ending the process.
func guarded(step func() error) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			logger.Errorf("Panic on a broadcast envelope: %v\n%s", cause, debug.Stack())
			err = errInternal
		}
	}()
	return step()
}

func statusOf(refusal error) common.Status {
	switch {
	case refusal == nil:
		return common.Status_SUCCESS
	case errors.Is(refusal, chain.ErrUnavailable), errors.Is(refusal, channelconfig.ErrMaintenance):
		return common.Status_SERVICE_UNAVAILABLE
	case errors.Is(refusal, channelconfig.ErrForbidden):
		return common.Status_FORBIDDEN
	case errors.Is(refusal, errInternal):
		return common.Status_INTERNAL_SERVER_ERROR
	}
	return common.Status_BAD_REQUEST
}
