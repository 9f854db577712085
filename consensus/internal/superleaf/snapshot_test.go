package superleaf

import (
	"math/rand/v2"
	"testing"
	"time"
)

func TestLogIsPrunedWhileAMemberIsDown(t *testing.T) {
	simulate(t, 3, 0, func(c *cluster) {
		c.snapshotBytes = 16 << 10
		down := c.others(c.boot())[0]
		c.crash(down)
		for range 500 {
			c.commit(1, 1000)
			for _, id := range c.up() {
				disk, memory := c.host(id).disk.Usage(testDir), c.status(id).MemoryBytes
				if disk > int64(2*c.snapshotBytes) || memory > int64((catchUpFactor+1)*c.snapshotBytes) {
					c.t.Fatalf("node %d uses %d bytes of disk and %d of memory", id, disk, memory)
				}
			}
		}
		c.start(down)
		c.expect(500)
		if got := c.status(down).SnapshotsInstalled; got != 1 {
			c.t.Fatalf("the node installed %d snapshots, want 1", got)
		}
		c.crash(c.nodes...)
		c.boot()
		c.expect(500)
	})
}

// The wipe comes at every stage of a heartbeat, since the monitor may have just heard the node's old self.
func TestNodeCatchesUpUnderLoad(t *testing.T) {
	for delay := time.Duration(0); delay < heartbeatTicks*tickInterval; delay += tickInterval / 10 {
		t.Run(delay.String(), func(t *testing.T) { catchUpUnderLoad(t, delay) })
	}
}

func catchUpUnderLoad(t *testing.T, delay time.Duration) {
	simulate(t, 3, 0, func(c *cluster) {
		c.snapshotBytes = 16 << 10
		id := c.others(c.boot())[0]
		time.Sleep(delay)
		c.wipe(id)
		c.start(id)
		c.slowDisks(10*latency, id)
		c.await("the node to vote again", func() bool {
			c.commit(1, 1000)
			return c.status(id).Settled
		})
		if got := c.status(id).SnapshotsInstalled; got != 1 {
			c.t.Fatalf("the node installed %d snapshots, want 1", got)
		}
	})
}

func TestLargeSnapshotTravelsInChunks(t *testing.T) {
	for name, w := range map[string]weather{"calm": {}, "lossy": {loss: 0.1, repeat: 0.1, jitter: 20 * latency}} {
		t.Run(name, func(t *testing.T) {
			simulate(t, 3, 0, func(c *cluster) {
				c.snapshotBytes, c.ballast = 4000, make([]byte, windowBytes+2*messageBytes+1)
				_, _ = rand.NewChaCha8([32]byte{}).Read(c.ballast)
				down := c.others(c.boot())[0]
				c.crash(down)
				c.commit(3, 10000)
				c.net.set(w)
				c.start(down)
				c.expect(3)
				if _, largest := c.net.traffic(); largest < messageBytes || largest > messageBytes+200 {
					c.t.Fatalf("the largest message has %d bytes", largest)
				}
			})
		})
	}
}
