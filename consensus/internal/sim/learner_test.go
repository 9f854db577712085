package sim

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/rcanopus/rcanopus/consensus/internal/transport"
)

func TestNodeIsImpairedUntilItHasItsVoteInTheSuperleaf(t *testing.T) {
	simulate(t, grid("1x1x3"), brisk(), func(c *cluster) {
		c.commit(c.all)
		monitor := c.monitor(c.all)
		wiped := c.all.without(monitor)[:1]
		wiped.wipe()
		cut := c.drop("it gets no entries", func(p *packet) bool { return p.to == wiped[0] && p.kind == kindRaft && p.sent.Class == transport.Bulk })
		wiped.start()
		for range 20 {
			c.run(100 * time.Millisecond)
			impaired := wiped[0].life.chain.Impaired()
			c.require(impaired != nil, "it calls itself whole without a vote")
		}
		c.require(strings.Contains(fmt.Sprint(wiped[0].life.chain.Impaired()), "no vote in superleaf"), "it says %v", wiped[0].life.chain.Impaired())
		cut.end()
		c.await("it does its whole part", func() bool { return wiped[0].life.chain.Impaired() == nil })
		processes{monitor}.crash()
		c.commit(c.all.without(monitor))
	})
}
