package sim

import (
	"slices"
	"time"

	"github.com/rcanopus/rcanopus/consensus/topology"
)

func (p *plan) wipeSome() {
	one := pick(p.rng, p.nodes)
	victims := p.superleaf(one.Superleaf.ID)
	switch {
	case !p.cold && p.isReplicated(one.Superleaf) && !p.spent[one.Superleaf] && p.rng.IntN(3) > 0:
		p.spent[one.Superleaf], victims = true, processes{one}
	case p.cold || !p.claimFaulty(one.Superleaf):
		p.crashSome()
		return
	}
	start, end := p.span()
	p.at(start, pick(p.rng, []func(){victims.wipe, victims.wipe, victims.loseLog}))
	p.at(end, victims.start)
}

// isReplicated tells whether a superleaf can spare a disk in every epoch.
func (p *plan) isReplicated(whole *topology.Superleaf) bool {
	return !slices.ContainsFunc(p.epochs, func(members *topology.Topology) bool {
		superleaf := members.Superleaf(whole.ID)
		return superleaf == nil || len(superleaf.Nodes) < 3
	})
}

// rollBackSome puts back an old volume, or cuts the log short, on a superleaf or some of its nodes. That counts
// against f. But the superleaf runs honest code, so all that it tells its clients, before and after, must hold.
func (p *plan) rollBackSome() {
	one := p.oneThatMayFail()
	if p.cold || !p.claimFaulty(one.Superleaf) {
		p.crashSome()
		return
	}
	victims := p.superleaf(one.Superleaf.ID)
	if p.rng.IntN(3) == 0 {
		victims = victims.where(func(other *process) bool { return other == one || p.rng.IntN(2) == 0 })
	}
	start, end := p.span()
	backedUp := p.upTo(start)
	var taken images
	p.at(backedUp, func() { taken = victims.backUp() })
	for range 3 {
		p.at(backedUp+p.upTo(start-backedUp), func() { p.submit(one) })
	}
	fraction := p.rng.Float64()
	p.at(start, pick(p.rng, []func(){func() { victims.restore(taken) }, func() { victims.truncateLog(fraction) }}))
	p.at(end, victims.start)
	for _, soon := range []time.Duration{0, 100 * time.Millisecond, time.Second} {
		p.at(end+p.upTo(soon), func() { p.submit(one); p.readThrough(one) })
	}
}
