package deliver

import (
	"errors"
	"fmt"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/msp"
	"github.com/rcanopus/rcanopus/orderer/internal/channels"
	"github.com/rcanopus/rcanopus/orderer/internal/follower"
	"github.com/rcanopus/rcanopus/orderer/internal/message"
)

// seek is one request for a range of blocks.
type seek struct {
	*Handler
	rpc      orderer.AtomicBroadcast_DeliverServer
	place    *place
	envelope message.Envelope
	creator  []byte
	channel  *channels.Channel
	info     orderer.SeekInfo
	// authorisedBy is the last config whose Readers the client met.
	authorisedBy *channelconfig.Config
}

func (s *seek) run() error {
	if proto.Unmarshal(s.envelope.Data, &s.info) != nil {
		return s.refuse(common.Status_BAD_REQUEST, errors.New("the payload's data is not a marshalled SeekInfo"))
	}
	if err := s.interrupted(); err != nil {
		return err
	}
	if err := s.authorise(); err != nil {
		return err
	}
	if s.channel.Status == channels.Active {
		_ = s.rpc.SetHeader(metadata.Pairs(follower.KeyHeader, s.options.KeyHash)) // It fails after the stream's first answer.
	}
	number, stop, err := s.bounds()
	if err != nil {
		return err
	}
	sent := s.metrics.sent.With(labels(s.channel.Name)...)
	for ; ; number++ {
		if err := s.await(number); err != nil {
			return err
		}
		if s.info.ContentType != orderer.SeekInfo_HEADER_WITH_SIG {
			if err := s.place.adjust(s.rpc.Context(), number, s.channel.Ledger.Height()); err != nil {
				return s.refuse(common.Status_SERVICE_UNAVAILABLE, err)
			}
		}
		// After the wait, so that a block which revokes the client is not sent.
		if err := s.authorise(); err != nil {
			return err
		}
		if err := s.send(number); err != nil {
			return err
		}
		sent.Add(1)
		if number == stop {
			return nil
		}
	}
}

func (s *seek) refuse(status common.Status, reason error) error {
	return refusal{status, fmt.Errorf("channel %s: %w", s.channel.Name, reason)}
}

func (s *seek) authorise() error {
	config := s.channel.Ledger.Config()
	if config != s.authorisedBy {
		if err := config.CheckReader(msp.SignedData{Identity: s.creator, Message: s.envelope.Payload, Signature: s.envelope.Signature}); err != nil {
			return s.refuse(common.Status_FORBIDDEN, err)
		}
		s.authorisedBy = config
	}
	if err := s.options.Channels.CheckExpiry(config, &s.envelope); err != nil {
		return s.refuse(common.Status_FORBIDDEN, err)
	}
	return nil
}

// bounds returns the first block to send and the last. As in Fabric, a stop of
// next_commit counts as 0, and a stop below the start is never reached.
func (s *seek) bounds() (start, stop uint64, err error) {
	if s.info.Start == nil || s.info.Stop == nil {
		return 0, 0, s.refuse(common.Status_BAD_REQUEST, errors.New("the seek lacks a start or a stop"))
	}
	height := s.channel.Ledger.Height()
	switch position := s.info.Start.Type.(type) {
	case *orderer.SeekPosition_Oldest:
	case *orderer.SeekPosition_Newest:
		start = height - 1
	case *orderer.SeekPosition_NextCommit:
		start = height
	case *orderer.SeekPosition_Specified:
		if start = position.Specified.GetNumber(); start > height {
			return 0, 0, s.refuse(common.Status_NOT_FOUND, fmt.Errorf("the seek starts at block %d and the height is %d", start, height))
		}
	default:
		return 0, 0, s.refuse(common.Status_NOT_FOUND, errors.New("the seek's start names no block"))
	}
	switch position := s.info.Stop.Type.(type) {
	case *orderer.SeekPosition_Oldest:
		stop = start
	case *orderer.SeekPosition_Newest:
		stop = height - 1
	case *orderer.SeekPosition_Specified:
		if stop = position.Specified.GetNumber(); stop < start {
			return 0, 0, s.refuse(common.Status_BAD_REQUEST, fmt.Errorf("the seek starts at block %d, after its stop at %d", start, stop))
		}
	}
	return start, stop, nil
}

// await returns once the ledger holds a block.
func (s *seek) await(number uint64) error {
	for {
		grown := s.channel.Ledger.Grown()
		if err := s.interrupted(); err != nil || number < s.channel.Ledger.Height() {
			return err
		}
		if s.info.Behavior == orderer.SeekInfo_FAIL_IF_NOT_READY {
			return s.refuse(common.Status_NOT_FOUND, fmt.Errorf("block %d does not exist yet", number))
		}
		select {
		case <-grown:
		case <-s.errored():
		case <-s.channel.Halted():
		case <-s.rpc.Context().Done():
		}
	}
}

// errored is nil for a client that wants blocks whatever the consenter's state.
func (s *seek) errored() <-chan struct{} {
	if s.info.ErrorResponse == orderer.SeekInfo_BEST_EFFORT && s.channel.Ledger != nil {
		return nil
	}
	return s.channel.Errored()
}

func (s *seek) interrupted() error {
	select {
	case <-s.rpc.Context().Done():
		return status.FromContextError(s.rpc.Context().Err()).Err()
	case <-s.channel.Halted():
		return s.refuse(common.Status_SERVICE_UNAVAILABLE, errors.New("it was removed, or the orderer is stopping"))
	case <-s.errored():
		return s.refuse(common.Status_SERVICE_UNAVAILABLE, s.channel.Fault())
	default:
		return nil
	}
}

func (s *seek) send(number uint64) error {
	block, err := s.channel.Ledger.RawBlock(number)
	if err == nil && s.info.ContentType == orderer.SeekInfo_HEADER_WITH_SIG {
		block, err = message.WithoutData(block)
	}
	if err != nil {
		return s.refuse(common.Status_SERVICE_UNAVAILABLE, fmt.Errorf("cannot read block %d: %w", number, err))
	}
	response, size := message.BlockResponse(block)
	if size > s.options.MaxSendBytes {
		err := status.Errorf(codes.ResourceExhausted, "block %d of channel %s takes %d bytes and this orderer sends %d; raise General.MaxSendMsgSize",
			number, s.channel.Name, size, s.options.MaxSendBytes)
		logger.Error(err)
		return err
	}
	return s.rpc.SendMsg(response)
}
