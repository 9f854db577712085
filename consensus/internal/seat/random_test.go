package seat

import (
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/rcanopus/rcanopus/consensus/internal/seat/seatpb"
)

var seeds = flag.Uint64("seeds", 30, "how many seeds TestRandomFaults runs")

// randomRule cuts a member off, and loses each part of a message on some links.
func randomRule(random *rand.Rand, members []*member) rule {
	n := len(members)
	cut, severity := random.IntN(2*n), 0.6*random.Float64()
	parts := []func(*seatpb.Message){
		stripCommit, stripCommit,
		func(m *seatpb.Message) { m.Vote = nil },
		func(m *seatpb.Message) { m.Sealed, m.Certificate = nil, nil },
		func(m *seatpb.Message) { m.ViewData = nil },
		func(m *seatpb.Message) { m.NewView = nil },
	}
	if random.IntN(3) > 0 {
		for range 4 {
			parts = append(parts, func(m *seatpb.Message) { m.Decision = nil })
		}
	}
	lost := map[[2]*member][]func(*seatpb.Message){}
	for link := range n * n {
		for _, part := range parts {
			if key := [2]*member{members[link/n], members[link%n]}; random.Float64() < severity {
				lost[key] = append(lost[key], part)
			}
		}
	}
	return func(from, to *member, m *seatpb.Message) bool {
		for _, lose := range lost[[2]*member{from, to}] {
			lose(m)
		}
		return from.id != cut && to.id != cut
	}
}

// expectOneDecision fails if seals are split, which members that follow the protocol never do.
func (c *cluster) expectOneDecision() {
	c.with(func() {
		sealed := map[uint64]string{}
		for _, m := range c.members {
			for sequence, digest := range m.sentSeals {
				if old, seen := sealed[sequence]; seen && old != string(digest) {
					c.t.Errorf("two values were decided at sequence %d", sequence)
				}
				sealed[sequence] = string(digest)
			}
		}
	})
}

// twinOf starts a second seat with a member's identity and memory.
func (c *cluster) twinOf(m *member) *member {
	twin := c.add(m.id, m.name+"-twin")
	c.with(func() {
		twin.birth, twin.state, twin.latest = m.birth, m.state, m.latest
		twin.storedView, twin.storedVotes = m.storedView, maps.Clone(m.storedVotes)
	})
	twin.start()
	return twin
}

// strike runs the members under one random fault for a while.
func (c *cluster) strike(random *rand.Rand) {
	n := len(c.in.Members)
	c.setRule(randomRule(random, c.members))
	var height uint64
	c.with(func() { height = uint64(len(c.chain)) })
	c.want(height + 2)
	c.pass(time.Duration(random.Int64N(int64(timeout))))
	switch random.IntN(4) {
	case 0:
		c.members[random.IntN(len(c.members))].restart()
	case 1, 2:
		for range n - 1 {
			c.members[random.IntN(len(c.members))].seat.Complain()
		}
	}
	c.expectOneDecision()
}

// In every other seed the f members that fail at the end have run as twins until then.
func TestRandomFaults(t *testing.T) {
	var views, heights uint64
	for seed := range *seeds {
		n := []int{4, 4, 4, 3, 7}[seed%5]
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			running(t, n, func(c *cluster) {
				random, network := rand.New(rand.NewPCG(seed, 1)), rand.New(rand.NewPCG(seed, 2))
				c.with(func() {
					c.delay = func() time.Duration {
						if network.IntN(50) == 0 {
							return time.Duration(network.Int64N(int64(timeout)))
						}
						return time.Duration(network.Int64N(int64(5 * hop)))
					}
				})
				var faulty, twins []*member
				for _, i := range random.Perm(n)[:c.in.faults()] {
					if faulty = append(faulty, c.members[i]); seed%2 == 1 {
						twins = append(twins, c.twinOf(c.members[i]))
					}
				}
				for range 15 {
					c.strike(random)
				}
				// Progress must not need the faulty members.
				for _, m := range append(twins, faulty...) {
					m.stop()
				}
				c.setRule(nil)
				c.decide(c.target + 2)
				for _, m := range faulty {
					m.start()
				}
				c.decide(c.target + 1)
				c.pass(3 * timeout)
				c.expectOneDecision()
				c.expectAsleep()
				view := c.m(1).seat.Status().View
				c.expectViews(view)
				views, heights = views+view, heights+c.target
			})
		})
	}
	t.Logf("%d views, %d sequences", views, heights)
}
