package guarantees

import (
	"context"
	"crypto/sha256"
	"crypto/x509"
	"errors"
	"fmt"
	"time"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/client/clientpb"
	"github.com/rcanopus/rcanopus/msp"
	"github.com/rcanopus/rcanopus/orderer/internal/channels"
	"github.com/rcanopus/rcanopus/orderer/internal/message"
)

const (
	maxRequestBytes = 64 << 10
	// maxWait bounds a call that waits for a transaction or a barrier.
	maxWait = time.Minute
)

// call is a request that is well formed, fresh, and for a channel with a ledger.
type call struct {
	request *clientpb.Request
	signed  msp.SignedData
	channel *channels.Channel
}

// serve guards a method. Pick takes the method's query from a request, or gives nil.
func serve[Query any, Response proto.Message](ctx context.Context, s *Service, signed *clientpb.SignedRequest,
	pick func(*clientpb.Request) *Query, answer func(call, *Query) (Response, error),
) (Response, error) {
	var none Response
	client := message.ClientOf(ctx)
	// Before the signature is checked, so that a stranger's calls cost little and use up nobody else's rate.
	if !s.connections.allow(sha256.Sum256([]byte(client.Address))) {
		return none, s.overRate("connection")
	}
	c, err := s.parse(client, signed)
	if err != nil {
		return none, err
	}
	query := pick(c.request)
	if query == nil {
		return none, status.Error(codes.InvalidArgument, "the request's query is missing, or is that of another method")
	}
	config := c.channel.Ledger.Config()
	if err := s.authorise(client, c, config); err != nil {
		return none, err
	}
	caller := callerOf(c.request.Identity)
	if !s.identities.allow(caller) {
		return none, s.overRate("identity")
	}
	if err := s.open.enter(caller); err != nil {
		return none, status.Error(codes.ResourceExhausted, err.Error())
	}
	defer s.open.leave(caller)

	response, err := answer(c, query)
	// A config block may have revoked the caller while it waited.
	if next := c.channel.Ledger.Config(); next != config {
		if err := s.authorise(client, c, next); err != nil {
			return none, err
		}
	}
	if err != nil {
		return none, err
	}
	if size := proto.Size(response); size > s.options.MaxSendBytes {
		return none, status.Errorf(codes.ResourceExhausted, "the answer takes %d bytes and this orderer sends %d; raise General.MaxSendMsgSize", size, s.options.MaxSendBytes)
	}
	return response, nil
}

func (s *Service) overRate(of string) error {
	return status.Errorf(codes.ResourceExhausted, "this %s makes over %d calls a second; slow down, or raise Consensus.QueryRate", of, s.options.Rate)
}

func (s *Service) parse(client message.Client, signed *clientpb.SignedRequest) (call, error) {
	c := call{request: &clientpb.Request{}}
	var err error
	switch size := len(signed.Request) + len(signed.Signature); {
	case size > maxRequestBytes:
		err = fmt.Errorf("the request has %d bytes and may have %d", size, maxRequestBytes)
	case len(signed.Request) == 0 || proto.Unmarshal(signed.Request, c.request) != nil:
		err = errors.New("the request is not a marshalled rcanopus.client.v1.Request")
	default:
		header := &common.ChannelHeader{Timestamp: &timestamppb.Timestamp{Seconds: c.request.UnixSeconds}, TlsCertHash: c.request.TlsCertHash}
		err = client.CheckFreshAndBound(header, s.options.Authentication.TimeWindow)
	}
	if err != nil {
		return c, status.Error(codes.InvalidArgument, err.Error())
	}
	c.signed = msp.SignedData{Identity: c.request.Identity, Message: clientpb.SignedBytes(signed.Request), Signature: signed.Signature}
	switch c.channel = s.options.Channels.Get(c.request.Channel); {
	case c.channel == nil:
		return c, status.Errorf(codes.Unavailable, "this orderer has not joined channel %.300q; check the name, or ask another orderer", c.request.Channel)
	case c.channel.Ledger == nil:
		return c, unavailable(c.channel.Fault())
	}
	return c, nil
}

func (s *Service) authorise(client message.Client, c call, config *channelconfig.Config) error {
	err := config.CheckReader(c.signed)
	if err == nil && !s.options.Authentication.NoExpirationChecks {
		err = config.CheckCreatorExpiry(c.signed.Identity, time.Now())
	}
	if err != nil {
		logger.Warnf("Refusing a call from %s on channel %s: %.4096q", client.Address, c.channel.Name, err)
		return status.Errorf(codes.PermissionDenied, "the caller may not read channel %s: %.4096v", c.channel.Name, err)
	}
	return nil
}

// callerOf goes by the key where there is one, since one certificate has many encodings.
func callerOf(identity []byte) caller {
	if key, err := msp.PublicKey(identity); err == nil {
		if der, err := x509.MarshalPKIXPublicKey(key); err == nil {
			return sha256.Sum256(der)
		}
	}
	return sha256.Sum256(identity)
}
