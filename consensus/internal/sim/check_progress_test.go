package sim

import "slices"

// checkProgress demands, once faults have ended, that every honest node orders
// again, that nothing acknowledged is missing, and that every group is active.
func (c *cluster) checkProgress() {
	honest := c.honest()
	c.commit(honest)
	c.awaitOwed()
	c.awaitAll(honest, "the ledger is whole and every group is active", func(p *process) bool {
		return p.height() == c.chainHeight() && len(p.status().Active) == len(c.members().Groups)
	})
	c.awaitReady(honest)
	c.checkStreams()
	c.checkReads()
	for _, p := range honest {
		c.checkStored(p)
	}
}

// awaitOwed waits until honest nodes have answered all, and all that they acknowledged is in the chain.
func (c *cluster) awaitOwed() {
	var sent submissions
	for _, cl := range c.clients {
		sent = append(sent, cl.stream...)
	}
	sent = slices.DeleteFunc(sent, func(s *submission) bool { return s.via.byzantine.Load() })
	c.awaitAnswers(sent)
	for _, s := range sent {
		c.await("the acknowledged "+s.String()+" is committed", func() bool {
			return c.count(submissions{s}, func(s *submission) bool { return s.owed && s.place == nil }) == 0
		})
	}
}

// checkBounds runs whenever time has passed.
func (c *cluster) checkBounds() {
	for _, p := range c.all {
		if !p.up() || p.byzantine.Load() {
			continue
		}
		if status := p.status(); status.HeldBytes > c.mostHeldBytes() || status.LogBytes > c.mostLogBytes() {
			c.fail("bounds", "%s holds %d bytes in memory and %d in its log; the bounds are %d and %d",
				p, status.HeldBytes, status.LogBytes, c.mostHeldBytes(), c.mostLogBytes())
		}
	}
}

func (c *cluster) mostHeldBytes() int {
	return 4*len(c.Topology.Superleaves())*c.Topology.Tuning.PendingBytes + 2<<20
}

func (c *cluster) mostLogBytes() int64 { return 4 * int64(c.mostHeldBytes()) }
