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
		patience.Complained(now)
	}
	for _, want := range []time.Duration{8, 4, 2, 2} {
		now += time.Hour
		if got := patience.At(now, time.Second); got != want*time.Second {
			t.Fatalf("after a calm, patience is %v; want %d s", got, want)
		}
	}
}
