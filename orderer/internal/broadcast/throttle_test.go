package broadcast

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"io"
	"math"
	"net"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hyperledger/fabric-lib-go/common/metrics/disabled"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/peer"

	"github.com/rcanopus/rcanopus/orderer/internal/message"
)

// rates lets clients, named by organisation and number, send all they may for a virtual minute.
func rates(t *testing.T, limit *throttle, names ...string) []float64 {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	perSecond := make([]float64, len(names))
	var clients sync.WaitGroup
	for i, name := range names {
		clients.Go(func() {
			for limit.wait(ctx, &x509.Certificate{RawIssuer: []byte(name[:1]), RawSubjectPublicKeyInfo: []byte(name)}) == nil {
				perSecond[i] += 1.0 / 60
			}
		})
	}
	clients.Wait()
	return perSecond
}

func TestThrottleSharesItsRate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		limit := newThrottle(120, time.Second)
		// Each step finds the clients of the one before it gone.
		for _, step := range []struct {
			clients []string
			want    []float64
		}{
			{[]string{"a1"}, []float64{120}},
			{[]string{"a1", "b1"}, []float64{60, 60}},
			{[]string{"a1", "a2", "a3", "b1"}, []float64{20, 20, 20, 30}},
			{[]string{"c1"}, []float64{120}},
		} {
			for i, got := range rates(t, limit, step.clients...) {
				if math.Abs(got-step.want[i]) > step.want[i]/10 {
					t.Errorf("among %v, %s sent %.1f a second; want %.0f", step.clients, step.clients[i], got, step.want[i])
				}
			}
		}
		if clients, organisations := len(limit.clients.active), len(limit.organisations.active); clients != 1 || organisations != 1 {
			t.Errorf("%d clients and %d organisations are remembered; want one of each", clients, organisations)
		}
	})
}

// oneEnvelope is a stream that carries an empty envelope.
type oneEnvelope struct {
	orderer.AtomicBroadcast_BroadcastServer
	ctx  context.Context
	sent bool
}

func (s *oneEnvelope) Context() context.Context            { return s.ctx }
func (*oneEnvelope) Send(*orderer.BroadcastResponse) error { return nil }

func (s *oneEnvelope) RecvMsg(into any) error {
	if s.sent {
		return io.EOF
	}
	s.sent, into.(*message.Raw).Parts = true, [][]byte{nil}
	return nil
}

func TestOnlyVerifiedClientsAreThrottled(t *testing.T) {
	certificates := []*x509.Certificate{{}}
	for want, state := range map[time.Duration]tls.ConnectionState{
		0:               {PeerCertificates: certificates},
		2 * time.Second: {PeerCertificates: certificates, VerifiedChains: [][]*x509.Certificate{certificates}},
	} {
		synctest.Test(t, func(t *testing.T) {
			handler := New(t.Context(), Options{Metrics: &disabled.Provider{}, Rate: 1, InactivityTimeout: time.Minute})
			ctx := peer.NewContext(t.Context(), &peer.Peer{Addr: &net.TCPAddr{}, AuthInfo: credentials.TLSInfo{State: state}})
			began := time.Now()
			for range 3 {
				if err := handler.Broadcast(&oneEnvelope{ctx: ctx}); err != nil {
					t.Fatal(err)
				}
			}
			if took := time.Since(began); took != want {
				t.Fatalf("three streams took %v of virtual time; want %v", took, want)
			}
		})
	}
}
