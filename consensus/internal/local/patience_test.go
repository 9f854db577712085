package local

import (
	"testing"
	"time"
)

func TestPatienceDoublesUpToABoundAndRecovers(t *testing.T) {
	var patience Patience
	now := time.Duration(0)
	for _, want := range []time.Duration{2, 4, 8, 16, 16} {
		if got := patience.At(now, time.Second); got != want*time.Second {
			t.Fatalf("patience is %v; want %d s", got, want)
		}
		now += want * time.Second
		patience.Complained(now, time.Second)
		patience.LeaderChanged(now)
	}
	for _, want := range []time.Duration{8, 4, 2, 2} {
		now += time.Hour
		if got := patience.At(now, time.Second); got != want*time.Second {
			t.Fatalf("after a calm, patience is %v; want %d s", got, want)
		}
	}
}

func TestPatienceDoublesOnlyIfAComplaintReplacesTheLeader(t *testing.T) {
	var patience Patience
	for now := range 10 {
		patience.Complained(time.Duration(now)*time.Second, time.Second)
	}
	patience.LeaderChanged(time.Minute)
	if got := patience.At(time.Minute, time.Second); got != 2*time.Second {
		t.Fatalf("after complaints that failed, and a later change of leader, patience is %v; want 2 s", got)
	}
}
