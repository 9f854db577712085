package seat

import (
	"fmt"
	"slices"
	"testing"

	"github.com/rcanopus/rcanopus/consensus/internal/seat/seatpb"
)

// arrivalOf returns the first sequence that carries the arrival of a member's present life, or 0.
func (c *cluster) arrivalOf(m *member) uint64 {
	for sequence := uint64(1); c.chain[sequence] != nil; sequence++ {
		if slices.ContainsFunc(c.chain[sequence].Arrivals, func(a *seatpb.Arrival) bool {
			return int(a.Superleaf) == m.id && a.Birth == m.birth
		}) {
			return sequence
		}
	}
	return 0
}

func (m *member) reborn() {
	m.stop()
	m.wipe()
	m.start()
}

func TestFirstStartNeedsOnlyAQuorum(t *testing.T) {
	simulate(t, 4, func(c *cluster) {
		c.m(1).start()
		c.m(2).start()
		c.want(1)
		if c.pass(5 * timeout); c.m(1).seat.Status().Voting {
			t.Error("a member votes before a quorum has met it")
		}
		c.m(3).start()
		if took := c.decide(1); took > timeout/4 {
			t.Errorf("the first decision took %v", took)
		}
		c.m(4).start()
		c.decide(2)
		c.m(2).stop()
		c.decide(4)
		if sequence := c.arrivalOf(c.m(4)); sequence != 0 {
			t.Errorf("a latecomer needed an arrival, at %d", sequence)
		}
	})
}

func TestWipedMemberWaitsForItsArrival(t *testing.T) {
	for _, id := range []int{1, 4} {
		t.Run(fmt.Sprint("member ", id), func(t *testing.T) {
			running(t, 4, func(c *cluster) {
				c.decide(3)
				for _, m := range c.members {
					m.restart() // births are remembered in the stored state
				}
				wiped := c.m(id)
				wiped.reborn()
				c.await("it votes again", func() bool { return wiped.seat.Status().Voting })
				if arrival := c.arrivalOf(wiped); arrival != 4 || c.value(4) != "" {
					t.Errorf("its arrival is at %d, want a no-op at 4", arrival)
				}
				c.expectAsleep()
				if len(wiped.sentVotes)+len(wiped.sentSeals) != 0 || len(c.chain) != 4 {
					t.Errorf("it voted %v and sealed %d by sequence %d", wiped.sentVotes, len(wiped.sentSeals), len(c.chain))
				}
				c.m(3).stop()
				c.decide(7)
			})
		})
	}
}

func TestWipedMemberDoesNotMakeUpAQuorum(t *testing.T) {
	running(t, 4, func(c *cluster) {
		c.m(3).stop()
		c.m(4).reborn()
		c.want(2)
		if c.pass(10 * timeout); c.value(2) != "" || c.m(4).seat.Status().Voting {
			t.Fatalf("the instance went on with a member that forgot its votes\n%s", c)
		}
		c.m(3).start()
		c.await("it votes again", func() bool { return c.m(4).seat.Status().Voting })
	})
}

func TestWipedMemberThatSkipsItsArrival(t *testing.T) {
	running(t, 4, func(c *cluster) {
		wiped := c.m(4)
		c.setRule(func(_, to *member, m *seatpb.Message) bool {
			if to == wiped {
				m.Certificate, m.Sealed = nil, nil
			}
			return true
		})
		wiped.reborn()
		c.decide(3*recentCertificates, 1, 2, 3)
		if c.arrivalOf(wiped) == 0 || wiped.seat.Status().Voting {
			t.Fatalf("it should have an arrival that it has not seen\n%s", c)
		}
		c.setRule(nil)
		c.m(3).stop()
		c.decide(3*recentCertificates + 2)
	})
}

func TestWipedMemberGoesOnIfAQuorumIsEveryone(t *testing.T) {
	running(t, 2, func(c *cluster) {
		c.m(2).reborn()
		c.decide(3)
	})
	running(t, 1, func(c *cluster) {
		c.m(1).stop()
		c.m(1).wipe()
		c.m(1).latest = c.chain[1]
		c.m(1).start()
		c.decide(3)
	})
}
