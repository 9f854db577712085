package simnet

import (
	"bytes"
	"crypto/ed25519"
	"fmt"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/rcanopus/rcanopus/consensus/internal/transport"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

var peers = []transport.Peer{member(1, 'a'), member(2, 'b'), member(3, 'c')}

func member(id topology.NodeID, key byte) transport.Peer {
	return transport.Peer{ID: id, PublicKey: ed25519.PublicKey(bytes.Repeat([]byte{key}, ed25519.PublicKeySize))}
}

// recorder is a link that notes what it gets, and then wipes the bytes that it owns.
type recorder struct {
	transport.Link
	mu  sync.Mutex
	got []string
}

func attach(n *Net, endpoint string, id topology.NodeID) *recorder {
	return attachAmong(n, endpoint, id, peers)
}

func attachAmong(n *Net, endpoint string, id topology.NodeID, peers []transport.Peer) *recorder {
	r := &recorder{}
	r.Link = n.Endpoint(endpoint).Attach("demo", id, peers, func(from topology.NodeID, message []byte) {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.got = append(r.got, fmt.Sprintf("%d:%s", from, message))
		clear(message)
	})
	return r
}

func (r *recorder) say(to topology.NodeID, texts ...string) {
	for _, text := range texts {
		r.Send(to, transport.Control, []byte(text[:1]), []byte(text[1:]))
	}
}

func (r *recorder) after(wait time.Duration) []string {
	time.Sleep(wait)
	synctest.Wait()
	r.mu.Lock()
	defer r.mu.Unlock()
	got := r.got
	r.got = nil
	return got
}

func (r *recorder) expect(t *testing.T, wait time.Duration, want ...string) {
	t.Helper()
	if got := r.after(wait); !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func simulate(t *testing.T, run func(t *testing.T, n *Net, a, b *recorder)) {
	synctest.Test(t, func(t *testing.T) {
		n := New(1)
		defer n.Close()
		run(t, n, attach(n, "a", 1), attach(n, "b", 2))
	})
}

func TestMessagesKeepOrderAndAreCounted(t *testing.T) {
	simulate(t, func(t *testing.T, n *Net, a, b *recorder) {
		a.say(2, "one", "two")
		b.expect(t, Latency/2)
		b.say(1, "x")
		a.say(2, "three")
		b.expect(t, Latency/2, "1:one", "1:two")
		b.expect(t, Latency/2, "1:three")
		if one, all := n.Bytes(1, 2, transport.Control), n.TotalBytes(); one != 11 || all != 12 {
			t.Errorf("counted %d and %d bytes, want 11 and 12", one, all)
		}
	})
}

func TestRules(t *testing.T) {
	simulate(t, func(t *testing.T, n *Net, a, b *recorder) {
		verdicts := map[string]Verdict{"drop": {Drop: true}, "late": {Delay: time.Second}, "swap": {Replace: []byte("new")}, "twice": {Duplicate: true}}
		n.SetRule(func(p Packet) Verdict { return verdicts[string(p.Data)] })
		a.say(2, "late", "drop", "swap", "swap", "twice")
		b.expect(t, Latency, "1:new", "1:new", "1:twice", "1:twice")
		b.expect(t, time.Second, "1:late")
		n.SetRule(nil)
		a.say(2, "drop")
		b.expect(t, Latency, "1:drop")
	})
}

func TestTwinsAndInjection(t *testing.T) {
	simulate(t, func(t *testing.T, n *Net, a, b *recorder) {
		twin := attach(n, "twin", 2)
		a.say(2, "both")
		n.SetRule(func(p Packet) Verdict { return Verdict{Drop: p.FromEndpoint == "a" && p.ToEndpoint == "b"} })
		a.say(2, "twin")
		n.Inject("demo", Packet{From: 1, To: 2, ToEndpoint: "b", Data: []byte("forged")})
		n.Inject("demo", Packet{From: 9, To: 2, Data: []byte("stranger")})
		n.Inject("other", Packet{From: 1, To: 2, Data: []byte("elsewhere")})
		b.expect(t, Latency, "1:both", "1:forged")
		twin.expect(t, 0, "1:both", "1:twin")
	})
}

func TestRestartLosesWhatWasOnItsWay(t *testing.T) {
	simulate(t, func(t *testing.T, n *Net, a, b *recorder) {
		a.say(2, "lost")
		b.Close()
		if a.Send(2, transport.Control, nil) || b.Send(1, transport.Control, nil) || a.Send(9, transport.Control, nil) {
			t.Error("a message to or from a closed link, or to a stranger, was queued")
		}
		replaced, restarted := attach(n, "b", 2), attach(n, "b", 2)
		a.say(2, "new")
		restarted.expect(t, Latency, "1:new")
		replaced.expect(t, 0)
		b.expect(t, 0)
	})
}

func TestBlockedHandlerStallsOneBoundedLane(t *testing.T) {
	simulate(t, func(t *testing.T, n *Net, a, b *recorder) {
		release, passed := make(chan struct{}), make(chan struct{})
		slow := n.Endpoint("c").Attach("demo", 3, peers, func(_ topology.NodeID, message []byte) {
			if len(message) == 0 {
				passed <- struct{}{}
			} else {
				<-release
			}
		})
		large := make([]byte, transport.Control.QueueBytes()+1)
		for i, want := range []bool{true, true, false} { // In the handler, in the empty queue, dropped.
			if a.Send(3, transport.Control, large) != want {
				t.Errorf("Send %d did not return %v", i, want)
			}
			b.expect(t, Latency)
		}
		a.Send(3, transport.Bulk, nil)
		b.Send(3, transport.Control, nil)
		<-passed
		<-passed
		start := time.Now()
		time.AfterFunc(time.Second, func() { close(release) })
		if slow.Close(); time.Since(start) != time.Second {
			t.Error("Close did not wait for the handler")
		}
	})
}

func TestSeedDecidesTies(t *testing.T) {
	first := func(seed uint64) (winner string) {
		synctest.Test(t, func(*testing.T) {
			n := New(seed)
			defer n.Close()
			c := attach(n, "c", 3)
			attach(n, "a", 1).say(3, "x")
			attach(n, "b", 2).say(3, "x")
			winner = c.after(Latency)[0]
		})
		return winner
	}
	winners := map[string]bool{}
	for seed := range uint64(12) {
		winner := first(seed)
		if winners[winner] = true; first(seed) != winner {
			t.Errorf("seed %d gives two orders", seed)
		}
	}
	if len(winners) != 2 {
		t.Errorf("the first is always %v", winners)
	}
}

func withGenesis(hash string) []transport.Peer {
	all := slices.Clone(peers)
	for i := range all {
		all[i].Genesis = []byte(hash)
	}
	return all
}

func TestNodesWithDifferentGenesisBlocksDoNotTalk(t *testing.T) {
	simulate(t, func(t *testing.T, n *Net, _, _ *recorder) {
		a, b := attachAmong(n, "a", 1, withGenesis("new")), attachAmong(n, "b", 2, withGenesis("old"))
		a.say(2, "one")
		b.expect(t, Latency)
		if ofB, ofA := string(a.OtherGenesis(2)), string(b.OtherGenesis(1)); ofB != "old" || ofA != "new" || a.OtherGenesis(3) != nil {
			t.Errorf("they saw %q and %q", ofB, ofA)
		}
		b = attachAmong(n, "b", 2, withGenesis("new"))
		b.say(1, "two")
		a.expect(t, Latency, "2:two")
		if other := a.OtherGenesis(2); other != nil {
			t.Errorf("%q is still held against the node", other)
		}
	})
}

func TestMismatchIsForgottenUnlessItIsSeenAgain(t *testing.T) {
	simulate(t, func(t *testing.T, n *Net, _, _ *recorder) {
		a := attachAmong(n, "a", 1, withGenesis("new"))
		attachAmong(n, "b", 2, withGenesis("old"))
		attachAmong(n, "c", 3, withGenesis("old"))
		a.say(3, "once")
		for range 3 {
			a.say(2, "often")
			time.Sleep(20 * time.Second)
		}
		if a.OtherGenesis(2) == nil || a.OtherGenesis(3) != nil {
			t.Errorf("it holds %q and %q against them", a.OtherGenesis(2), a.OtherGenesis(3))
		}
	})
}

func TestNodesKnowEachOtherByKey(t *testing.T) {
	simulate(t, func(t *testing.T, n *Net, _, stale *recorder) {
		a := attachAmong(n, "a", 1, []transport.Peer{member(1, 'a'), member(7, 'b'), member(3, 'd')})
		replaced := attach(n, "c", 3)
		a.say(7, "one")
		a.say(3, "two")
		stale.say(1, "three")
		replaced.say(1, "four")
		stale.expect(t, Latency, "1:one")
		replaced.expect(t, 0)
		a.expect(t, 0, "7:three")
	})
}
