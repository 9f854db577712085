package sim

import (
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/seat/seatpb"
	"github.com/rcanopus/rcanopus/consensus/internal/transport"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

var recordLies = []lie{
	{"a block that nobody holds", func(d *draft) bool {
		if d.Input == nil || len(d.Input.Headers) == 0 {
			return false
		}
		d.Input.Headers[0].Root = cycle.NewTxBlock(cycle.Ordinary, 0, [][]byte{d.unsent}).Root
		return true
	}},
	{"a block with an invalid envelope", func(d *draft) bool {
		return d.offerOwn(slices.Repeat([][]byte{d.invalid}, pick(d.rng, []int{1, sharedEnvelopes})))
	}},
	{"an input that skips a cycle", func(d *draft) bool {
		if d.Input == nil {
			return false
		}
		d.Input.Cycle++
		d.Reports = nil
		return true
	}},
	{"a report of inputs that are not held", func(d *draft) bool {
		all := groupIDs(d.topology)
		if last := len(d.Reports) - 1; last >= 0 && len(d.Reports[last].Held) < len(all) {
			d.Reports[last].Held = all
			return true
		}
		return d.reportEarly(all)
	}},
	{"a report that leaves out a held input", func(d *draft) bool {
		if len(d.Reports) == 0 || len(d.Reports[0].Held) == 0 {
			return false
		}
		left := d.rng.IntN(len(d.Reports[0].Held))
		d.Reports[0].Held = slices.Delete(d.Reports[0].Held, left, left+1)
		return true
	}},
	{"a report that gives up at once", func(d *draft) bool { return d.reportEarly([]topology.GroupID{d.group.ID}) }},
	{"the death of live nodes", func(d *draft) bool {
		d.Dead = nil
		for _, node := range d.topology.Nodes() {
			if node.Superleaf.Group == d.group && node.Superleaf.ID != d.id {
				d.Dead = append(d.Dead, node.ID)
			}
		}
		slices.Sort(d.Dead)
		return true
	}},
	{"a rejoin without an exclusion", func(d *draft) bool {
		d.Rejoin += d.Horizon() + 1
		return true
	}},
	{"a rejoin that nobody asked for", func(d *draft) bool {
		if d.Input != nil {
			d.Input.Rejoins = []cycle.Rejoin{{Group: pick(d.rng, d.topology.Groups).ID, ExcludedFrom: d.Input.Cycle}}
		}
		return d.Input != nil
	}},
	falseArrival,
}

var decisionLies = []lie{
	{"an outcome that drops an input", func(d *draft) bool {
		if len(d.Settlements) == 0 || len(d.Settlements[0].Counted) == 0 {
			return false
		}
		d.Settlements[0].Counted = d.Settlements[0].Counted[1:]
		return true
	}},
	{"an outcome that counts a missing input", func(d *draft) bool {
		if len(d.Settlements) == 0 || len(d.Settlements[0].Counted) == len(d.topology.Groups) {
			return false
		}
		d.Settlements[0].Counted = groupIDs(d.topology)
		return true
	}},
	{"an outcome for a later cycle", func(d *draft) bool {
		for i := range d.Settlements {
			d.Settlements[i].Cycle++
		}
		return len(d.Settlements) > 0
	}},
	{"an outcome with too little evidence", func(d *draft) bool {
		if len(d.Evidence) == 0 {
			return false
		}
		d.Evidence = d.Evidence[:d.rng.IntN(2)]
		return true
	}},
	{"an outcome with unsealed evidence", func(d *draft) bool {
		if len(d.Evidence) == 0 {
			return false
		}
		var cited seatpb.Certificate
		must(0, proto.Unmarshal(d.Evidence[0].Certificate, &cited))
		cited.Seals = cited.Seals[1:]
		d.Evidence[0].Certificate = wire.Marshal(&cited)
		return true
	}},
	falseArrival,
}

var falseArrival = lie{"nothing but a false arrival", func(d *draft) bool {
	seats := d.topology.Superleaves()
	if d.group != nil {
		seats = d.group.Superleaves
	}
	others := slices.DeleteFunc(slices.Clone(seats), func(superleaf *topology.Superleaf) bool { return superleaf.ID == d.id })
	d.Value, d.arrivals = d.previous.Successor(), []*seatpb.Arrival{{Superleaf: uint32(pick(d.rng, others).ID), Birth: d.rng.Uint64()}}
	return true
}}

// offerOwn makes a block of the liar's the whole input, and sends it to the group.
func (d *draft) offerOwn(envelopes [][]byte) bool {
	if d.Input == nil {
		return false
	}
	block := cycle.NewTxBlock(cycle.Ordinary, d.history.config.Sequence(), envelopes)
	block.Lane, block.Sequence = cycle.Lane{Superleaf: d.id, Birth: 3}, 1 // a flood uses no such lane
	d.Input.Headers = []cycle.Header{block.Header}
	frame := d.signedBlock(d.from, block)
	d.background.Go(func() { // a filter may not send
		for _, superleaf := range d.group.Superleaves {
			for _, node := range superleaf.Nodes {
				if superleaf.ID != d.id {
					d.from.send(node.ID, transport.Bulk, frame)
				}
			}
		}
	})
	return true
}

// reportEarly adds a report on the cycle that the draft opens, if the truth is that it must wait.
func (d *draft) reportEarly(held []topology.GroupID) bool {
	if len(d.topology.Groups) == 1 || d.Input == nil || d.LastReport >= d.Input.Cycle {
		return false
	}
	d.Reports = append(d.Reports, cycle.Report{Cycle: d.Input.Cycle, Held: held})
	return true
}

func groupIDs(members *topology.Topology) (ids []topology.GroupID) {
	for _, group := range members.Groups {
		ids = append(ids, group.ID)
	}
	return ids
}
