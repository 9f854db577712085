package superleaf

import (
	"slices"
	"testing"
	"time"
)

func TestEveryNodeAppliesWhatAnyProposes(t *testing.T) {
	forSizes(t, []int{1, 2, 3, 4, 5}, func(c *cluster) {
		c.boot()
		for _, id := range c.nodes {
			entry := c.entry(2000)
			if !c.host(id).log.Propose(entry) {
				c.t.Fatalf("node %d drops an entry", id)
			}
			c.await("the entry", func() bool { return c.checker.place(entry) != 0 })
		}
		c.expect(uint32(len(c.nodes)))
	})
}

func TestOneNodeIsMonitorAtOnce(t *testing.T) {
	simulate(t, 1, 0, func(c *cluster) {
		start := time.Now()
		for round := range uint32(3) {
			c.boot()
			c.commit(1, 0)
			c.expect(round + 1)
			c.crash(1)
		}
		if took := time.Since(start); took != 0 {
			c.t.Fatalf("it waited for %v", took)
		}
	})
}

func TestOpenReplaysAllAfterClose(t *testing.T) {
	forSizes(t, []int{1, 3}, func(c *cluster) {
		c.snapshotBytes = 4000
		birth := c.status(c.boot()).Birth
		c.commit(50, 100)
		c.expect(50)
		c.stop(c.nodes...)
		for _, id := range c.nodes {
			c.start(id)
			if state := c.host(id).machine.state(); state.birth != birth || state.digest.count != 50 {
				c.t.Fatalf("Open left node %d with %+v", id, state)
			}
		}
		c.commit(1, 0)
		c.expect(51)
	})
}

func TestNothingIsLostWhenAllCrash(t *testing.T) {
	forSizes(t, []int{1, 3, 5}, func(c *cluster) {
		c.snapshotBytes = 2000
		for round := range uint32(10) {
			c.boot()
			c.expect(7 * round)
			c.commit(7, 100)
			c.crash(c.nodes...)
		}
	})
}

func TestFailover(t *testing.T) {
	forSizes(t, []int{3, 5}, func(c *cluster) {
		c.boot()
		for round := range uint32(40) {
			c.commit(1, 0)
			c.expect(round + 1)
			old := c.monitor()
			c.crash(old)
			took := c.await("a new monitor", func() bool { return c.monitorAmong(c.nodes) != 0 })
			if took < 800*time.Millisecond || took > 1850*time.Millisecond {
				c.t.Errorf("failover %d took %v of fake time", round, took)
			}
			c.start(old)
		}
	})
}

func TestDeposedMonitorAppendsNothing(t *testing.T) {
	simulate(t, 3, 0, func(c *cluster) {
		old := c.boot()
		log, term := c.host(old).log, c.status(old).Role.Term
		c.net.set(isolating(old))
		c.offer(old, 0)
		c.await("it to step down", func() bool { return c.host(old).machine.state().role.Leader == 0 })
		c.commit(1, 0)
		c.net.set(weather{})
		c.expect(1)
		for _, term := range []uint64{0, term, c.status(old).Role.Term} {
			if log.ProposeAs(term, c.entry(0)) {
				c.t.Errorf("a follower accepts an entry for term %d", term)
			}
		}
		// These passed ProposeAs just before their term, or their birth, ended.
		now := c.status(c.monitor())
		for _, id := range c.nodes {
			c.host(id).log.proposals.push(proposal{birth: now.Birth, term: term, entry: c.entry(0)})
			c.host(id).log.proposals.push(proposal{birth: now.Birth - 1, term: now.Role.Term, entry: c.entry(0)})
		}
		c.commit(1, 0)
		c.expect(2)
	})
}

func TestProposeAsKeepsOrderAndSharesSyncs(t *testing.T) {
	forSizes(t, []int{1, 3}, func(c *cluster) {
		const count, syncTime = 500, 50 * time.Millisecond
		monitor := c.boot()
		c.slowDisks(syncTime, c.nodes...)
		var entries [][]byte
		for range count {
			entries = append(entries, c.offer(monitor, 100))
			time.Sleep(latency)
		}
		if took := c.await("all entries", func() bool { return c.applied(monitor) == count }); took > 3*syncTime {
			c.t.Errorf("the last entry waited for %d syncs", took/syncTime)
		}
		for i, entry := range entries {
			if place := c.checker.place(entry); place != uint32(i+1) {
				c.t.Fatalf("entry %d is at %d", i+1, place)
			}
		}
	})
}

func (c *cluster) slowDisks(delay time.Duration, ids ...nodeID) {
	for _, id := range ids {
		c.host(id).disk.SetSyncDelay(delay)
	}
}

func TestApplyWaitsForAMajorityAndTheOwnDisk(t *testing.T) {
	simulate(t, 3, 0, func(c *cluster) {
		const syncTime = 10 * time.Second
		monitor := c.boot()
		followers := c.others(monitor)
		for round, test := range []struct{ slow, waiting []nodeID }{
			{slow: followers, waiting: c.nodes},
			{slow: followers[:1], waiting: followers[:1]},
			{slow: []nodeID{monitor}, waiting: []nodeID{monitor}},
			{slow: []nodeID{monitor, followers[0]}, waiting: c.nodes},
		} {
			c.slowDisks(syncTime, test.slow...)
			c.offer(monitor, 0)
			time.Sleep(syncTime - latency)
			var waiting []nodeID
			for _, id := range c.nodes {
				if c.applied(id) == uint32(round) {
					waiting = append(waiting, id)
				}
			}
			if !slices.Equal(waiting, test.waiting) {
				c.t.Errorf("with slow disks at %v, nodes %v wait; want %v", test.slow, waiting, test.waiting)
			}
			c.slowDisks(0, c.nodes...)
			c.expect(uint32(round + 1))
		}
		c.expectElections(1)
	})
}

func (c *cluster) expectElections(want uint64) {
	c.t.Helper()
	for _, id := range c.up() {
		if got := c.status(id).Elections; got != want {
			c.t.Errorf("node %d saw %d elections, want %d", id, got, want)
		}
	}
}
