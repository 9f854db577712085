package transport

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/hyperledger/fabric-lib-go/common/metrics"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"
)

var (
	// errRefused is all that a stranger learns, whatever was wrong.
	errRefused = status.Error(codes.PermissionDenied,
		"refused: that orderer does not run the channel yet, or does not know this node as a member; its log tells which")
	errSuperseded = errors.New("the same node opened a newer stream; check that it runs only once")
)

// inbox delivers one channel's messages of one class from one peer.
type inbox struct {
	// turn is held while the handler runs.
	turn     chan struct{}
	received metrics.Counter

	mu        sync.Mutex
	endNewest context.CancelCauseFunc
}

// supersede ends the peer's earlier stream, so that it has one at most.
func (in *inbox) supersede(end context.CancelCauseFunc) {
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.endNewest != nil {
		in.endNewest(errSuperseded)
	}
	in.endNewest = end
}

// wait returns once a running handler has.
func (in *inbox) wait() {
	in.turn <- struct{}{}
	<-in.turn
}

// admitted is a stream whose dialler has proved who it is.
type admitted struct {
	link    *link
	peer    *remote
	hello   hello
	session session
	// shown is nil if the dialler runs the first release.
	shown *introduction
}

// admit reads only the stream's headers. It returns an answer for the dialler, and a reason for the log.
func (g *GRPC) admit(ctx context.Context) (a admitted, answer, reason error) {
	var err error
	if a.hello, err = decodeHello(soleValue(metadata.ValueFromIncomingContext(ctx, helloHeader))); err == nil {
		a.shown, err = decodeIntroduction(metadata.ValueFromIncomingContext(ctx, introductionHeader))
	}
	if err != nil {
		return a, status.Error(codes.FailedPrecondition, err.Error()), err
	}
	h := a.hello
	g.mu.Lock()
	a.link = g.links[h.channel]
	g.mu.Unlock()
	if a.link == nil {
		return a, errRefused, fmt.Errorf("this orderer does not order channel %q now", h.channel)
	}
	if a.peer, err = a.link.claimant(h, a.shown); err != nil {
		return a, errRefused, err
	}
	if a.session, err = streamSession(ctx); err == nil {
		err = a.peer.checkProof(a.session, dialler, h, soleValue(metadata.ValueFromIncomingContext(ctx, proofHeader)))
	}
	if err != nil {
		return a, errRefused, err
	}
	if err := a.peer.checkCertificate(a.session, x509.ExtKeyUsageClientAuth); err != nil {
		return a, status.Error(codes.Unauthenticated, err.Error()), err
	}
	return a, nil, nil
}

// claimant returns the one peer whose key a dialler must prove, so that a stranger costs one verification at most.
func (l *link) claimant(h hello, shown *introduction) (*remote, error) {
	from, forThisNode := l.peers[h.from], h.to == l.self
	if shown != nil {
		from, forThisNode = l.byKey[shown.from], shown.to == l.key
	}
	switch {
	case from == nil:
		return nil, fmt.Errorf("the sender calls itself node %d of channel %q, and is no member by this node's config; one of the two may be behind", h.from, h.channel)
	case !forThisNode: // It would end the sender's true stream to this node.
		return nil, fmt.Errorf("it is meant for node %d of channel %q, which this is not; check the addresses and keys in the channel config", h.to, h.channel)
	}
	return from, nil
}

func (g *GRPC) logRefusal(ctx context.Context, reason error) {
	log := g.logger.Debugf
	if g.refusals.allows() {
		log = g.logger.Warnf
	}
	if other, ok := peer.FromContext(ctx); ok {
		log("Refused a stream from %s: %q", other.Addr, reason.Error())
	}
}

// serve runs one incoming stream. It sends the pings itself, so that they go on
// while the handler blocks, and since only its return can interrupt a read.
func (g *GRPC) serve(stream grpc.ServerStream) error {
	a, answer, reason := g.admit(stream.Context())
	if answer != nil {
		g.logRefusal(stream.Context(), reason)
		return answer
	}
	proof, err := g.signer.Sign(a.session.signedBytes(listener, a.hello))
	if err != nil {
		return status.Errorf(codes.Internal, "the listener cannot sign with its MSP key: %v", err)
	}
	header := metadata.Pairs(proofHeader, string(proof), introductionHeader, a.link.introductionTo(a.peer))
	if err := a.link.checkGenesis(a.peer, a.shown); err != nil {
		if a.shown == nil {
			g.logRefusal(stream.Context(), fmt.Errorf("it is from node %q: %w", a.peer.Name, err))
		} else {
			_ = stream.SendHeader(header) // The dialler believes only a listener that proves its key. If this fails it dials again.
		}
		return status.Error(codes.FailedPrecondition, err.Error())
	}
	ctx, cancel := context.WithCancelCause(a.link.ctx)
	defer cancel(nil)
	a.peer.inboxes[a.hello.class].supersede(cancel)
	for _, s := range a.peer.senders {
		s.peerIsUp()
	}
	if err := stream.SendHeader(header); err != nil {
		return err
	}
	go func() { cancel(a.receive(ctx, cancel, stream)) }()

	ping := time.NewTimer(a.link.untilPing())
	defer ping.Stop()
	for {
		select {
		case <-ctx.Done():
			return status.Errorf(codes.Aborted, "the listener ended the stream: %v", context.Cause(ctx))
		case <-ping.C:
			ping.Reset(a.link.untilPing())
			if err := stream.SendMsg(&frame{}); err != nil {
				return err
			}
		}
	}
}

func (a admitted) receive(ctx context.Context, cancel context.CancelCauseFunc, stream grpc.ServerStream) error {
	g, in := a.link.network, a.peer.inboxes[a.hello.class]
	deliver := func(message []byte) {
		select {
		case in.turn <- struct{}{}:
			// The link's context is cancelled before its children are.
			if ctx.Err() == nil && a.link.ctx.Err() == nil {
				a.link.handle(a.peer.ID, message)
			}
			<-in.turn
		case <-ctx.Done():
		}
	}
	watchdog := time.AfterFunc(g.deadAfter, func() { cancel(errSilent) })
	defer watchdog.Stop()
	var messages assembler
	for ctx.Err() == nil {
		var next frame
		if err := stream.RecvMsg(&next); err != nil {
			return err
		}
		watchdog.Stop() // The handler's time is not the peer's silence.
		in.received.Add(float64(next.Len()))
		err := messages.add(next.BufferSlice, deliver)
		if next.Free(); err != nil {
			g.logRefusal(stream.Context(), fmt.Errorf("node %q broke the protocol: %w", a.peer.Name, err))
			return err
		}
		watchdog.Reset(g.deadAfter)
	}
	return nil
}
