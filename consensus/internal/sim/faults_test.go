package sim

// The faults of the random plans, each shown to hit.

import "testing"

func TestBackupsAndDamageReachTheDisk(t *testing.T) {
	simulateCold(t, grid("1x4x1"), brisk(), func(c *cluster) {
		c.all.start()
		c.awaitReady(c.all)
		victim := c.all[3:]
		p, used := victim[0], func(dir string) int64 { return victim[0].currentDisk().Usage(dir) }
		c.commit(c.all)
		taken, then := victim.backUp(), p.height()
		c.commit(c.all)
		c.require(p.up() && p.height() > then, "the backup stopped %s", p)

		log, blocks := used(consensusDir), used(ledgerDir)
		victim.truncateLog(0.5)
		c.require(used(consensusDir) > 0 && used(consensusDir) < 3*log/4, "%d of the log's %d bytes are left", used(consensusDir), log)
		victim.loseLog()
		c.require(used(consensusDir) == 0 && used(ledgerDir) > blocks/2, "%d bytes of log and %d of ledger are left", used(consensusDir), used(ledgerDir))

		c.partition(victim)
		for range 2 {
			victim.restore(taken)
			victim.start()
			c.require(p.height() == then, "it was backed up at height %d, and came back at %d", then, p.height())
		}
	})
}
