package transport

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"math/big"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/rcanopus/rcanopus/internal/netgen"
)

// headers makes a stream's headers by hand.
type headers func(session) (hello, proof []byte)

func (headers) RequireTransportSecurity() bool { return true }

func (h headers) GetRequestMetadata(ctx context.Context, _ ...string) (map[string]string, error) {
	request, _ := credentials.RequestInfoFromContext(ctx)
	hello, proof := h(must(sessionOf(request.AuthInfo)))
	return map[string]string{helloHeader: string(hello), proofHeader: string(proof)}, nil
}

func signedBy(identity *netgen.Identity, signer side, h hello) headers {
	return func(s session) ([]byte, []byte) {
		return h.encode(), must(identity.Signer.Sign(s.signedBytes(signer, h)))
	}
}

// dialByHand sends one frame on a new connection, and returns the stream and the listener's headers.
func dialByHand(t *testing.T, to *node, certificate *tls.Certificate, h credentials.PerRPCCredentials, content []byte) (grpc.ClientStream, metadata.MD) {
	p := pool{certificate: func() *tls.Certificate { return certificate }}
	client := must(p.newClient(to.peer().Address))
	t.Cleanup(func() { _ = client.Close() })
	description := &grpc.StreamDesc{ServerStreams: true, ClientStreams: true}
	stream := must(client.NewStream(t.Context(), description, methodName, grpc.PerRPCCredentials(h), grpc.CallContentSubtype(codecName)))
	_ = stream.SendMsg(&frame{inPieces(content)}) // It may have been refused already.
	header, _ := stream.Header()
	return stream, header
}

func endOf(stream grpc.ClientStream) error {
	for {
		if err := stream.RecvMsg(&frame{}); err != nil {
			return err
		}
	}
}

func issueTLS(ca *netgen.CA, notAfter time.Time, usages ...x509.ExtKeyUsage) *tls.Certificate {
	key := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	template := &x509.Certificate{SerialNumber: big.NewInt(7), NotBefore: time.Now().Add(-48 * time.Hour), NotAfter: notAfter, ExtKeyUsage: usages}
	return &tls.Certificate{Certificate: [][]byte{must(ca.Issue(template, key.Public())).Raw}, PrivateKey: key}
}

func tomorrow() time.Time  { return time.Now().Add(24 * time.Hour) }
func yesterday() time.Time { return time.Now().Add(-24 * time.Hour) }

var oneMessage = []byte{0, 0, 0, 2, 'h', 'i'}

func TestListenerRefusesImpostors(t *testing.T) {
	a, b, peers := pair(t, nil)
	to := b.join("demo", peers...)
	b.join("other", peers...)
	good, own, ca := hello{Control, 1, 2, "demo"}, &a.identity.TLS, a.identity.Org.TLSCA
	honest, colleague := signedBy(a.identity, dialler, good), enrol(a.identity.Org)

	recorded := make(chan []byte, 1)
	_, header := dialByHand(t, b, own, headers(func(s session) ([]byte, []byte) {
		hello, proof := honest(s)
		recorded <- proof
		return hello, proof
	}), oneMessage)
	if got := to.next(); got.from != 1 || string(got.message) != "hi" || len(header.Get(proofHeader)) != 1 {
		t.Fatalf("the honest dialler delivered %v and got the headers %v", got, header)
	}
	withHello := func(raw []byte) headers {
		return func(s session) ([]byte, []byte) {
			_, proof := honest(s)
			return raw, proof
		}
	}

	for name, c := range map[string]struct {
		certificate *tls.Certificate
		headers     headers
		want        codes.Code
	}{
		"another organisation's TLS CA": {&b.identity.TLS, honest, codes.Unauthenticated},
		"no TLS certificate":            {nil, honest, codes.Unauthenticated},
		"expired TLS certificate":       {issueTLS(ca, yesterday(), x509.ExtKeyUsageClientAuth), honest, codes.Unauthenticated},
		"server-only TLS certificate":   {issueTLS(ca, tomorrow(), x509.ExtKeyUsageServerAuth), honest, codes.Unauthenticated},
		"a colleague's MSP key":         {&colleague.TLS, signedBy(colleague, dialler, good), codes.PermissionDenied},
		"replayed proof":                {own, func(session) ([]byte, []byte) { return good.encode(), <-recorded }, codes.PermissionDenied},
		"a listener's proof":            {own, signedBy(a.identity, listener, good), codes.PermissionDenied},
		"no proof":                      {own, func(session) ([]byte, []byte) { return good.encode(), nil }, codes.PermissionDenied},
		"proof for another channel":     {own, withHello(hello{Control, 1, 2, "other"}.encode()), codes.PermissionDenied},
		"non-member":                    {own, signedBy(a.identity, dialler, hello{Control, 9, 2, "demo"}), codes.PermissionDenied},
		"meant for another node":        {own, signedBy(a.identity, dialler, hello{Control, 1, 3, "demo"}), codes.PermissionDenied},
		"unknown channel":               {own, signedBy(a.identity, dialler, hello{Control, 1, 2, "none"}), codes.PermissionDenied},
		"unknown class":                 {own, signedBy(a.identity, dialler, hello{Classes, 1, 2, "demo"}), codes.FailedPrecondition},
		"later version":                 {own, withHello(append([]byte{protocolVersion + 1}, good.encode()[1:]...)), codes.FailedPrecondition},
	} {
		t.Run(name, func(t *testing.T) {
			stream, header := dialByHand(t, b, c.certificate, c.headers, oneMessage)
			if header != nil {
				t.Fatalf("it got the headers %v", header)
			}
			err := endOf(stream)
			if status.Code(err) != c.want || c.want == codes.PermissionDenied && err.Error() != errRefused.Error() {
				t.Errorf("got %v, want code %v and no detail for a stranger", err, c.want)
			}
		})
	}
	if got := b.counts.of("transport_received_bytes channel demo peer node1 class control").Load(); len(to.mail) > 0 || got != int64(len(oneMessage)) {
		t.Errorf("%d bytes were read and %d more messages delivered", got, len(to.mail))
	}
}

func TestDiallerRefusesImpostors(t *testing.T) {
	for name, c := range map[string]struct {
		mislead func(listener *node, view *Peer)
		reason  string
	}{
		"wrong TLS CA": {func(b *node, _ *Peer) { b.serverCertificate.Store(&enrol(newOrg()).TLS) }, "unknown authority"},
		"no TLS CA":    {func(_ *node, p *Peer) { p.TLSRoots = nil }, "unknown authority"},
		"client-only TLS certificate": {func(b *node, _ *Peer) {
			b.serverCertificate.Store(issueTLS(b.identity.Org.TLSCA, tomorrow(), x509.ExtKeyUsageClientAuth))
		}, "key usage"},
		"wrong MSP key": {func(b *node, p *Peer) { p.PublicKey = enrol(b.identity.Org).Key.Public() }, "was not accepted"},
	} {
		t.Run(name, func(t *testing.T) {
			a, b, peers := pair(t, nil)
			to, view := b.join("demo", peers...), b.peer()
			c.mislead(b, &view)
			a.join("demo", a.peer(), view).Send(2, Control, []byte("secret"))
			a.awaitLog(c.reason)
			if dropped := a.counts.of("transport_dropped_messages channel demo peer node2 class control").Load(); dropped != 1 || len(to.mail) > 0 {
				t.Errorf("%d messages were dropped and %d delivered", dropped, len(to.mail))
			}
		})
	}
}

func TestRenewedCertificatesNeedNoRestart(t *testing.T) {
	a, b, peers := pair(t, nil)
	a.clientCertificate.Store(issueTLS(a.identity.Org.TLSCA, yesterday(), x509.ExtKeyUsageClientAuth))
	b.serverCertificate.Store(issueTLS(b.identity.Org.TLSCA, yesterday(), x509.ExtKeyUsageServerAuth))
	from, to := a.join("demo", peers...), b.join("demo", peers...)
	refusedBy := func(n *node, name string) {
		eventually(t, "the refusal of "+name, func() bool {
			from.Send(2, Control, []byte("early"))
			return n.logs.FilterMessageSnippet("expired").FilterMessageSnippet(name).Len() > 0
		})
	}
	refusedBy(a, "node2")
	b.serverCertificate.Store(issueTLS(b.identity.Org.TLSCA, tomorrow(), x509.ExtKeyUsageServerAuth))
	refusedBy(b, "node1")
	a.clientCertificate.Store(issueTLS(a.identity.Org.TLSCA, tomorrow(), x509.ExtKeyUsageClientAuth))
	from.reach(2, to, "renewed")
}

func TestIntermediateCAComesFromConfig(t *testing.T) {
	a, b, peers := pair(t, nil)
	key := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	template := &x509.Certificate{SerialNumber: big.NewInt(8), IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign}
	template.Subject.CommonName = "intermediate"
	intermediate := &netgen.CA{Certificate: must(a.identity.Org.TLSCA.Issue(template, key.Public())), Key: key}
	a.clientCertificate.Store(issueTLS(intermediate, tomorrow(), x509.ExtKeyUsageClientAuth))
	peers[0].TLSIntermediates = []*x509.Certificate{intermediate.Certificate}
	a.join("demo", peers...).reach(2, b.join("demo", peers...), "hello")
}

func TestListenerEndsBadStreamsOfMembers(t *testing.T) {
	a, b, peers := pair(t, nil)
	b.join("demo", peers...)
	open := func(to *node, frame []byte) grpc.ClientStream {
		stream, _ := dialByHand(t, to, &a.identity.TLS, signedBy(a.identity, dialler, hello{Bulk, 1, to.id, "demo"}), frame)
		return stream
	}
	expect := func(stream grpc.ClientStream, reason string) {
		t.Helper()
		if err := endOf(stream); !strings.Contains(err.Error(), reason) {
			t.Errorf("the stream ended with %v, want %q", err, reason)
		}
	}
	first := open(b, nil)
	expect(open(b, []byte{0xff, 0, 0, 0}), "a message has")
	expect(first, errSuperseded.Error())
	expect(open(b, make([]byte, frameBytes+1)), "a frame has")
	expect(open(b, []byte{0}), "inside a message's length")

	impatient := newNode(t, 3, func(g *GRPC) { g.deadAfter = 10 * time.Millisecond })
	impatient.join("demo", a.peer(), impatient.peer())
	expect(open(impatient, nil), errSilent.Error())
}

func FuzzHello(f *testing.F) {
	f.Add(hello{Bulk, 1, 2, "demo"}.encode())
	f.Add([]byte{2})
	f.Fuzz(func(t *testing.T, raw []byte) {
		if h, err := decodeHello(raw); err == nil && (string(h.encode()) != string(raw) || h.class >= Classes) {
			t.Fatalf("%x was read as %v", raw, h)
		}
	})
}
