package superleaf

import (
	"math"
	"testing"
	"testing/synctest"
	"time"

	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/rcanopus/rcanopus/consensus/internal/transport"
	"github.com/rcanopus/rcanopus/internal/vfs"
)

func TestLargestEntryFitsInAMessage(t *testing.T) {
	data := make([]byte, MaxEntryBytes+1)
	entry := &pb.Entry{Index: new(uint64(maxNumber)), Term: new(uint64(maxNumber)), Data: data[:MaxEntryBytes]}
	m := raftMessage(pb.MsgApp, maxNumber, maxNumber, maxNumber, entry)
	m.birth, m.from, m.to = math.MaxUint64, math.MaxUint64, math.MaxUint64
	if size := totalBytes(m.encode()); size > transport.MaxMessageBytes {
		t.Errorf("its message has %d bytes", size)
	}
	simulate(t, 1, 0, func(c *cluster) {
		l := c.host(c.boot()).log
		for _, bad := range [][]byte{nil, data} {
			if l.Propose(bad) || l.ProposeAs(l.Status().Role.Term, bad) {
				c.t.Errorf("an entry of %d bytes is accepted", len(bad))
			}
		}
	})
}

func TestStalledDiskBoundsTheBacklog(t *testing.T) {
	simulate(t, 1, 0, func(c *cluster) {
		l, entry := c.host(c.boot()).log, c.entry(messageBytes)
		c.slowDisks(time.Hour, 1)
		for range 2 * backlogBytes / messageBytes {
			l.Propose(entry)
			synctest.Wait()
		}
		if got := l.Status().MemoryBytes; got < backlogBytes || got > backlogBytes+2*messageBytes {
			c.t.Errorf("the node holds %d bytes", got)
		}
		c.crash(1)
	})
}

func TestIdleSuperleafOnlyBeats(t *testing.T) {
	forSizes(t, []int{1, 3, 5}, func(c *cluster) {
		const beats = 100
		monitor := c.boot()
		time.Sleep(time.Second + tickInterval/2)
		before, _ := c.net.traffic()
		size := c.status(monitor).LogBytes
		time.Sleep(beats * heartbeatTicks * tickInterval)
		if after, _ := c.net.traffic(); after-before != 2*beats*(len(c.nodes)-1) || c.status(monitor).LogBytes != size {
			c.t.Errorf("it sent %d messages, and wrote %d bytes", after-before, c.status(monitor).LogBytes-size)
		}
	})
}

// window is a Machine that hands out room for proposals as it applies them.
type window struct {
	term chan uint64
	room chan struct{}
}

func (window) Restore(uint64, []byte) error { return nil }
func (window) Snapshot() [][]byte           { return nil }

func (w window) SetRole(role Role) {
	if role.Monitor {
		w.term <- role.Term
	}
}

func (w window) Apply(entries [][]byte) error {
	for range entries {
		<-w.room
	}
	return nil
}

func BenchmarkOneNodeOnTheRealDisk(b *testing.B) {
	w, entry := window{term: make(chan uint64, 1), room: make(chan struct{}, 256)}, make([]byte, 4<<10)
	l, err := Open(Config{
		Self: 1, Nodes: []nodeID{1}, FS: vfs.OS, Dir: b.TempDir(), Machine: w, Logger: new(journal).logger("1"),
		Send: func(nodeID, transport.Class, ...[]byte) bool { return false },
	})
	if err != nil {
		b.Fatal(err)
	}
	defer l.Close()
	term := <-w.term
	b.SetBytes(int64(len(entry)))
	for b.Loop() {
		select {
		case w.room <- struct{}{}:
			l.ProposeAs(term, entry)
		case err := <-l.Failed():
			b.Fatal(err)
		}
	}
}
