package superleaf

import (
	"flag"
	"fmt"
	"slices"
	"testing"
	"time"
)

var seeds = flag.Uint64("seeds", 36, "how many random fault schedules to run")

// storm throws random faults at a cluster. The seed fixes the schedule, but not
// Raft's timeouts or the order of goroutines: run a failing seed many times.
type storm struct {
	*cluster
	// seated has the birth in which each node's present disk was last seen to vote.
	seated map[nodeID]uint64
	// ruthless lets a majority of the disks go. Each birth must still have one history.
	ruthless bool
}

func TestRandomFaults(t *testing.T) {
	for seed := range *seeds {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			simulate(t, []int{3, 5, 3, 4, 3, 5, 2, 3, 1}[seed%9], seed, func(c *cluster) {
				c.snapshotBytes = 1000 << c.rng.IntN(6)
				s := storm{cluster: c, seated: map[nodeID]uint64{}, ruthless: seed%5 == 4 && len(c.nodes)%2 == 1}
				if seed%2 == 0 {
					c.boot()
				}
				for range 100 {
					s.strike()
					s.work()
				}
				s.calm()
			})
		})
	}
}

func (s *storm) anyNode() nodeID {
	if monitor := s.monitorAmong(s.nodes); monitor != 0 && s.rng.IntN(4) == 0 {
		return monitor
	}
	return s.nodes[s.rng.IntN(len(s.nodes))]
}

func (s *storm) upTo(limit time.Duration) time.Duration {
	return time.Duration(s.rng.Int64N(int64(limit) >> s.rng.IntN(8)))
}

func (s *storm) strike() {
	id := s.anyNode()
	h := s.host(id)
	switch s.rng.IntN(20) {
	case 0, 1:
		s.note("crash %d", id)
		s.crash(id)
	case 2:
		s.note("stop %d", id)
		s.stop(id)
	case 3, 4, 5:
		s.takeDisk(id)
	case 6:
		s.note("fill the disk of %d", id)
		h.disk.SetFull(true)
	case 7:
		delay := s.upTo(2 * time.Second)
		s.note("%d syncs in %v", id, delay)
		h.disk.SetSyncDelay(delay)
	case 8:
		w := weather{loss: s.rng.Float64() / 3, repeat: s.rng.Float64() / 10, jitter: s.upTo(time.Second)}
		s.note("weather %+v", w)
		s.net.set(w)
	case 9:
		s.partition()
	case 10:
		if h.log != nil {
			delay := s.upTo(time.Second)
			s.note("%d applies in %v", id, delay)
			h.machine.hamper(delay, nil)
		}
	case 11:
		s.note("crash all, or fail the disk of %d", id)
		if h.disk.SetFailing(true); s.rng.IntN(3) == 0 {
			s.crash(s.nodes...)
		}
	case 12, 13:
		s.note("clear weather")
		s.net.set(weather{})
	case 14, 15:
		s.revive(id)
	default:
		s.revive(s.nodes...)
	}
}

// partition splits the nodes in two, or cuts some links in one direction.
func (s *storm) partition() {
	bits, split := s.rng.Uint64(), s.rng.IntN(2) == 0
	s.note("partition %x, split %t", bits, split)
	s.net.set(weather{drop: func(r route, _ []byte) bool {
		if split {
			return bits>>r.from&1 != bits>>r.to&1
		}
		return bits>>(2*(5*r.from+r.to))&3 == 0
	}})
}

// takeDisk wipes a node, unless half of the nodes would then be without their votes.
func (s *storm) takeDisk(id nodeID) {
	birth := s.seated[id]
	kept := slices.DeleteFunc(s.others(id), func(other nodeID) bool { return s.seated[other] != birth })
	if length, _ := s.checker.extent(birth); s.ruthless || (length > 0 && len(kept) >= majority(len(s.nodes))) {
		s.note("wipe %d", id)
		s.wipe(id)
		delete(s.seated, id)
	}
}

// revive mends the disks of some nodes, and starts those that are down.
func (s *storm) revive(ids ...nodeID) {
	s.note("revive %v", ids)
	for _, id := range ids {
		h := s.host(id)
		h.disk.SetFull(false)
		h.disk.SetFailing(false)
		if h.log == nil {
			s.start(id)
		}
	}
}

// work proposes entries for a while.
func (s *storm) work() {
	for range s.rng.IntN(8) {
		if h := s.host(s.anyNode()); h.log != nil {
			entry := s.entry(s.rng.IntN(1000))
			if role := h.machine.state().role; role.Monitor {
				h.log.ProposeAs(role.Term, entry)
			} else {
				h.log.Propose(entry)
			}
		}
		time.Sleep(s.upTo(2 * time.Second))
		s.inspect()
	}
}

// inspect stops the nodes whose disks have failed them, and notes which nodes vote.
func (s *storm) inspect() {
	for _, id := range s.up() {
		select {
		case err := <-s.host(id).log.Failed():
			if !fromDisk(err) {
				s.t.Fatalf("node %d failed: %v", id, err)
			}
			s.note("%d failed", id)
			s.stop(id)
		default:
			if status := s.status(id); status.Settled {
				s.seated[id] = status.Birth
			}
		}
	}
}

// calm ends all faults, and demands that every node has all that any ever applied.
func (s *storm) calm() {
	s.note("calm")
	s.net.set(weather{})
	s.slowDisks(0, s.nodes...)
	for range 2 { // A write that met a fault may yet be on its way.
		s.revive(s.nodes...)
		time.Sleep(5 * time.Second)
		s.inspect()
	}
	s.converge()
	s.commit(1, 0)
	s.converge()
	if _, births := s.checker.extent(0); births != 1 && !s.ruthless {
		s.t.Fatalf("%d births have committed", births)
	}
}
