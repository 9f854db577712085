package intake

import (
	"testing"
	"time"

	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
)

// A sender that is never short of batches meets a network that commits one every so often, after a fixed delay.
func TestPaceFillsTheNetworkAndKeepsCommitsWithinTheHorizon(t *testing.T) {
	const horizon, delay, batchBytes = 2 * time.Second, 300 * time.Millisecond, 32 << 10
	for _, service := range []time.Duration{time.Millisecond, 20 * time.Millisecond, 400 * time.Millisecond} {
		p := pace{horizon: horizon, least: startBytes}
		var sentAt []time.Duration
		var committed int
		var now, slowest, busyUntil time.Duration
		for ; now < 30*time.Second; now += time.Millisecond {
			if committed < len(sentAt) && now >= max(busyUntil, sentAt[committed]+delay) {
				slowest, busyUntil = max(slowest, now-sentAt[committed]), now+service
				committed++
			}
			p.observe(now, cycle.Cursors{{Lane: lane, Sequence: uint64(committed)}}, lane)
			for p.admits(batchBytes) {
				sentAt = append(sentAt, now)
				p.depart(cycle.Cursor{Lane: lane, Sequence: uint64(len(sentAt))}, batchBytes)
			}
		}
		if capacity := int(now / service); committed < capacity*9/10 || slowest > horizon+service {
			t.Errorf("at %v a batch, %d of %d were committed, and the slowest took %v", service, committed, capacity, slowest)
		}
	}
}

func TestPaceForgetsWhatWentWithALostLane(t *testing.T) {
	p := pace{horizon: time.Second, least: 10}
	if !p.admits(100) {
		t.Fatal("a batch above the allowance would never be sent")
	}
	p.depart(cycle.Cursor{Lane: lostLane, Sequence: 1}, 100)
	if p.observe(0, nil, lostLane); p.admits(1) {
		t.Error("a batch was admitted above the allowance")
	}
	if p.observe(0, nil, lane); !p.admits(1) || p.allowance() != 10 {
		t.Errorf("after the loss, %d bytes are under way and %d allowed", p.flyingBytes, p.allowance())
	}
}
