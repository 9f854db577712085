package sim

// Faults that come after the network has recovered from all others.

import (
	"slices"
	"time"

	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

// longAfter outlasts every timer that a healed fault may have left running.
const longAfter = 30 * time.Second

// rollBackOneNode does not count against f: its siblings remember, and nothing else is wrong.
func (p *plan) rollBackOneNode() {
	members := p.members()
	able := p.consenters().where(func(node *process) bool { return len(members.Superleaf(node.Superleaf.ID).Nodes) >= 3 })
	if len(able) == 0 || len(p.honest()) < len(p.consenters()) {
		return
	}
	victim := pick(p.rng, able)
	p.run(5 * time.Second) // a sibling that lost its disk has its vote again by then
	taken := processes{victim}.backUp()
	p.commit(able)
	p.submit(victim)
	p.run(p.upTo(10 * time.Millisecond))
	processes{victim}.crash()
	if p.rng.IntN(2) == 0 {
		victim.rollBack(taken[victim])
	} else {
		victim.cutLog(p.rng.Float64())
	}
	p.run(p.upTo(2 * time.Second))
	victim.start()
	p.readThrough(victim)
	p.checkProgress()
}

// loseMoreMuchLater wipes a superleaf if the model allows it, lets that heal, and then loses something else for good.
func (p *plan) loseMoreMuchLater() {
	members, honest := p.members(), p.honest()
	var groups, superleaves, nodes []processes
	spare := func(kind *[]processes, lost processes) {
		if lost = lost.where(honest.has); len(lost) > 0 && len(p.goingOn(honest.without(lost...))) > 0 {
			*kind = append(*kind, lost)
		}
	}
	for _, group := range members.Groups {
		spare(&groups, p.group(group.ID))
	}
	for _, superleaf := range members.Superleaves() {
		spare(&superleaves, p.superleaf(superleaf.ID))
	}
	for _, node := range honest {
		spare(&nodes, processes{node})
	}
	if len(nodes) == 0 {
		return
	}
	p.awaitVotes(honest)                       // Until then the first faults have not healed.
	if len(groups) > 0 && p.rng.IntN(2) == 0 { // so that the Convergence Module has something to forget
		away := pick(p.rng, groups)
		cut := p.partition(away)
		p.commit(p.goingOn(honest.without(away...))[:1])
		cut.end()
		p.checkProgress()
	}
	// Only the Byzantine superleaves still count against f.
	p.faulty = slices.DeleteFunc(p.faulty, func(superleaf *topology.Superleaf) bool { return !p.superleaf(superleaf.ID)[0].byzantine.Load() })
	p.epochs, p.spent = []*topology.Topology{members}, map[*topology.Superleaf]bool{}
	if superleaf := pick(p.rng, honest).Superleaf; p.claimFaulty(superleaf) {
		wiped := p.superleaf(superleaf.ID).where(honest.has)
		p.run(longAfter / 6) // a node that has left is out of its log by then
		pick(p.rng, []func(){wiped.wipe, wiped.loseLog})()
		wiped.start()
		p.awaitVotes(wiped)
	}
	p.run(longAfter)
	p.loseForGood(pick(p.rng, pick(p.rng, slices.DeleteFunc([][]processes{groups, groups, superleaves, nodes}, func(kind []processes) bool { return kind == nil }))))
}

// awaitVotes waits, with no traffic, until the superleaves of the processes vote in all their seats.
func (c *cluster) awaitVotes(ps processes) {
	hasModule := cycle.HasConvergence(c.members())
	c.awaitAll(ps, "every seat votes", func(p *process) bool {
		return slices.ContainsFunc(c.superleaf(p.Superleaf.ID).where((*process).up), func(sibling *process) bool {
			status := sibling.status()
			return status.Group.Voting && (status.Convergence.Voting || !hasModule)
		})
	})
}

// goingOn returns those of the running processes that must go on ordering without all the others, by docs/faults.md.
func (c *cluster) goingOn(running processes) processes {
	members := c.members()
	working := slices.DeleteFunc(slices.Clone(members.Groups), func(group *topology.Group) bool { return !running.haveQuorum(group.Superleaves) })
	if len(working) < len(members.Groups) && (2*len(working) <= len(members.Groups) || !running.haveQuorum(members.Superleaves())) {
		return nil
	}
	return running.where(func(p *process) bool {
		superleaf := members.Superleaf(p.Superleaf.ID)
		return slices.Contains(working, superleaf.Group) && running.haveQuorum([]*topology.Superleaf{superleaf})
	})
}

// loseForGood demands progress from the rest, which includes what a lost process acknowledged if its group goes on.
func (c *cluster) loseForGood(lost processes) {
	rest := c.goingOn(c.honest().without(lost...))
	c.require(len(rest) > 0, "the topology does not go on without %v", lost)
	c.submit(rest[0])
	if len(c.group(lost[0].Superleaf.Group.ID).where(rest.has)) > 0 {
		c.awaitAnswers(c.submit(lost[0]))
	}
	c.logf("%v are lost for good", lost)
	lost.crash()
	c.commit(rest)
	c.awaitOwed()
	c.awaitReady(rest)
	c.checkStreams()
}
