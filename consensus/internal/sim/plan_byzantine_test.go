package sim

import (
	"slices"
	"time"

	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

// byzantineSuperleaf often takes a group's first leader. Half of its attacks never end.
func (p *plan) byzantineSuperleaf() {
	group := pick(p.rng, p.nodes).Superleaf.Group
	superleaf := pick(p.rng, []*topology.Superleaf{group.Superleaves[0], pick(p.rng, group.Superleaves)})
	if !p.claimFaulty(superleaf) {
		return
	}
	others := p.nodes.without(p.superleaf(superleaf.ID)...)
	victims := others.where(func(*process) bool { return p.rng.IntN(2) == 0 })
	censored := pick(p.rng, others).Superleaf.ID
	share := pick(p.rng, []float64{0.1, 0.5, 1})
	withheld := pick(p.rng, [][]kind{{kindRecord, kindTxBlock}, {kindTxBlock}, {kindSeat}, {kindChecked}, {kindSignatures, kindBlocks}, {kindStatus}})
	forged := pick(p.rng, [][]kind{nil, nil, {kindRecord, kindTxBlock}, {kindStatus}, {kindSeat}})

	var a *adversary
	p.at(0, func() { a = p.corrupt(superleaf.ID) })
	if p.rng.IntN(3) == 0 {
		var copies *twins
		p.at(0, func() { copies = a.twin() })
		p.attack(func() *filter { return copies.split(victims) })
		for range 3 {
			p.at(p.upTo(p.window), func() { p.submit(copies.first[0], copies.second[0]) })
		}
		return
	}
	attacks := []func() *filter{
		func() *filter { return a.withhold(victims, withheld...) },
		func() *filter { return a.censor(censored) },
		func() *filter { return a.replay() },
		func() *filter { return a.forge(share, forged...) },
		func() *filter { return a.forge(1, kindBlocks) },
		func() *filter { return a.flood(victims, 2<<10, 200*time.Millisecond) },
	}
	for range 1 + p.rng.IntN(2) {
		p.attack(pick(p.rng, attacks))
	}
}

// lyingLeader takes the first leader of a group. That of the first group also leads the Convergence Module.
func (p *plan) lyingLeader() {
	superleaf := p.oneThatMayFail().Superleaf.Group.Superleaves[0]
	if !p.claimFaulty(superleaf) {
		return
	}
	// Honest seats replace a leader at its first lie. With few lies to tell, it waits for a proposal that they fit.
	few := func(all []lie) []lie { return []lie{pick(p.rng, all), pick(p.rng, all)}[:1+p.rng.IntN(2)] }
	inGroup, inModule := few(recordLies), few(decisionLies)
	share, split := pick(p.rng, []float64{0.3, 1, 1}), p.rng.IntN(3) == 0
	if groups := p.founders.Groups; cycle.HasConvergence(p.founders) && superleaf.ID == groups[0].Superleaves[0].ID {
		p.window = max(p.window, 3*p.founders.Tuning.ReportTimeout)
		away, via := p.group(pick(p.rng, groups[1:]).ID), pick(p.rng, p.group(groups[0].ID))
		var cut *filter
		start := p.upTo(p.window / 4)
		p.at(start, func() { cut = p.partition(away); p.submit(via) })
		p.at(p.window, func() { cut.end() })
	}
	p.at(0, func() { p.corrupt(superleaf.ID).proposeLies(share, split, inGroup, inModule) })
}

func (p *plan) removesNodes() bool {
	last := p.epochs[len(p.epochs)-1]
	return slices.ContainsFunc(p.founders.Nodes(), func(node *topology.Node) bool { return last.Node(node.ID) == nil })
}

func (p *plan) thiefOfRemovedKeys() {
	if superleaf := pick(p.rng, p.epochs[len(p.epochs)-1].Superleaves()); p.claimFaulty(p.Topology.Superleaf(superleaf.ID)) {
		p.at(0, func() { p.corrupt(superleaf.ID).useRemovedKeys(func(kind) {}) })
		p.settling = 2 * time.Second
	}
}

func (p *plan) attack(begin func() *filter) {
	if p.rng.IntN(2) == 0 {
		p.during(begin)
	} else {
		p.at(p.upTo(p.window/4), func() { begin() })
	}
}
