package transport

import (
	"bytes"
	"context"
	"encoding/hex"
	"slices"
	"strings"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
)

var newGenesis, oldGenesis = bytes.Repeat([]byte{0xab}, 32), bytes.Repeat([]byte{0xcd}, 32)

func withGenesis(hash []byte, mustShow bool, peers []Peer) []Peer {
	peers = slices.Clone(peers)
	for i := range peers {
		peers[i].Genesis, peers[i].MustShowGenesis = hash, mustShow
	}
	return peers
}

// introduced adds an introduction to headers that are made by hand.
type introduced struct {
	headers
	raw []byte
}

func (i introduced) GetRequestMetadata(ctx context.Context, _ ...string) (map[string]string, error) {
	all, err := i.headers.GetRequestMetadata(ctx)
	all[introductionHeader] = string(i.raw)
	return all, err
}

func TestNodesWithDifferentGenesisBlocksRefuseEachOther(t *testing.T) {
	a, b, peers := pair(t, nil)
	from, to := a.join("demo", withGenesis(newGenesis, false, peers)...), b.join("demo", withGenesis(oldGenesis, false, peers)...)
	eventually(t, "both ends to learn of it", func() bool {
		from.Send(2, Control, []byte("lost"))
		return bytes.Equal(from.OtherGenesis(2), oldGenesis) && bytes.Equal(to.OtherGenesis(1), newGenesis)
	})
	for _, n := range []*node{a, b} {
		n.awaitLog("remove the channel")
		line := n.logs.FilterMessageSnippet("remove the channel").All()[0].Message
		if !strings.Contains(line, hex.EncodeToString(newGenesis)) || !strings.Contains(line, hex.EncodeToString(oldGenesis)) {
			t.Errorf("the log lacks a hash: %s", line)
		}
	}
	a.awaitLog("cannot reach")

	// A dialler that does not stop by itself is not heard either.
	careless := introduced{signedBy(a.identity, dialler, hello{Control, 1, 2, "demo"}), introduction{peers[0].KeyHash(), peers[1].KeyHash(), newGenesis}.encode()}
	stream, _ := dialByHand(t, b, &a.identity.TLS, careless, oneMessage)
	if err := endOf(stream); status.Code(err) != codes.FailedPrecondition || len(to.mail) > 0 {
		t.Fatalf("the stream ended with %v, and %d messages were delivered", err, len(to.mail))
	}

	from.reach(2, b.join("demo", withGenesis(newGenesis, false, peers)...), "joined again")
	if other := from.OtherGenesis(2); other != nil {
		t.Errorf("%x is still held against the node", other)
	}
}

func TestThrottleLetsOneWarningThroughInAPeriod(t *testing.T) {
	var warnings throttle
	first, second := warnings.allows(), warnings.allows()
	warnings.last.Add(-int64(warningPeriod))
	if !first || second || !warnings.allows() {
		t.Errorf("it allowed %t and %t, or nothing after a period", first, second)
	}
}

func TestIntroductionCountsOnlyWithTheProof(t *testing.T) {
	a, b, peers := pair(t, nil)
	to := b.join("demo", withGenesis(newGenesis, true, peers)...)
	good, colleague := hello{Control, 1, 2, "demo"}, enrol(a.identity.Org)
	honest, keyOfA, keyOfB := signedBy(a.identity, dialler, good), peers[0].KeyHash(), peers[1].KeyHash()
	stranger, claim := Peer{PublicKey: colleague.Key.Public()}, introduction{keyOfA, keyOfB, oldGenesis}.encode()
	for name, c := range map[string]struct {
		headers introduced
		want    codes.Code
	}{
		"another's key":         {introduced{signedBy(colleague, dialler, good), claim}, codes.PermissionDenied},
		"a stranger's own key":  {introduced{signedBy(colleague, dialler, good), introduction{stranger.KeyHash(), keyOfB, oldGenesis}.encode()}, codes.PermissionDenied},
		"meant for another key": {introduced{honest, introduction{keyOfA, stranger.KeyHash(), newGenesis}.encode()}, codes.PermissionDenied},
		"a later version":       {introduced{honest, append([]byte{introductionVersion + 1}, claim[1:]...)}, codes.FailedPrecondition},
		"cut short":             {introduced{honest, claim[:40]}, codes.FailedPrecondition},
		"too long":              {introduced{honest, append(slices.Clone(claim), 0)}, codes.FailedPrecondition},
	} {
		t.Run(name, func(t *testing.T) {
			stream, header := dialByHand(t, b, &a.identity.TLS, c.headers, oneMessage)
			if header != nil {
				t.Fatalf("it got the headers %v", header)
			}
			if err := endOf(stream); status.Code(err) != c.want || to.OtherGenesis(1) != nil {
				t.Errorf("got %v, want code %v; the member is held to have genesis block %x", err, c.want, to.OtherGenesis(1))
			}
		})
	}
}

// answerByHand replaces a node's server with one that admits every stream with the headers given, and reports each frame.
func (n *node) answerByHand(headers func(session, hello) metadata.MD) <-chan struct{} {
	n.stop()
	server, frames := n.newServer(), make(chan struct{}, 1)
	server.RegisterService(&grpc.ServiceDesc{ServiceName: serviceName, Streams: []grpc.StreamDesc{{
		StreamName: streamName, ServerStreams: true, ClientStreams: true,
		Handler: func(_ any, stream grpc.ServerStream) error {
			h := must(decodeHello(soleValue(metadata.ValueFromIncomingContext(stream.Context(), helloHeader))))
			err := stream.SendHeader(headers(must(streamSession(stream.Context())), h))
			for err == nil {
				if err = stream.RecvMsg(&frame{}); err == nil && len(frames) == 0 {
					frames <- struct{}{}
				}
			}
			return err
		},
	}}}, nil)
	n.listen(server)
	return frames
}

func TestDiallerJudgesTheListenersGenesisBlock(t *testing.T) {
	for name, c := range map[string]struct {
		shown              []byte
		impostor, mustShow bool
		refusal            string
		recorded           []byte
	}{
		"the first release under protocol 1": {},
		"the first release under protocol 2": {mustShow: true, refusal: "upgrade it"},
		"another block":                      {shown: oldGenesis, refusal: "different genesis blocks", recorded: oldGenesis},
		"another block from an impostor":     {shown: oldGenesis, impostor: true, refusal: "did not prove"},
	} {
		t.Run(name, func(t *testing.T) {
			a, b, peers := pair(t, nil)
			signer := b.identity.Signer
			if c.impostor {
				signer = enrol(b.identity.Org).Signer
			}
			frames := b.answerByHand(func(s session, h hello) metadata.MD {
				header := metadata.Pairs(proofHeader, string(must(signer.Sign(s.signedBytes(listener, h)))))
				if c.shown != nil {
					header.Set(introductionHeader, string(introduction{peers[1].KeyHash(), peers[0].KeyHash(), c.shown}.encode()))
				}
				return header
			})
			from := a.join("demo", withGenesis(newGenesis, c.mustShow, peers)...)
			from.Send(2, Control, []byte("hello"))
			refusals := func() int { return a.logs.FilterMessageSnippet("cannot reach").FilterMessageSnippet(c.refusal).Len() }
			eventually(t, "a frame or a refusal", func() bool { return len(frames) > 0 || refusals() > 0 })
			if sent := len(frames) > 0; sent != (c.refusal == "") || !bytes.Equal(from.OtherGenesis(2), c.recorded) {
				t.Errorf("it sent a frame: %t; it recorded %x", sent, from.OtherGenesis(2))
			}
		})
	}
}

func TestListenerAdmitsTheFirstReleaseOnlyUnderProtocol1(t *testing.T) {
	a, b, peers := pair(t, nil)
	old := signedBy(a.identity, dialler, hello{Control, 1, 2, "demo"})
	to := b.join("demo", withGenesis(newGenesis, false, peers)...)
	dialByHand(t, b, &a.identity.TLS, old, oneMessage)
	if got := to.next(); got.from != 1 {
		t.Errorf("got %v", got)
	}
	b.join("demo", withGenesis(newGenesis, true, peers)...)
	stream, header := dialByHand(t, b, &a.identity.TLS, old, oneMessage)
	if header != nil {
		t.Fatalf("it got the headers %v", header)
	}
	if err := endOf(stream); !strings.Contains(err.Error(), "upgrade it") {
		t.Errorf("the stream ended with %v", err)
	}
}

func TestNodesKnowEachOtherByKey(t *testing.T) {
	a, b, peers := pair(t, nil)
	renumbered := b.peer()
	renumbered.ID = 7
	current, stale := a.join("demo", a.peer(), renumbered), b.join("demo", peers...)
	current.reach(7, stale, "to the new ID")
	stale.Send(1, Bulk, []byte("from the old ID"))
	if got := current.next(); got.from != 7 {
		t.Errorf("the message was credited to node %d", got.from)
	}
}

func FuzzIntroduction(f *testing.F) {
	f.Add(introduction{KeyHash{1}, KeyHash{2}, newGenesis}.encode())
	f.Fuzz(func(t *testing.T, raw []byte) {
		if i, err := decodeIntroduction([]string{string(raw)}); err == nil && !bytes.Equal(i.encode(), raw) {
			t.Fatalf("%x was read as %v", raw, i)
		}
	})
}
