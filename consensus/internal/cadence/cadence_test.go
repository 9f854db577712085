package cadence

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/rcanopus/rcanopus/consensus/topology"
)

const period = 100 * time.Millisecond

func phase(node topology.NodeID) time.Duration {
	return time.Duration(time.Now().Add(Next(node, period)).UnixNano()) % period
}

func TestChannelsThatStartAtAnyTimeFallDueTogether(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		first := phase(1)
		for range 300 {
			<-time.After(time.Millisecond) // the bubble's clock
			if wait := Next(1, period); wait <= period/8 || wait > period+period/8 || phase(1) != first {
				t.Fatalf("at %v the wait is %v, and ends at %v of a period, not at %v", time.Now(), wait, phase(1), first)
			}
		}
	})
}

func TestTicksAreAPeriodApart(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		<-time.After(Next(1, period) - time.Millisecond) // as if the clock were set back meanwhile
		if wait := Next(1, period); wait != period+time.Millisecond {
			t.Fatalf("after an early tick the wait is %v", wait)
		}
	})
}

func TestNodesFallDueApart(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		seen := map[time.Duration]topology.NodeID{}
		for node := topology.NodeID(1); node <= 100; node++ {
			if other, taken := seen[phase(node)]; taken {
				t.Fatalf("nodes %d and %d tick at the same moment", other, node)
			}
			seen[phase(node)] = node
		}
	})
}
