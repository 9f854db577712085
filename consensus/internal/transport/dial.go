package transport

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"
)

var errSilent = errors.New("the other end did not answer in time")

// isConnectionFault tells whether a new connection may do better than a new stream on the
// old one. Unauthenticated means a bad TLS certificate, which may have been renewed since.
func isConnectionFault(err error) bool {
	code := status.Code(err)
	return code == codes.Unavailable || code == codes.Unauthenticated || errors.Is(err, errSilent)
}

// stream returns why the stream could not be opened, or why it ended.
func (s *sender) stream() error {
	g := s.link.network
	ctx, cancel := context.WithCancelCause(s.link.ctx)
	defer cancel(nil)
	watchdog := time.AfterFunc(g.dialTimeout, func() { cancel(errSilent) })
	defer watchdog.Stop()
	stream, err := s.open(ctx)
	if err != nil {
		s.unreachable()
		cancel(err)
		return context.Cause(ctx)
	}
	s.connected()

	var listening sync.WaitGroup
	listening.Go(func() {
		for ctx.Err() == nil {
			watchdog.Reset(g.deadAfter)
			if err := stream.RecvMsg(&frame{}); err != nil {
				cancel(err)
			}
		}
	})
	s.feed(ctx, stream)
	listening.Wait() // A failed send ends the stream, and only RecvMsg tells why.
	return context.Cause(ctx)
}

func (s *sender) feed(ctx context.Context, stream grpc.ClientStream) {
	ping := time.NewTimer(s.link.untilPing())
	defer ping.Stop()
	f := framer{next: s.dequeue}
	for {
		if pieces, size := f.fill(); size > 0 {
			if stream.SendMsg(&frame{pieces}) != nil {
				return
			}
			s.meters.sent.Add(float64(size))
			continue
		}
		select {
		case <-ctx.Done():
			return
		case <-s.queued:
		case <-ping.C:
			ping.Reset(s.link.untilPing())
			if stream.SendMsg(&frame{}) != nil {
				return
			}
		}
	}
}

// open returns a stream on which both sides have proved who they are.
func (s *sender) open(ctx context.Context) (grpc.ClientStream, error) {
	greeting := greeter{s, hello{s.class, s.link.self, s.peer.ID, s.link.channel}}
	description := &grpc.StreamDesc{StreamName: streamName, ServerStreams: true, ClientStreams: true}
	stream, err := s.connection.client.NewStream(ctx, description, methodName, grpc.PerRPCCredentials(greeting))
	if err != nil {
		return nil, err
	}
	header, err := stream.Header()
	if err != nil {
		return nil, err
	}
	if header == nil { // The listener refused, and its status says why.
		return nil, fmt.Errorf("the stream was not accepted: %w", stream.RecvMsg(&frame{}))
	}
	tls, err := streamSession(stream.Context())
	if err != nil {
		return nil, err
	}
	if err := s.peer.checkProof(tls, listener, greeting.hello, soleValue(header.Get(proofHeader))); err != nil {
		return nil, err
	}
	shown, err := decodeIntroduction(header.Get(introductionHeader))
	if err != nil {
		return nil, err
	}
	return stream, s.link.checkGenesis(s.peer, shown)
}

func streamSession(ctx context.Context) (session, error) {
	other, ok := peer.FromContext(ctx)
	if !ok {
		return session{}, errors.New("the stream has no connection")
	}
	return sessionOf(other.AuthInfo)
}

// greeter makes a stream's headers, once gRPC knows which TLS session will carry them.
type greeter struct {
	sender *sender
	hello  hello
}

func (greeter) RequireTransportSecurity() bool { return true }

func (g greeter) GetRequestMetadata(ctx context.Context, _ ...string) (map[string]string, error) {
	request, _ := credentials.RequestInfoFromContext(ctx)
	tls, err := sessionOf(request.AuthInfo)
	if err == nil {
		err = g.sender.peer.checkCertificate(tls, x509.ExtKeyUsageServerAuth)
	}
	if err != nil {
		return nil, status.Error(codes.Unauthenticated, err.Error())
	}
	proof, err := g.sender.link.network.signer.Sign(tls.signedBytes(dialler, g.hello))
	if err != nil {
		return nil, status.Errorf(codes.Internal, "cannot sign with this orderer's MSP key: %v", err)
	}
	return map[string]string{
		helloHeader: string(g.hello.encode()), proofHeader: string(proof), introductionHeader: g.sender.link.introductionTo(g.sender.peer),
	}, nil
}
