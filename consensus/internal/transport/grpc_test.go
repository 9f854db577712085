package transport

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rcanopus/rcanopus/consensus/topology"
)

func randomBytes(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(size)}).Read(data)
	return data
}

func TestMessagesArriveWholeAndInOrder(t *testing.T) {
	a, b, peers := pair(t, nil)
	from, to := a.join("demo", peers...), b.join("demo", peers...)
	sizes := []int{0, 1, frameBytes - lengthBytes, frameBytes, 3, 20 << 20, 0, 100}
	total := 0
	for _, size := range sizes {
		data := randomBytes(size)
		if !from.Send(2, Bulk, data[:size/3], nil, data[size/3:]) {
			t.Fatalf("a message of %d bytes was dropped", size)
		}
		total += lengthBytes + size
	}
	for _, size := range sizes {
		if got := to.next(); got.from != 1 || !bytes.Equal(got.message, randomBytes(size)) {
			t.Fatalf("got %d bytes from node %d, want the message of %d from node 1", len(got.message), got.from, size)
		}
	}
	if got := b.counts.of("transport_received_bytes channel demo peer node1 class bulk").Load(); got != int64(total) {
		t.Errorf("counted %d received bytes, want %d", got, total)
	}
	eventually(t, "the count of sent bytes", func() bool {
		return a.counts.of("transport_sent_bytes channel demo peer node2 class bulk").Load() == int64(total)
	})
}

func TestSendDropsWhatCannotGo(t *testing.T) {
	a, _, peers := pair(t, nil)
	from := a.join("demo", peers...)
	mebibyte := make([]byte, 1<<20)
	tooLarge := [][]byte{{0}}
	for range MaxMessageBytes >> 20 {
		tooLarge = append(tooLarge, mebibyte)
	}
	if from.Send(3, Control, nil) || from.Send(2, Classes, nil) || from.Send(2, Bulk, tooLarge...) {
		t.Error("a message for a stranger, of no class, or too large was queued")
	}
	if !from.Send(2, Control, tooLarge[1:]...) {
		t.Error("an empty queue refused a message of the largest size")
	}
	from.Close()
	if from.Send(2, Bulk, nil) {
		t.Error("a closed link queued a message")
	}
}

func TestNodeCanSendToItself(t *testing.T) {
	a := newNode(t, 1, nil)
	self := a.join("demo", a.peer())
	self.Send(1, Control, []byte("me"))
	if got := self.next(); got.from != 1 || string(got.message) != "me" {
		t.Errorf("got %v", got)
	}
}

func TestChannelsShareOneConnectionPerClass(t *testing.T) {
	a, b, peers := pair(t, nil)
	for i := range 5 {
		channel := fmt.Sprint("channel", i)
		from, to := a.join(channel, peers...), b.join(channel, peers...)
		if i == 0 && b.connections.Load() != 0 {
			t.Fatal("Attach dialled before there was anything to send")
		}
		for class := range Classes {
			from.Send(2, class, []byte(channel))
			if got := string(to.next().message); got != channel {
				t.Fatalf("%s got the message of %s", channel, got)
			}
		}
	}
	if got := b.connections.Load(); got != 2 {
		t.Errorf("%d connections, want 2", got)
	}
	a.Close()
	if left := len(a.pool.current); left != 0 {
		t.Errorf("%d connections are left after Close", left)
	}
}

func TestBlockedHandlerStallsOnlyItsChannelAndClass(t *testing.T) {
	a, b, peers := pair(t, nil)
	stuck := a.join("stuck", peers...)
	entered, release, votes := make(chan struct{}, 1), make(chan struct{}), make(chan struct{}, 1)
	var running atomic.Int32
	stuckEnd := b.Attach("stuck", 2, peers, func(_ topology.NodeID, message []byte) {
		if string(message) == "vote" {
			votes <- struct{}{}
			return
		}
		running.Add(1)
		defer running.Add(-1)
		select {
		case entered <- struct{}{}:
		default:
		}
		<-release
	})
	payload := make([]byte, 1<<20)
	stuck.Send(2, Bulk, payload)
	<-entered
	for queued := 0; stuck.Send(2, Bulk, payload); queued += len(payload) {
		if queued > 2*Bulk.QueueBytes() {
			t.Fatal("the queue has no bound")
		}
	}
	stuck.Send(2, Control, []byte("vote"))
	<-votes
	from, to := a.join("free", peers...), b.join("free", peers...)
	for range 20 {
		from.Send(2, Bulk, payload)
		to.next()
	}

	closed := make(chan int32)
	go func() {
		stuckEnd.Close()
		closed <- running.Load()
	}()
	a.awaitLog("the listener ended the stream")
	close(release)
	if <-closed != 0 {
		t.Error("Close returned while a handler ran")
	}
}

func TestPeerThatAttachesLaterIsReached(t *testing.T) {
	a, b, peers := pair(t, nil)
	from := a.join("demo", peers...)
	eventually(t, "a drop", func() bool { return !from.Send(2, Control, []byte("early")) })
	to := b.join("demo", peers...)
	from.reach(2, to, "first")
	to.Close()
	from.reach(2, b.join("demo", peers...), "after a new Attach")
	from.reach(2, b.join("demo", peers...), "after an Attach that replaces one")
}

func TestRestartedPeerIsReachedAndAnswered(t *testing.T) {
	a, b, peers := pair(t, nil)
	from := a.join("demo", peers...)
	from.reach(2, b.join("demo", peers...), "before")
	b.stop()
	eventually(t, "a drop", func() bool { return !from.Send(2, Control, []byte("lost")) })
	if a.counts.of("transport_dropped_messages channel demo peer node2 class control").Load() == 0 {
		t.Error("the drop was not counted")
	}
	b.start()
	to := b.join("demo", peers...)
	to.reach(1, from, "I am back")
	if !from.Send(2, Control, []byte("answer")) {
		t.Error("the answer to a node that has just spoken was dropped")
	}
	from.reach(2, to, "after")
}

func TestSilentConnectionIsReplaced(t *testing.T) {
	a, b, peers := pair(t, func(g *GRPC) { g.pingPeriod, g.deadAfter = 20*time.Millisecond, 300*time.Millisecond })
	from, to := a.join("demo", peers...), b.join("demo", peers...)
	from.reach(2, to, "before")
	b.door.Load().silence()
	from.reach(2, to, "after")
	a.awaitLog(errSilent.Error())
}

func TestServerCanStopGracefullyAfterClose(t *testing.T) {
	a, b, peers := pair(t, nil)
	from := a.join("demo", peers...)
	from.reach(2, b.join("demo", peers...), "hello")
	b.Close()
	b.server.GracefulStop()
	if b.join("demo", peers...).Send(1, Control, nil) {
		t.Error("a closed network queued a message")
	}
}

func BenchmarkSend(b *testing.B) {
	for _, size := range []int{200, 1 << 20} {
		b.Run(fmt.Sprint(size), func(b *testing.B) {
			x, y, peers := pair(b, nil)
			from, to := x.join("demo", peers...), y.join("demo", peers...)
			const burst = 32
			payload := make([]byte, size)
			b.SetBytes(int64(burst * size))
			for b.Loop() {
				for range burst {
					from.Send(2, Bulk, payload)
				}
				for range burst {
					<-to.mail
				}
			}
		})
	}
}
