package superleaf

import "testing"

// One follower has the last entries, one never had them, and the leader's disk is rolled back to before them.
func TestNobodyVotesForALogThatLacksWhatASiblingCallsCommitted(t *testing.T) {
	for seed := range uint64(12) {
		simulate(t, 3, seed, func(c *cluster) {
			leader := c.boot()
			lagging := c.others(leader)[0]
			c.stop(lagging)
			older := c.readLog(leader)
			c.commit(5, 0)
			c.expect(5)
			c.stop(c.up()...)
			c.writeLog(leader, older)
			c.start(1, 2, 3)
			c.expect(5)
		})
	}
}
