// Package deliver serves AtomicBroadcast.Deliver. A stream holds one block at
// a time, and sends it as the ledger stored it.
package deliver

import (
	"errors"
	"fmt"
	"io"
	"strconv"
	"time"

	"github.com/hyperledger/fabric-lib-go/common/flogging"
	"github.com/hyperledger/fabric-lib-go/common/metrics"
	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"
	"golang.org/x/sync/semaphore"

	"github.com/rcanopus/rcanopus/orderer/internal/channels"
	"github.com/rcanopus/rcanopus/orderer/internal/message"
)

var logger = flogging.MustGetLogger("orderer.deliver")

// Options is what a Handler works with.
type Options struct {
	Channels                      *channels.Registry
	Metrics                       metrics.Provider
	MaxReceiveBytes, MaxSendBytes int
	// TimeWindow is how far a seek's timestamp may be from the clock.
	TimeWindow time.Duration
	// KeyHash names the node's enrolment key in a response header.
	KeyHash string
}

// Handler serves all Deliver streams of a process.
type Handler struct {
	options Options
	metrics deliverMetrics

	streams, laggards *semaphore.Weighted
}

// New returns a Handler.
func New(options Options) *Handler {
	return &Handler{
		options: options, metrics: newMetrics(options.Metrics),
		streams: semaphore.NewWeighted(maxStreams), laggards: semaphore.NewWeighted(maxLaggards),
	}
}

// refusal ends a seek with a status. The reply has no room for the reason, which is logged.
type refusal struct {
	status common.Status
	reason error
}

func (r refusal) Error() string { return r.reason.Error() }

// Deliver serves one stream: seek after seek, until one does not succeed.
func (h *Handler) Deliver(rpc orderer.AtomicBroadcast_DeliverServer, client message.Client) error {
	h.metrics.opened.Add(1)
	defer h.metrics.closed.Add(1)
	if !h.streams.TryAcquire(1) {
		logger.Warnf("Refusing a deliver to %s: this orderer already serves %d streams; spread the peers over more orderers", client.Address, maxStreams)
		return sendStatus(rpc, common.Status_SERVICE_UNAVAILABLE)
	}
	defer h.streams.Release(1)
	place := &place{laggards: h.laggards}
	defer place.leave()
	for {
		raw, err := message.Receive(rpc, h.options.MaxReceiveBytes)
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err == nil {
			err = h.serve(&seek{Handler: h, rpc: rpc, place: place}, client, raw)
		}
		var refused refusal
		if errors.As(err, &refused) {
			log := logger.Warnf
			if refused.status == common.Status_NOT_FOUND {
				log = logger.Debugf // clients poll for channels and blocks
			}
			log("Ending a deliver to %s with %s: %.4096q", client.Address, refused.status, refused.reason)
			return sendStatus(rpc, refused.status)
		}
		if err == nil {
			err = sendStatus(rpc, common.Status_SUCCESS)
		}
		if err != nil {
			return err
		}
		// gRPC takes the status only once the blocks are nearly out, and a stream may idle for ever.
		place.leave()
	}
}

func sendStatus(rpc orderer.AtomicBroadcast_DeliverServer, status common.Status) error {
	return rpc.Send(&orderer.DeliverResponse{Type: &orderer.DeliverResponse_Status{Status: status}})
}

func (h *Handler) serve(s *seek, client message.Client, raw []byte) error {
	var err error
	if s.envelope, err = message.ParseEnvelope(raw); err == nil {
		s.creator, err = s.envelope.Creator()
	}
	if err == nil {
		err = client.CheckFreshAndBound(s.envelope.Header, h.options.TimeWindow)
	}
	if err != nil {
		return refusal{common.Status_BAD_REQUEST, err}
	}
	name := s.envelope.Header.ChannelId
	if s.channel = h.options.Channels.Get(name); s.channel == nil {
		return refusal{common.Status_NOT_FOUND, fmt.Errorf("this orderer has not joined channel %.300q", name)}
	}
	h.metrics.received.With(labels(name)...).Add(1)
	err = s.run()
	h.metrics.completed.With(labels(name, "success", strconv.FormatBool(err == nil))...).Add(1)
	return err
}
