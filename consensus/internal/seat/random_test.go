package seat

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/rcanopus/rcanopus/consensus/internal/seat/seatpb"
)

var seeds = flag.Uint64("seeds", 30, "how many seeds TestRandomFaults runs")

// randomRule cuts a member off, and loses each part of a message on some links.
func randomRule(random *rand.Rand, n int) rule {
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
	lost := map[[2]int][]func(*seatpb.Message){}
	for link := range n * n {
		for _, part := range parts {
			if key := [2]int{link/n + 1, link%n + 1}; random.Float64() < severity {
				lost[key] = append(lost[key], part)
			}
		}
	}
	return func(from, to *member, m *seatpb.Message) bool {
		for _, lose := range lost[[2]int{from.id, to.id}] {
			lose(m)
		}
		return from.id != cut && to.id != cut
	}
}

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
				for range 15 {
					c.setRule(randomRule(random, n))
					var height uint64
					c.with(func() { height = uint64(len(c.chain)) })
					c.want(height + 2)
					c.pass(time.Duration(random.Int64N(int64(timeout))))
					switch m := c.m(1 + random.IntN(n)); random.IntN(4) {
					case 0:
						m.restart()
					case 1:
						m.seat.Complain()
						c.m(1 + random.IntN(n)).seat.Complain()
						c.m(1 + random.IntN(n)).seat.Complain()
					}
					// Members that follow the protocol never split their seals.
					c.with(func() {
						sealed := map[uint64]string{}
						for _, m := range c.members {
							for sequence, digest := range m.sentSeals {
								if old, seen := sealed[sequence]; seen && old != string(digest) {
									t.Errorf("two values were decided at sequence %d", sequence)
								}
								sealed[sequence] = string(digest)
							}
						}
					})
				}
				// Progress must not need the last f members.
				down := random.Perm(n)[:c.in.faults()]
				for _, i := range down {
					c.members[i].stop()
				}
				c.setRule(nil)
				c.decide(c.target + 2)
				for _, i := range down {
					c.members[i].start()
				}
				c.decide(c.target + 1)
				c.pass(3 * timeout)
				c.expectAsleep()
				view := c.m(1).seat.Status().View
				c.expectViews(view)
				views, heights = views+view, heights+c.target
			})
		})
	}
	t.Logf("%d views, %d sequences", views, heights)
}
