package deliver

import (
	"testing"
	"testing/synctest"

	"golang.org/x/sync/semaphore"
)

func TestLaggardsTakeTurnsAndDelayNoStreamAtTheEnd(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const height, old, recent = 100, 100 - recentBlocks - 1, 100 - recentBlocks
		laggards := semaphore.NewWeighted(1)
		first, second := &place{laggards: laggards}, &place{laggards: laggards}
		for i, step := range []struct {
			place  *place
			number uint64
			served bool
		}{{first, 0, true}, {first, old, true}, {second, old, false}, {second, recent, true}, {first, recent, true}, {second, old, true}, {first, old, false}} {
			if err := step.place.adjust(t.Context(), step.number, height); (err == nil) != step.served {
				t.Fatalf("step %d: got %v", i, err)
			}
		}
	})
}
