package sim

import (
	"slices"
	"time"
)

// acknowledgement is a SUCCESS of an honest node whose transaction is in no block yet.
type acknowledgement struct {
	*submission
	at time.Time
}

// healthBound is how long good health may go with an acknowledged transaction that is in no block.
// A node reports trouble once its superleaf's next block has waited for twice its patience.
// The bound allows one such wait for the blocks ahead, and one for the transaction's own.
func (c *cluster) healthBound() time.Duration {
	c.mu.Lock()
	defer c.mu.Unlock()
	nodePatience := 5 * time.Second
	for _, members := range c.history.epochs {
		nodePatience = max(nodePatience, 5*max(members.Tuning.LeaderTimeout, members.Tuning.ReportTimeout)/2)
	}
	return 4 * nodePatience
}

// checkHealth demands that acknowledged transactions commit whenever health is good. It runs whenever time has passed.
func (c *cluster) checkHealth() {
	for _, p := range c.all.where((*process).up) {
		if l := p.life; l.chain.WaitReady() != nil {
			l.healthySince = time.Time{}
		} else if l.healthySince.IsZero() {
			l.healthySince = time.Now()
		}
	}
	bound := c.healthBound()
	c.mu.Lock()
	c.uncommitted = slices.DeleteFunc(c.uncommitted, func(a acknowledgement) bool { return a.place != nil || !a.owed || a.via.byzantine.Load() })
	overdue := slices.DeleteFunc(slices.Clone(c.uncommitted), func(a acknowledgement) bool { return time.Since(a.at) <= bound })
	unchanged := len(c.history.epochs) == 1
	c.mu.Unlock()

	healthy := func(p *process) bool {
		return p.up() && !p.life.healthySince.IsZero() && time.Since(p.life.healthySince) > bound
	}
	for _, a := range overdue {
		if healthy(a.via) {
			c.fail("health", "%s acknowledged %s and has reported no trouble for %v, but it is in no block", a.via, a.transaction, bound)
		}
		// A quorum of its group includes one of those that hold it, unless the group has had other members.
		running := c.honest().where((*process).up)
		if unchanged && len(running.where(healthy)) == len(running) && running.haveQuorum(c.members().Group(a.via.Superleaf.Group.ID).Superleaves) {
			c.fail("health", "%s acknowledged %s, and none of %v has reported trouble for %v, but it is in no block", a.via, a.transaction, running, bound)
		}
	}
}
