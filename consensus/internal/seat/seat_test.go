package seat

import (
	"fmt"
	"testing"
)

func TestDecidesAChain(t *testing.T) {
	for _, n := range []int{1, 2, 3, 4, 7} {
		t.Run(fmt.Sprint(n), func(t *testing.T) {
			running(t, n, func(c *cluster) {
				t.Log(c.decide(20))
				if n > 2 {
					c.m(1).stop()
					t.Log(c.decide(40))
				}
				t.Log(c)
			})
		})
	}
}
