package relay

import (
	"bytes"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

func TestLinksAreShapedAndCounted(t *testing.T) {
	const megabyte = 1_000_000
	type transfer struct{ from, to int }
	for name, c := range map[string]struct {
		transfers []transfer
		slow      string
		took      time.Duration
		traffic   Traffic
	}{
		"inside a group":    {[]transfer{{0, 1}}, "", 0, Traffic{0, []int64{megabyte, 0, 0, 0}}},
		"between groups":    {[]transfer{{0, 2}}, "", 1050 * time.Millisecond, Traffic{megabyte, []int64{megabyte, 0, 0, 0}}},
		"one sender's cap":  {[]transfer{{0, 2}, {0, 3}}, "", 2050 * time.Millisecond, Traffic{2 * megabyte, []int64{2 * megabyte, 0, 0, 0}}},
		"a receiver's cap":  {[]transfer{{0, 2}, {1, 2}}, "", 2050 * time.Millisecond, Traffic{2 * megabyte, []int64{megabyte, megabyte, 0, 0}}},
		"separate nodes":    {[]transfer{{0, 2}, {1, 3}}, "", 1050 * time.Millisecond, Traffic{2 * megabyte, []int64{megabyte, megabyte, 0, 0}}},
		"to a slowed group": {[]transfer{{0, 2}}, "b", 1550 * time.Millisecond, Traffic{megabyte, []int64{megabyte, 0, 0, 0}}},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				r := &Relay{shape: Shape{RoundTrip: 100 * time.Millisecond, BitsPerSecond: 8 * megabyte}}
				for _, group := range []string{"a", "a", "b", "c"} {
					r.ends = append(r.ends, &end{Node: Node{Group: group}})
				}
				r.Slow(c.slow, time.Second)
				sent, began := bytes.Repeat([]byte("0123456789"), megabyte/10), time.Now()
				var carrying sync.WaitGroup
				for _, transfer := range c.transfers {
					carrying.Go(func() {
						var received bytes.Buffer
						if r.carry(t.Context(), bytes.NewReader(sent), &received, r.ends[transfer.from], r.ends[transfer.to]); !bytes.Equal(received.Bytes(), sent) {
							t.Error("the bytes changed on the way")
						}
					})
				}
				carrying.Wait()
				took, traffic := time.Since(began).Round(time.Millisecond), r.Take()
				if took != c.took || traffic.BetweenGroups != c.traffic.BetweenGroups || !slices.Equal(traffic.Egress, c.traffic.Egress) {
					t.Errorf("got %v and %v, want %v and %v", took, traffic, c.took, c.traffic)
				}
			})
		})
	}
}
