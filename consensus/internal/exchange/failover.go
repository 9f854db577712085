package exchange

import (
	"time"

	"github.com/rcanopus/rcanopus/consensus/topology"
)

// maxStrikes is how many records, or blocks, in a row may have to be repaired before an emulator is given up.
const maxStrikes = 8

// emulator is the node that a representative follows in another group.
type emulator struct {
	node *topology.Node
	// turn is its place in the rotation through that group.
	turn                        int
	since                       time.Duration
	recordStrikes, blockStrikes int
}

// Emulators names the node followed in each other group.
func (r *Representative) Emulators() map[topology.GroupID]topology.NodeID {
	nodes := map[topology.GroupID]topology.NodeID{}
	for group, emulator := range r.emulators {
		nodes[group.ID] = emulator.node.ID
	}
	return nodes
}

// chooseEmulator takes the first node, from a turn on, that is not certified dead.
func (r *Representative) chooseEmulator(group *topology.Group, turn int) *emulator {
	for skips := len(r.Newest(group.ID).Dead); skips > 0 && r.gone(r.rotate(group, turn)); skips-- {
		turn++
	}
	return &emulator{node: r.rotate(group, turn), turn: turn, since: r.Now}
}

// replaceEmulators gives up each emulator that is silent, dead or withholds data.
func (r *Representative) replaceEmulators() {
	for group, old := range r.emulators {
		tried := r.Now-old.since > 2*r.timeout(group)
		if (!tried || !r.Silent(old.node)) && max(old.recordStrikes, old.blockStrikes) < maxStrikes {
			continue
		}
		next := r.chooseEmulator(group, old.turn+1)
		if r.emulators[group] = next; next.node != old.node {
			r.Logger.Debugf("Following %s in place of %s", next.node.Name, old.node.Name)
			r.EmulatorChanges++
			r.exchange.sendStatus(old.node)
			r.exchange.sendStatus(next.node)
		}
	}
}

func strike(strikes *int, repaired bool) {
	if *strikes++; !repaired {
		*strikes = 0
	}
}

// delay estimates how long a group's blocks take to arrive, as TCP does (RFC 6298).
type delay struct{ mean, deviation time.Duration }

func (d delay) with(sample time.Duration) delay {
	if d.mean == 0 {
		return delay{sample, sample / 2}
	}
	return delay{d.mean + (sample-d.mean)/8, d.deviation + ((sample-d.mean).Abs()-d.deviation)/4}
}

// timeout is how long to wait for a group's data before asking again. It leaves time for that within the report timeout.
func (r *Representative) timeout(group *topology.Group) time.Duration {
	delay := r.delays[group]
	return max(min(delay.mean+4*delay.deviation, r.Tuning.ReportTimeout/3), r.Beat)
}
