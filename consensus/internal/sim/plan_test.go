package sim

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/rcanopus/rcanopus/consensus/topology"
)

// plan is one seed's schedule of faults and transactions. All of it is drawn
// before the first node starts, so that it does not depend on the run.
//
// It stays within the model: at most f superleaves of each group, and under a
// third of all, are Byzantine, wiped or rolled back, and any other loses at most one disk.
type plan struct {
	*cluster
	rng *rand.Rand
	// window is how long faults last.
	window time.Duration
	// cold starts the faults with the nodes. No disk is lost then, because a
	// node that has yet to join its superleaf counts as a lost disk already.
	cold bool
	// spent has the superleaves that are Byzantine, wiped, or have lost a disk.
	spent  map[*topology.Superleaf]bool
	faulty []*topology.Superleaf
	// nodes leaves out twins, which come to be during the run.
	nodes processes
	// epochs are the topologies that the run is to go through.
	epochs []*topology.Topology
	events []event
	// settling is for how long the last epoch runs before progress is demanded.
	settling time.Duration
	// sequel comes once the network has recovered from the events.
	sequel func()
}

type event struct {
	at time.Duration
	do func()
}

func newPlan(c *cluster, rng *rand.Rand, changes []*topology.Topology) *plan {
	p := &plan{cluster: c, rng: rng, cold: rng.IntN(10) == 0, spent: map[*topology.Superleaf]bool{}, nodes: c.all}
	p.epochs = append([]*topology.Topology{c.founders}, changes...)
	// The last two outlast every timer by which a node finds itself in trouble, and the last also the health checker's bound.
	p.window = weighted(rng, []choice[time.Duration]{{8, time.Second}, {16, 3 * time.Second}, {12, 6 * time.Second}, {3, 16 * time.Second}, {1, 45 * time.Second}})
	p.setScene()
	if p.removesNodes() && rng.IntN(2) == 0 {
		p.thiefOfRemovedKeys()
	}
	// Most groups have room for one faulty superleaf, so these get the first turn at it.
	weighted(rng, []choice[func()]{{2, p.lyingLeader}, {1, p.rollBackSome}, {4, func() {}}})()
	for range 2 {
		if rng.IntN(3) == 0 {
			p.byzantineSuperleaf()
		}
	}
	faults := []choice[func()]{
		{6, p.partitionSome}, {4, p.cutOneWay}, {3, p.loseSome}, {3, p.jumbleSome}, {3, p.cutOneLink}, {3, p.slowSome},
		{5, p.crashSome}, {4, p.crashInSync}, {4, p.wipeSome}, {3, p.spoilDisk}, {5, p.rollBackSome},
	}
	if len(changes) > 0 {
		faults = append(faults, choice[func()]{8, p.wipeSome})
	}
	for range 1 + rng.IntN(4) {
		weighted(rng, faults)()
	}
	p.sendSome()
	p.readSome()
	p.changeSome()
	p.sequel = weighted(rng, []choice[func()]{{7, func() {}}, {1, p.loseMoreMuchLater}, {2, p.rollBackOneNode}})
	return p
}

func (p *plan) play() {
	p.all.start()
	if !p.cold {
		p.awaitReady(p.consenters())
	}
	slices.SortStableFunc(p.events, func(a, b event) int { return cmp.Compare(a.at, b.at) })
	start := time.Now()
	for _, e := range p.events {
		p.run(e.at - time.Since(start))
		e.do()
	}
	p.endFaults()
	for next := p.nextEpoch(); next != nil; next = p.nextEpoch() {
		p.changeTo(next)
	}
	p.run(p.settling)
	p.checkProgress()
	p.sequel()
}

func (p *plan) at(when time.Duration, do func()) { p.events = append(p.events, event{when, do}) }

func (p *plan) upTo(most time.Duration) time.Duration {
	return time.Duration(p.rng.Int64N(int64(most) + 1))
}

// span draws a fault's start and end. Transactions come just before it, so that it hits a cycle in flight.
func (p *plan) span() (start, end time.Duration) {
	start = p.upTo(p.window / 2)
	via := pick(p.rng, p.nodes)
	p.at(max(start-p.upTo(30*time.Millisecond), 0), func() { p.submit(via) })
	return start, start + max(p.upTo(p.window-start), p.upTo(p.window-start))
}

func (p *plan) during(begin func() *filter) {
	var f *filter
	start, end := p.span()
	p.at(start, func() { f = begin() })
	p.at(end, func() { f.end() })
}

// some draws a node, a superleaf, a group, or any set.
func (p *plan) some() processes {
	one := pick(p.rng, p.nodes)
	switch p.rng.IntN(5) {
	case 0:
		return processes{one}
	case 1, 2:
		return p.superleaf(one.Superleaf.ID)
	case 3:
		return p.group(one.Superleaf.Group.ID)
	}
	return p.nodes.where(func(other *process) bool { return other == one || p.rng.IntN(3) == 0 })
}

func (p *plan) setScene() {
	if p.rng.IntN(3) == 0 {
		delay := p.upTo(80 * time.Millisecond)
		p.at(0, func() { p.distance(delay) })
	}
	if p.rng.IntN(3) == 0 {
		for _, slow := range p.nodes {
			delay := p.upTo(10 * time.Millisecond)
			p.at(0, func() { slow.changeDisk(func(rule *diskRule) { rule.logDelay = delay }) })
		}
	}
}

func (p *plan) partitionSome() {
	side := p.some()
	p.during(func() *filter { return p.partition(side) })
}

func (p *plan) cutOneWay() {
	side, cut := p.some(), pick(p.rng, []func(processes) *filter{p.mute, p.deafen})
	p.during(func() *filter { return cut(side) })
}

// cutOneLink parts two nodes, two superleaves or two groups.
func (p *plan) cutOneLink() {
	around := pick(p.rng, []func(*process) processes{
		func(node *process) processes { return processes{node} },
		func(node *process) processes { return p.superleaf(node.Superleaf.ID) },
		func(node *process) processes { return p.group(node.Superleaf.Group.ID) },
	})
	one := around(pick(p.rng, p.nodes))
	if len(one) == len(p.nodes) {
		one, around = one[:1], func(node *process) processes { return processes{node} }
	}
	if rest := p.nodes.without(one...); len(rest) > 0 {
		other := around(pick(p.rng, rest))
		p.during(func() *filter { return p.cutLink(one, other) })
	}
}

// slowSome often takes a group's first leader.
func (p *plan) slowSome() {
	one := pick(p.rng, p.nodes)
	victims := pick(p.rng, []processes{{one}, p.superleaf(one.Superleaf.Group.Superleaves[0].ID)})
	kind, delay := pick(p.rng, []func(time.Duration) lag{steady, stutter}), p.upTo(pick(p.rng, []time.Duration{200 * time.Millisecond, 1500 * time.Millisecond}))
	p.during(func() *filter { return p.slow(victims, kind(delay)) })
}

func (p *plan) loseSome() {
	victims, share := p.some(), 0.05+0.45*p.rng.Float64()
	p.during(func() *filter { return p.lose(victims, share) })
}

func (p *plan) jumbleSome() {
	victims, most := p.some(), pick(p.rng, []time.Duration{20 * time.Millisecond, 300 * time.Millisecond, 2 * time.Second})
	p.during(func() *filter { return p.jumble(victims, most) })
}

func (p *plan) crashSome() {
	victims := p.some()
	start, end := p.span()
	p.at(start, victims.crash)
	p.at(end, victims.start)
}

func (p *plan) crashInSync() {
	start, end := p.span()
	for _, victim := range p.some() {
		syncs := 1 + p.rng.IntN(12)
		p.at(start, func() { victim.changeDisk(func(rule *diskRule) { rule.crashAtSync = syncs }) })
		p.at(end, victim.start)
	}
}

func (p *plan) spoilDisk() {
	spoil := pick(p.rng, []func(*process){(*process).fillDisk, (*process).fillDisk, (*process).failDisk})
	start, end := p.span()
	for _, victim := range p.some() {
		p.at(start, func() { spoil(victim) })
		p.at(end, victim.mendDisk)
	}
}

// oneThatMayFail draws a node, from a group that tolerates a faulty superleaf if there is one.
func (p *plan) oneThatMayFail() *process {
	if able := p.nodes.where(func(node *process) bool { return node.Superleaf.Group.Faults() > 0 }); len(able) > 0 {
		return pick(p.rng, able)
	}
	return pick(p.rng, p.nodes)
}

// claimFaulty counts a superleaf against f, if the model allows one more.
func (p *plan) claimFaulty(superleaf *topology.Superleaf) bool {
	inGroup := 0
	for _, other := range p.faulty {
		if other.Group == superleaf.Group {
			inGroup++
		}
	}
	for _, members := range p.epochs {
		group := members.Group(superleaf.Group.ID)
		if p.spent[superleaf] || group == nil || inGroup >= group.Faults() || len(p.faulty) >= topology.Faults(len(members.Superleaves())) {
			return false
		}
	}
	p.spent[superleaf], p.faulty = true, append(p.faulty, superleaf)
	return true
}

// sendSome sends short bursts through one node, duplicates through several, and at times a config transaction.
func (p *plan) sendSome() {
	for range 3 + p.rng.IntN(4) {
		via, when := pick(p.rng, p.nodes), p.upTo(p.window)
		for range 1 + p.rng.IntN(3) {
			p.at(when, func() { p.submit(via) })
			when += p.upTo(15 * time.Millisecond)
		}
	}
	for range p.rng.IntN(3) { // blocks that have checkers
		via := pick(p.rng, p.nodes)
		p.at(p.upTo(p.window), func() { p.load(processes{via}, sharedEnvelopes+2, 0) })
	}
	var repeated *transaction
	when := p.upTo(p.window)
	for _, later := range []time.Duration{0, 0, p.upTo(p.window - when)} {
		via := pick(p.rng, p.nodes)
		p.at(when+later, func() {
			if repeated == nil {
				repeated = p.smallTransaction()
			}
			p.resend(repeated, via)
		})
	}
	if p.rng.IntN(12) == 0 && len(p.epochs) == 1 {
		via := pick(p.rng, p.nodes)
		p.at(p.upTo(p.window), func() {
			p.enqueue(&submission{transaction: p.newTransaction(p.batchSizeUpdate(p.t, p.config, 2)), via: via, config: true})
		})
	}
}

func (p *plan) readSome() {
	for range p.rng.IntN(6) {
		via := pick(p.rng, p.nodes)
		p.at(p.upTo(p.window), func() { p.readThrough(via) })
	}
}

func (p *plan) nextEpoch() *topology.Topology {
	p.mu.Lock()
	defer p.mu.Unlock()
	if reached := len(p.history.epochs); reached < len(p.epochs) {
		return p.epochs[reached]
	}
	return nil
}

// changeSome races changes of members with the faults, and with transactions at any node.
func (p *plan) changeSome() {
	for range 3 * (len(p.epochs) - 1) {
		via, when := p.rng.IntN(len(p.nodes)), p.upTo(p.window)
		p.at(when, func() {
			if next, honest := p.nextEpoch(), p.honest(); next != nil {
				p.proposeTopology(next, honest[via%len(honest)])
			}
		})
		for range 3 {
			sender := pick(p.rng, p.nodes)
			p.at(when+p.upTo(60*time.Millisecond), func() { p.submit(sender) })
		}
	}
}
