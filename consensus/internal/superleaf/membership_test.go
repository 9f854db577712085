package superleaf

import (
	"slices"
	"strings"
	"testing"
	"time"
)

func TestMajorityFoundsAndTheRestJoinLater(t *testing.T) {
	forSizes(t, []int{3, 4, 5}, func(c *cluster) {
		late := len(c.nodes) - majority(len(c.nodes))
		c.start(c.nodes[late+1:]...)
		time.Sleep(time.Minute)
		for _, id := range c.up() {
			if c.status(id).Birth != 0 {
				c.t.Fatal("a minority founded a log")
			}
		}
		c.start(c.nodes[late])
		c.commit(3, 0)
		c.start(c.nodes[:late]...)
		c.expect(3)
	})
}

func TestWipedNodeReturnsUnderANewID(t *testing.T) {
	forSizes(t, []int{3, 4, 5}, func(c *cluster) {
		birth := c.status(c.boot()).Birth
		for round, id := range c.nodes {
			c.commit(2, 0)
			old := c.status(id).RaftID
			c.wipe(id)
			c.start(id)
			c.expect(uint32(2*round + 2))
			if status := c.status(id); status.RaftID == old || status.Birth != birth {
				c.t.Fatalf("node %d was %d in birth %d, and is %+v", id, old, birth, status)
			}
		}
	})
}

func TestLateHelloFromAnEarlierDisk(t *testing.T) {
	simulate(t, 3, 0, func(c *cluster) {
		monitor := c.boot()
		id := c.others(monitor)[0]
		late := &message{from: newRaftID(id), hello: &hello{}}
		c.host(monitor).log.Receive(id, slices.Concat(late.encode()...))
		c.await("a learner", func() bool { return len(c.status(monitor).Learners) == 1 })
		c.converge()
	})
}

// The leader is lost just as a replacement ends. Only the new voter knows that
// it has ended, and only the other survivor has the log to win an election.
func TestReplacementOutlivesItsLeader(t *testing.T) {
	simulate(t, 3, 0, func(c *cluster) {
		leader := c.boot()
		wiped, ahead := c.others(leader)[0], c.others(leader)[1]
		last := c.status(leader).Committed + 3 // After the learner and the joint change.
		c.net.set(weather{drop: func(r route, data []byte) bool {
			m, err := decodeMessage(data)
			entries := m.raft.GetEntries()
			return err != nil || (r.to == ahead && m.raft.GetCommit() >= last) ||
				(r.to == wiped && len(entries) > 0 && entries[len(entries)-1].GetIndex() > last)
		}})
		c.wipe(wiped)
		c.start(wiped)
		c.slowDisks(100*time.Millisecond, ahead)
		c.await("the joint change", func() bool { return c.status(leader).Applied == last-1 })
		c.offer(leader, 0)
		c.await("the new voter", func() bool { return c.status(wiped).Settled })
		c.wipe(leader)
		c.net.set(weather{})
		c.start(leader)
		c.expect(1)
	})
}

func TestWipedNodeCannotOutvoteWhatItHeld(t *testing.T) {
	simulate(t, 3, 0, func(c *cluster) {
		holder := c.boot()
		wiped, behind := c.others(holder)[0], c.others(holder)[1]
		c.stop(behind)
		c.commit(1, 0)
		c.crash(holder)
		c.wipe(wiped)
		c.start(wiped, behind)
		time.Sleep(time.Minute)
		if monitor := c.monitorAmong(c.nodes); monitor != 0 {
			c.t.Fatalf("node %d leads without the committed entry", monitor)
		}
		c.start(holder)
		c.expect(1)
	})
}

func TestWipedSuperleafFoundsANewBirth(t *testing.T) {
	forSizes(t, []int{1, 3, 5}, func(c *cluster) {
		old := c.status(c.boot()).Birth
		c.commit(3, 0)
		c.wipe(c.nodes...)
		time.Sleep(time.Second)
		if birth := c.status(c.boot()).Birth; birth <= old {
			c.t.Fatalf("birth %d follows birth %d", birth, old)
		}
		c.commit(1, 0)
		c.expect(1)
	})
}

func TestSurvivorOfAWipedMajorityJoinsTheNewBirth(t *testing.T) {
	for name, survivorIsUp := range map[string]bool{"up": true, "down": false} {
		t.Run(name, func(t *testing.T) {
			simulate(t, 3, 0, func(c *cluster) {
				survivor := c.boot()
				old := c.status(survivor).Birth
				c.commit(3, 0)
				c.wipe(c.others(survivor)...)
				if !survivorIsUp {
					c.stop(survivor)
				}
				c.start(c.others(survivor)...)
				c.await("a new birth", func() bool { return c.monitorAmong(c.others(survivor)) != 0 })
				if !survivorIsUp {
					c.start(survivor)
				}
				c.expect(0)
				names, err := c.host(survivor).disk.List(testDir)
				if err != nil || !strings.HasPrefix(names[0], "aside-") || c.status(survivor).Birth == old {
					c.t.Fatalf("the survivor has files %v (%v), and is %+v", names, err, c.status(survivor))
				}
			})
		})
	}
}

func TestLosingHalfStopsAndSaysSo(t *testing.T) {
	forSizes(t, []int{2, 4}, func(c *cluster) {
		c.boot()
		c.commit(1, 0)
		c.expect(1)
		half := c.nodes[:len(c.nodes)/2]
		c.wipe(half...)
		c.start(half...)
		c.await("a warning", func() bool { return strings.Contains(c.journal.String(), "too few for it to start anew") })
		if last := c.nodes[len(c.nodes)-1]; c.monitorAmong(c.nodes) != 0 || c.applied(last) != 1 {
			c.t.Fatal("the superleaf went on")
		}
	})
}

// resize restarts the nodes, one by one, with a new list. Those that it adds start first.
func (c *cluster) resize(nodes ...nodeID) {
	c.t.Helper()
	old := c.nodes
	c.nodes = nodes
	for _, id := range nodes {
		if !slices.Contains(old, id) {
			c.wipe(id)
			c.host(id).joining = true
			c.start(id)
		}
	}
	for _, id := range old {
		time.Sleep(time.Duration(c.rng.IntN(3000)) * time.Millisecond)
		c.stop(id)
		c.start(id)
	}
	c.converge()
	for _, id := range old {
		if !slices.Contains(nodes, id) {
			c.stop(id)
		}
	}
}

func TestGrowAndShrink(t *testing.T) {
	for seed := range uint64(4) {
		simulate(t, 1, seed, func(c *cluster) {
			birth := c.status(c.boot()).Birth
			for round, nodes := range [][]nodeID{
				{1, 2}, {1, 2, 3}, {1, 2, 3, 4}, {1, 2, 3, 4, 5}, {2, 3, 4, 5}, {3, 4, 5}, {3, 5}, {5}, {5, 6, 7}, {6, 7, 8},
			} {
				c.commit(1, 0)
				c.resize(nodes...)
				c.expect(uint32(round + 1))
				if status := c.status(c.monitor()); !slices.Equal(status.Voters, nodes) || status.Birth != birth {
					c.t.Fatalf("for nodes %v the monitor is %+v", nodes, status)
				}
			}
		})
	}
}

// Only the leaver has the log to lead, and it cannot go before the blank node votes.
func TestBlankNodeJoinsUnderALeaderThatIsLeaving(t *testing.T) {
	simulate(t, 3, 0, func(c *cluster) {
		leaver, former := c.boot(), c.nodes
		behind, wiped := c.others(leaver)[0], c.others(leaver)[1]
		c.stop(behind)
		c.commit(1, 0)
		c.stop(leaver)
		c.wipe(wiped)
		c.nodes = c.others(leaver)
		for _, id := range former {
			c.host(id).former = former
		}
		c.start(leaver, behind)
		c.await("the leaver to lead", func() bool { return c.status(leaver).Role.Monitor })
		c.start(wiped)
		c.expect(1)
		if voters := c.status(c.monitor()).Voters; !slices.Equal(voters, c.nodes) {
			c.t.Fatalf("the voters are %v; want %v", voters, c.nodes)
		}
	})
}

func TestLearnerDoesNotHoldUpCommits(t *testing.T) {
	simulate(t, 1, 0, func(c *cluster) {
		c.boot()
		c.nodes = []nodeID{1, 2}
		c.net.set(weather{drop: func(_ route, data []byte) bool {
			m, err := decodeMessage(data)
			return err != nil || m.chunk != nil
		}})
		c.stop(1)
		c.start(1, 2)
		c.await("a learner", func() bool { return slices.Equal(c.status(1).Learners, []nodeID{2}) })
		time.Sleep(time.Minute)
		c.commit(1, 0)
		if status := c.status(1); len(status.Voters) != 1 {
			c.t.Fatalf("a node that has nothing votes: %+v", status)
		}
		c.net.set(weather{})
		c.expect(1)
	})
}
