package sim

import (
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/rcanopus/rcanopus/consensus/topology"
)

func TestCyclesLengthenWhileTheyQueueAndShortenAgain(t *testing.T) {
	simulate(t, grid("3x1x1"), brisk(), func(c *cluster) {
		const count = 100
		cyclesWith := func(logDelay time.Duration) uint64 {
			for _, p := range c.all {
				p.changeDisk(func(rule *diskRule) { rule.logDelay = logDelay })
			}
			c.runCycles(c.all, 12)
			before := c.all[0].status().Cycle
			c.awaitCommitted(c.all, c.load(c.all, count, 10*time.Millisecond))
			return c.all[0].status().Cycle - before
		}
		quick, queued, again := cyclesWith(0), cyclesWith(4*time.Millisecond), cyclesWith(0)
		t.Logf("%d transactions took %d, %d and %d cycles", count, quick, queued, again)
		c.require(queued < quick/4 && again > quick*3/4, "cycles did not follow the load")
	})
}

// Simulated processors and disks take no time, so this counts the crossings between regions and the waits for timers.
func TestCommitTakesUnderTwoRoundTripsBetweenRegions(t *testing.T) {
	const roundTrip, count = 100 * time.Millisecond, 60
	simulate(t, grid("4x4x1"), topology.DefaultTuning(), func(c *cluster) {
		c.distance(roundTrip / 2)
		c.runCycles(c.all[:1], 2)
		var sent submissions
		var began []time.Time
		latencies := map[int]time.Duration{}
		for step := 0; len(latencies) < count; step++ {
			c.require(step < 100*count, "%d of %d were committed", len(latencies), count)
			if step%20 == 0 && len(sent) < count {
				sent, began = append(sent, c.submit(c.all[len(sent)*5%len(c.all)])...), append(began, time.Now())
			}
			c.run(time.Millisecond)
			for i := range sent {
				if _, known := latencies[i]; !known && c.committedOn(c.all[0], sent[i:i+1]) == 1 {
					latencies[i] = time.Since(began[i])
				}
			}
		}
		median := slices.Sorted(maps.Values(latencies))[count/2]
		t.Logf("at 50 tx/s and round trips of %v, the median latency is %v of simulated time", roundTrip, median)
		c.require(median < 2*roundTrip, "the median is %v", median)
	})
}
