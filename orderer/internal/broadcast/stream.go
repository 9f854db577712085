package broadcast

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"
	"google.golang.org/grpc/status"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/orderer/internal/message"
)

const (
	maxStreams = 16384
	// readAhead is how many envelopes of a stream wait to be checked and admitted. More
	// would only fill memory, and hide from the client that the chain is at its cap.
	readAhead      = 256
	maxReasonBytes = 4096
)

type stream struct {
	*Handler
	rpc            orderer.AtomicBroadcast_BroadcastServer
	client         message.Client
	window         *window
	read, admitted *queue
	// unadmitted has a token for each envelope that was read and is not yet with its chain.
	unadmitted chan struct{}
	// firstKeys is by channel name, and belongs to admitAll.
	firstKeys map[string]chain.Key
}

// Broadcast serves one stream.
func (h *Handler) Broadcast(rpc orderer.AtomicBroadcast_BroadcastServer) error {
	if !h.streams.TryAcquire(1) {
		reason := fmt.Sprintf("this orderer already serves %d Broadcast streams; try again, or send to another orderer", maxStreams)
		return rpc.Send(&orderer.BroadcastResponse{Status: common.Status_SERVICE_UNAVAILABLE, Info: reason})
	}
	defer h.streams.Release(1)
	ctx, cancel := context.WithCancel(rpc.Context())
	defer cancel()
	s := &stream{
		Handler: h, rpc: rpc, client: message.ClientOf(ctx), window: newWindow(h.shared),
		read: newQueue(), admitted: newQueue(), unadmitted: make(chan struct{}, readAhead), firstKeys: map[string]chain.Key{},
	}
	defer s.window.close()
	go func() { s.read.push(&request{end: s.readAll(ctx)}) }()
	go s.admitAll(ctx)
	return s.answerAll(ctx)
}

func (s *stream) readAll(ctx context.Context) error {
	for {
		select {
		case s.unadmitted <- struct{}{}:
		case <-ctx.Done():
			return ctx.Err()
		}
		raw, err := message.Receive(s.rpc, s.options.MaxMessageBytes)
		if err != nil {
			return err
		}
		if s.throttle != nil && s.client.Certificate != nil {
			if err := s.throttle.wait(ctx, s.client.Certificate); err != nil {
				return status.FromContextError(context.DeadlineExceeded).Err()
			}
		}
		r := &request{raw: raw, checked: make(chan struct{})}
		if r.room, err = s.window.acquire(ctx, len(raw)); err != nil {
			return err
		}
		select {
		case s.unchecked <- r:
			s.read.push(r)
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (s *stream) admitAll(ctx context.Context) {
	for r := s.read.pop(ctx); r != nil; r = s.read.pop(ctx) {
		if r.end == nil {
			select {
			case <-r.checked:
				r.refusal = s.admit(ctx, r)
				<-s.unadmitted
			case <-ctx.Done():
				return
			}
		}
		last := r.end != nil || r.refusal != nil
		s.admitted.push(r)
		if last {
			return
		}
	}
}

func (s *stream) answerAll(ctx context.Context) error {
	for r := s.admitted.pop(ctx); r != nil; r = s.admitted.pop(ctx) {
		if errors.Is(r.end, io.EOF) {
			return nil
		}
		if r.end != nil {
			return r.end
		}
		refusal := r.refusal
		if refusal == nil && r.receipt != nil {
			refusal = s.explain(r, r.receipt.Wait(ctx))
		}
		if ctx.Err() != nil {
			break
		}
		response := &orderer.BroadcastResponse{Status: statusOf(refusal)}
		s.metrics.observe(r, response.Status)
		if refusal != nil {
			reason := refusal.Error()
			response.Info = strings.ToValidUTF8(reason[:min(len(reason), maxReasonBytes)], "?")
			log := logger.Debugf
			s.warnings.Do(func() { log = logger.Warnf })
			log("Refusing a broadcast from %s with %s: %q", s.client.Address, response.Status, response.Info)
			return s.rpc.Send(response)
		}
		if err := s.rpc.Send(response); err != nil {
			return err
		}
		s.window.release(r.room)
	}
	return status.FromContextError(ctx.Err()).Err()
}
