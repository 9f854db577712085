package sim

import (
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/rcanopus/rcanopus/consensus/topology"
)

func TestCyclesLengthenWhileTheyQueueAndShortenAgain(t *testing.T) {
	simulate(t, grid("2x1x1"), topology.DefaultTuning(), func(c *cluster) {
		const count, dataBytes = 60, 64 << 10
		cyclesWith := func(logDelay time.Duration) uint64 {
			for _, p := range c.all {
				p.changeDisk(func(rule *diskRule) { rule.logDelay = logDelay })
			}
			before := c.all[0].status().Cycle
			var sent submissions
			for i := range count {
				sent = append(sent, c.resend(c.newTransaction(c.newEnvelope(dataBytes)), c.all[i%len(c.all)]))
				c.run(20 * time.Millisecond)
			}
			c.awaitCommitted(c.all, sent)
			return c.all[0].status().Cycle - before
		}
		quick, queued, again := cyclesWith(0), cyclesWith(10*time.Millisecond), cyclesWith(0)
		t.Logf("%d transactions took %d, %d and %d cycles", count, quick, queued, again)
		c.require(queued < quick/3 && again > quick/2, "cycles did not follow the load")
	})
}

// medianLatency sends bursts to the processes in turn, and times each to its commit on the first. Simulated
// processors and disks take no time, so this counts the messages in a row and the waits for timers.
func (c *cluster) medianLatency(via processes, rounds, size int, pause time.Duration) time.Duration {
	const step = 5 * time.Millisecond
	var last submissions
	latencies := map[int]time.Duration{}
	for now := time.Duration(0); len(latencies) < rounds; now += step {
		c.require(now < patience, "%d of %d bursts were committed", len(latencies), rounds)
		for i := range last {
			if _, known := latencies[i]; !known && c.committedOn(via[0], last[i:i+1]) == 1 {
				latencies[i] = now - time.Duration(i)*pause
			}
		}
		if now%pause == 0 && len(last) < rounds {
			last = append(last, c.load(via[len(last)%len(via):][:1], size, 0)[size-1])
		}
		c.run(step)
	}
	return slices.Sorted(maps.Values(latencies))[rounds/2]
}

func TestCommitTakesUnderTwoRoundTripsBetweenRegions(t *testing.T) {
	const roundTrip = 100 * time.Millisecond
	simulate(t, grid("4x4x1"), topology.DefaultTuning(), func(c *cluster) {
		c.distance(roundTrip / 2)
		c.runCycles(c.all[:1], 2)
		median := c.medianLatency(processes{c.all[0], c.all[5], c.all[10], c.all[15]}, 40, 1, 20*time.Millisecond)
		t.Logf("at 50 tx/s and round trips of %v, the median latency is %v of simulated time", roundTrip, median)
		c.require(median < 2*roundTrip, "the median is %v", median)
	})
}

func TestTempoTakesNeitherDistanceNorAStallForLoad(t *testing.T) {
	const oneWay = 100 * time.Millisecond
	for name, past := range map[string]func(*cluster){
		"it answered another group's cycle": func(c *cluster) { c.distance(oneWay); c.commit(c.all[1:]) },
		"the distance grew":                 func(c *cluster) { c.commit(c.all); c.distance(oneWay) },
		"a partition held up a cycle": func(c *cluster) {
			c.distance(oneWay)
			c.commit(c.all)
			cut, sent := c.partition(c.all[:1]), c.submit(c.all[0])
			c.run(time.Minute)
			cut.end()
			c.awaitCommitted(c.all, sent)
			c.awaitReady(c.all)
		},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, grid("2x1x1"), topology.DefaultTuning(), func(c *cluster) {
				past(c)
				c.medianLatency(c.all[:1], 8, 1, time.Second)
				median := c.medianLatency(c.all[:1], 20, 1, 130*time.Millisecond)
				c.require(median < 7*oneWay/2, "the median latency is %v", median)
			})
		})
	}
}
