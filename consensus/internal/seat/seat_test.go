package seat

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/rcanopus/rcanopus/consensus/internal/seat/seatpb"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

// expectViews checks the view of every member that is up, and that no replica went wrong.
func (c *cluster) expectViews(view uint64) {
	c.t.Helper()
	for _, m := range c.members {
		if m.seat == nil {
			continue
		}
		want := Status{View: view, Leader: topology.SuperleafID(c.in.leaderOf(view)), Voting: true}
		got := m.seat.Status()
		if got.Running = false; got != want {
			c.t.Errorf("member %s has status %+v, want %+v", m.name, got, want)
		}
	}
}

func (c *cluster) expectValue(sequence uint64, want string) {
	c.t.Helper()
	if got := c.value(sequence); got != want {
		c.t.Errorf("sequence %d has the value %q, want %q", sequence, got, want)
	}
}

func (c *cluster) expectAsleep() {
	c.t.Helper()
	c.pass(3 * timeout)
	var before int
	c.with(func() { before = c.sent })
	c.pass(time.Hour)
	c.with(func() {
		if c.sent != before {
			c.t.Errorf("idle seats sent %d messages", c.sent-before)
		}
	})
	for _, m := range c.members {
		if m.seat != nil && m.seat.Status().Running {
			c.t.Errorf("member %s is still awake", m.name)
		}
	}
}

func block(ctx context.Context, _ []byte) error {
	<-ctx.Done()
	return ctx.Err()
}

func TestDecidesWithoutWaitingAndWithFewStores(t *testing.T) {
	for _, n := range []int{1, 2, 3, 4, 7} {
		t.Run(fmt.Sprint(n), func(t *testing.T) {
			running(t, n, func(c *cluster) {
				const decisions = 20
				stores, each := 3, 4*hop+5*storeTime // the leader's, a follower's, the commit, the seal, the host's
				if n == 1 {
					stores, each = 1, 2*storeTime
				}
				c.pass(timeout / 2)
				before := c.m(n).stores
				if took := c.decide(1 + decisions); took > decisions*each {
					t.Errorf("%d decisions took %v, want %v each", decisions, took, each)
				}
				if got := c.m(n).stores - before; got > stores*decisions {
					t.Errorf("%d decisions took %d stores, want %d each", decisions, got, stores)
				}
				c.expectViews(0)
			})
		})
	}
}

func TestProposesNothingThatIsNotNeeded(t *testing.T) {
	running(t, 4, func(c *cluster) {
		c.m(1).seat.Demand(Work)
		c.pass(timeout)
		if state := c.m(1).stored(); state.Sequence != 1 {
			t.Errorf("the leader went on to sequence %d", state.Sequence)
		}
	})
}

func TestSleepsAndWakes(t *testing.T) {
	simulate(t, 4, func(c *cluster) {
		for _, m := range c.members {
			m.idle = m.id != 1
			m.start()
		}
		c.expectAsleep()
		greetings, stores := c.sent, c.m(1).stores
		c.pass(10 * timeout)
		if c.sent != greetings || c.m(1).stores != stores {
			t.Errorf("seats that had met, and were never needed, sent %d messages and stored %d times", c.sent-greetings, c.m(1).stores-stores)
		}
		for sequence := uint64(1); sequence <= 3; sequence++ {
			if took := c.decide(sequence); took > timeout/ticksPerTimeout {
				t.Errorf("waking for sequence %d waited for a timer: %v", sequence, took)
			}
			c.expectAsleep()
		}
		stacks := make([]byte, 1<<20)
		if stacks = stacks[:runtime.Stack(stacks, true)]; strings.Contains(string(stacks), "SmartBFT") {
			t.Errorf("the library runs while every seat sleeps:\n%s", stacks)
		}
		c.expectViews(0)
	})
}

func TestStandbyKeepsALeaderThatSleeps(t *testing.T) {
	running(t, 4, func(c *cluster) {
		for id := 2; id <= 4; id++ {
			c.m(id).seat.Demand(Standby)
		}
		c.pass(10 * timeout)
		c.expectViews(0)
	})
}

func TestReplacesADeadLeader(t *testing.T) {
	for name, test := range map[string]struct {
		n, dead, demanding int
		demand             Demand
		within             time.Duration
	}{
		"work":                   {4, 1, 3, Work, timeout * 11 / 10},
		"standby":                {4, 1, 3, Standby, timeout * 11 / 10},
		"one wakes the idle":     {4, 1, 1, Standby, timeout * 3 / 2},
		"three members":          {3, 1, 2, Work, timeout * 11 / 10},
		"the next is dead too":   {7, 2, 5, Work, timeout * 3 / 2},
		"three in a row are out": {10, 3, 7, Work, timeout * 3 / 2},
	} {
		t.Run(name, func(t *testing.T) {
			running(t, test.n, func(c *cluster) {
				c.expectAsleep()
				for id := 1; id <= test.dead; id++ {
					c.m(id).stop()
				}
				for i := range test.demanding {
					c.m(test.n - i).seat.Demand(test.demand)
				}
				view := uint64(test.dead)
				took := c.await("the view opens", func() bool { return c.m(test.n).stored().Cleared == view })
				if took < timeout || took > test.within {
					t.Errorf("the change took %v, want %v to %v", took, timeout, test.within)
				}
				c.decide(3)
				c.expectValue(2, fmt.Sprint("2 by ", test.dead+1))
				c.m(1).start()
				c.decide(5)
				c.expectAsleep()
				c.expectViews(view)
			})
		})
	}
}

func TestFailoverInsideTheLeaderKeepsItsView(t *testing.T) {
	for phase := time.Duration(0); phase < 16*time.Millisecond; phase += 3 * time.Millisecond {
		running(t, 4, func(c *cluster) {
			c.want(5)
			c.pass(phase)
			c.m(1).stop()
			c.pass(timeout * 9 / 10)
			c.m(1).start()
			c.decide(5)
			c.expectViews(0)
		})
	}
}

func TestComplaints(t *testing.T) {
	for _, n := range []int{3, 4} {
		running(t, n, func(c *cluster) {
			for sequence := uint64(2); sequence < 8; sequence++ {
				c.m(2).seat.Complain()
				c.pass(timeout)
				c.decide(sequence)
				if c.m(2).sentVotes[[2]uint64{sequence, 0}] == "" {
					t.Errorf("the complainer did not vote at sequence %d", sequence)
				}
			}
			c.expectAsleep()
			c.m(3).seat.Complain() // the first has lapsed
			c.pass(timeout)
			c.expectViews(0)

			c.m(2).seat.Complain()
			c.pass(timeout / 2)
			c.expectViews(1)
			c.decide(8)
			c.expectValue(8, "8 by 2")
			c.expectAsleep()
			c.expectViews(1)
		})
	}
}

func TestReplacesALeaderWhoseValueIsBadOrUnavailable(t *testing.T) {
	for name, verdict := range map[string]func(context.Context, []byte) error{
		"bad":         func(context.Context, []byte) error { return errors.New("forged") },
		"unavailable": block,
	} {
		t.Run(name, func(t *testing.T) {
			running(t, 4, func(c *cluster) {
				for _, m := range c.members[1:] {
					m.onCheck = func(ctx context.Context, value []byte) error {
						if string(value) == "2 by 1" {
							return verdict(ctx, value)
						}
						return nil
					}
				}
				c.decide(2)
				c.expectValue(2, "2 by 2")
			})
		})
	}
}

func TestAdvanceCancelsCheckAndHold(t *testing.T) {
	running(t, 7, func(c *cluster) {
		var cancelled atomic.Int32
		blocked := func(ctx context.Context, value []byte) error {
			defer cancelled.Add(1)
			return block(ctx, value)
		}
		c.m(6).onCheck, c.m(6).onHold, c.m(7).onHold = blocked, block, blocked
		c.decide(2)
		if got := cancelled.Load(); got != 2 {
			t.Errorf("%d blocked calls ended, want 2", got)
		}
		if len(c.m(6).sentVotes) != 1 || c.m(7).sentSeals[2] != nil {
			t.Error("a member voted or sealed without its host's consent")
		}
	})
}

func TestSealsADecisionThatItOnlyHeardOf(t *testing.T) {
	running(t, 4, func(c *cluster) {
		c.m(3).onHold = func(context.Context, []byte) error { return errors.New("outside the window") }
		c.setRule(func(_, to *member, m *seatpb.Message) bool {
			if to.id == 4 {
				m.Vote = nil
			}
			return true
		})
		c.decide(2)
		if len(c.m(4).sentVotes) != 1 || c.m(4).sentSeals[2] == nil || c.m(3).sentSeals[2] != nil {
			t.Errorf("member 4 should seal without a vote, and member 3 not at all\n%s", c)
		}
	})
}

func TestGoesOnFromAnyCertificate(t *testing.T) {
	const far = 3 * recentCertificates
	for name, test := range map[string]struct {
		height uint64
		handed bool
	}{"one behind": {2, false}, "a few behind": {5, false}, "far behind": {far, false}, "from its host": {far, true}} {
		t.Run(name, func(t *testing.T) {
			running(t, 4, func(c *cluster) {
				c.m(4).stop()
				c.decide(test.height)
				c.expectAsleep()
				c.m(4).idle = true
				if test.handed {
					c.setRule(func(_, _ *member, m *seatpb.Message) bool { m.Certificate = nil; return true })
				}
				c.m(4).start()
				if test.handed {
					c.with(func() { c.m(4).advance(c.chain[test.height]) })
				}
				c.decide(test.height)
				c.m(2).stop() // now member 4 is needed
				c.decide(test.height + 2)
				c.expectViews(0)
			})
		})
	}
}

func TestRestartsAtEveryStore(t *testing.T) {
	// The run has a first meeting, decisions, and a view change that finishes a proposal.
	run := func(c *cluster) {
		for _, m := range c.members {
			m.start()
		}
		c.decide(1)
		if len(c.members) > 1 {
			c.setRule(func(_, _ *member, m *seatpb.Message) bool {
				if m.Vote.GetView() == 0 && m.Vote.GetCommit() != nil {
					m.Vote.Commit = nil
				}
				return true
			})
		}
		c.decide(3)
	}
	for _, test := range []struct{ n, victim, atLeast int }{{1, 1, 3}, {4, 1, 12}, {4, 2, 12}, {4, 3, 12}} {
		for _, committed := range []bool{false, true} {
			for at, struck := 1, true; struck; at++ {
				struck = false
				simulate(t, test.n, func(c *cluster) {
					if test.n == 4 {
						c.members = c.members[:3] // so that the victim is needed
					}
					victim, calls, restarted := c.m(test.victim), 0, make(chan struct{})
					victim.onStore = func(_ context.Context, commit func()) error {
						if calls++; calls != at || committed {
							commit()
						}
						if calls != at {
							return nil
						}
						c.with(func() { struck = true })
						go func() {
							defer close(restarted)
							victim.restart()
						}()
						return errors.New("deposed")
					}
					run(c)
					c.with(func() { victim.onStore = nil })
					if synctest.Wait(); struck {
						<-restarted
					}
					c.expectValue(2, "2 by 1")
				})
				if !struck && at <= test.atLeast {
					t.Errorf("%+v: the run had only %d stores", test, at-1)
				}
			}
		}
	}
}

func TestFallsSilentWhenStoreFails(t *testing.T) {
	running(t, 4, func(c *cluster) {
		failed, spoke := false, false
		c.m(2).onStore = func(context.Context, func()) error {
			c.with(func() { failed = true })
			return errors.New("deposed")
		}
		c.setRule(func(from, _ *member, _ *seatpb.Message) bool {
			spoke = spoke || failed && from.id == 2
			return true
		})
		c.decide(3, 1, 3, 4)
		c.inject(3, 2, &seatpb.Message{Poll: true})
		if c.pass(timeout); !failed || spoke {
			t.Errorf("store failed: %t, and the seat spoke afterwards: %t", failed, spoke)
		}
	})
}

func TestRebuildsAStuckReplica(t *testing.T) {
	running(t, 1, func(c *cluster) {
		c.with(func() { c.m(1).signFails = true })
		c.want(2)
		c.await("the replica is rebuilt", func() bool { return c.m(1).seat.Status().Rebuilds > 0 })
		c.with(func() { c.m(1).signFails = false })
		c.decide(3)
	})
}

func TestSignsASealAgain(t *testing.T) {
	running(t, 1, func(c *cluster) {
		holds := 0
		c.m(1).onHold = func(context.Context, []byte) error {
			c.with(func() { holds++; c.m(1).signFails = holds == 1 })
			return nil
		}
		if c.decide(2); holds != 2 {
			t.Errorf("sealed after %d tries, want 2", holds)
		}
	})
}

func TestStopIsPromptWhileTheHostBlocks(t *testing.T) {
	running(t, 4, func(c *cluster) {
		c.m(2).onCheck, c.m(3).onHold = block, block
		c.m(2).onHold = block
		c.want(2)
		c.pass(timeout / 2)
		start := time.Now()
		for _, m := range c.members {
			m.stop()
		}
		if took := time.Since(start); took != 0 || c.m(1).height() != 1 {
			t.Errorf("stopping took %v, at height %d", took, c.m(1).height())
		}
	})
}

func TestStartRefusesBadConfigs(t *testing.T) {
	other := testInstance(4)
	other.Epoch++
	for want, change := range map[string]func(*Config){
		"needs a host":  func(c *Config) { c.Host = nil },
		"is no member":  func(c *Config) { c.Self = 9 },
		"member twice":  func(c *Config) { c.Instance.Members[1] = 1 },
		"too short":     func(c *Config) { c.LeaderTimeout = -time.Second },
		"cannot read":   func(c *Config) { c.State = []byte{0xff} },
		"has version 2": func(c *Config) { c.State = marshal(&seatpb.State{Version: 2}) },
		"of epoch 2":    func(c *Config) { c.State = other.encodeMemory(memory{sequence: 1}) },
	} {
		config := Config{Instance: testInstance(4), Self: 1, Host: &member{}}
		change(&config)
		if _, err := Start(config); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got error %v, want one that says %q", err, want)
		}
	}
}
