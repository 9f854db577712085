package sim

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rcanopus/rcanopus/consensus/internal/transport"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/internal/vfs"
)

// Logs that were cut short or rolled back, while the rest of the network knows better.

// said tells whether a process has logged some words.
func (c *cluster) said(p *process, words string) bool {
	c.trace.mu.Lock()
	defer c.trace.mu.Unlock()
	return slices.ContainsFunc(c.trace.lines, func(line traceLine) bool { return line.source == p.name && strings.Contains(line.text, words) })
}

// awaitNewLife waits until a superleaf has said that its log was an old copy, and votes under another birth.
func (c *cluster) awaitNewLife(ps processes, birth uint64) {
	c.commitUntil(ps, "it votes in a new life", func() bool {
		status := c.monitor(ps).status()
		return status.Birth != birth && status.Group.Voting
	})
	c.require(slices.ContainsFunc(ps, func(p *process) bool { return c.said(p, "is an old copy") }), "none of %v said what had happened", ps)
}

func TestStaleSuperleafNoticesAndLosesNothing(t *testing.T) {
	cut := func(ps processes, _ images) { ps.truncateLog(0.5) }
	for name, test := range map[string]struct {
		nodes shape
		spoil func(processes, images)
	}{
		"a log cut in half":           {grid("1x4x1"), cut},
		"a log cut inside its base":   {grid("1x4x1"), func(ps processes, _ images) { ps.truncateLog(0.001) }},
		"a volume rolled back":        {grid("1x4x1"), processes.restore},
		"the only log cut in half":    {grid("1x1x1"), cut},
		"three logs cut in half":      {shape{{3, 1, 1, 1}}, cut},
		"three volumes rolled back":   {shape{{3, 1, 1, 1}}, processes.restore},
		"a group of one rolled back":  {grid("3x1x1"), processes.restore},
		"one of three groups of four": {shape{{1, 1, 1, 1}, {1}, {1}}, processes.restore},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, test.nodes, brisk(), func(c *cluster) {
				stale := c.superleaf(1)
				c.commit(c.all)
				taken, birth := stale.backUp(), stale[0].status().Birth
				c.awaitCommitted(c.all, c.load(stale, 30, 20*time.Millisecond))
				test.spoil(stale, taken)
				stale.start()
				// These come before it can have noticed.
				sent := c.load(stale, 30, 20*time.Millisecond)
				c.readThrough(stale[0])
				c.awaitAnswers(sent)
				c.awaitOwed()
				c.awaitNewLife(stale, birth)
			})
		})
	}
}

func TestSuperleafThatHasOnlyForgottenVotesNotices(t *testing.T) {
	simulate(t, grid("1x4x1"), brisk(), func(c *cluster) {
		stale := c.superleaf(2)
		c.commit(c.all)
		taken, birth := stale.backUp(), stale[0].status().Birth
		c.runCycles(c.all[:1], 5)
		c.run(time.Second)
		stale.restore(taken)
		stale.start()
		c.awaitNewLife(stale, birth)
	})
}

// After a restart of all, only what the siblings hold on disk speaks of the forgotten block.
func TestSiblingsThatHoldMoreOfALaneShowItsLogToBeStale(t *testing.T) {
	simulate(t, grid("1x4x1"), brisk(), func(c *cluster) {
		stale := c.superleaf(2)
		c.commit(c.all)
		taken, birth := stale.backUp(), stale[0].status().Birth
		stalled := c.drop("nothing is proposed", func(p *packet) bool { return len(p.seatMessage().GetVote().GetPayload()) > 0 })
		c.awaitAcknowledged(c.submit(stale...))
		c.run(100 * time.Millisecond)
		c.all.crash()
		stale.restore(taken)
		c.all.start()
		c.await("it has a new life", func() bool { return stale[0].status().Birth != birth })
		stalled.end()
	})
}

func TestRestartsAndElectionsCostNoLife(t *testing.T) {
	simulate(t, shape{{3, 1, 1, 1}}, brisk(), func(c *cluster) {
		births := map[*process]uint64{}
		for _, p := range c.all {
			births[p] = p.status().Birth
		}
		// One sibling claims to have heard more than anyone has said.
		a := c.corrupt(4)
		lies := a.behave("exaggerates what it has heard", func(p *packet) bool {
			if head, _ := p.open(); a.says(p) && head.GetStatus().GetYourMark() != nil {
				head.GetStatus().YourMark.Index += 1000
				p.Replace = wire.Head(head)
			}
			return p.Replace != nil
		})
		for _, victims := range []processes{{c.monitor(c.superleaf(1))}, c.superleaf(2), c.superleaf(1), c.all} {
			c.load(c.honest(), 10, 3*time.Millisecond)
			victims.crash()
			c.run(2 * time.Second)
			victims.start()
			c.commit(c.honest())
		}
		lies.requireHit()
		for _, p := range c.honest() {
			c.require(p.status().Birth == births[p], "%s gave up a log that was whole", p)
		}
	})
}

// forgetABlock has superleaf 2 acknowledge a transaction that only superleaf 4 also holds, and then rolls it back while that one is cut off.
func (c *cluster) forgetABlock() (forgotten submissions, cut *filter) {
	stale, witness := c.superleaf(2), c.superleaf(4)
	c.commit(c.all)
	c.run(2 * time.Second)
	taken := stale.backUp()
	cut = c.drop("two hear only each other", func(p *packet) bool {
		return (stale.has(p.from) || witness.has(p.from)) != (stale.has(p.to) || witness.has(p.to))
	})
	forgotten = c.submit(stale...)
	c.awaitAcknowledged(forgotten)
	stale.restore(taken)
	cut.end()
	cut = c.drop("the witness is cut off", func(p *packet) bool { return witness.has(p.from) != witness.has(p.to) })
	stale.start()
	c.awaitReady(stale)
	return forgotten, cut
}

func TestBlockWhoseNumberWasUsedAgainIsRescued(t *testing.T) {
	simulate(t, grid("1x4x1"), brisk(), func(c *cluster) {
		forgotten, cut := c.forgetABlock()
		c.commit(c.superleaf(2))
		c.require(c.committedOn(c.all[0], forgotten) == 0, "the block was not displaced")
		cut.end()
		c.awaitCommitted(c.all, forgotten)
	})
}

func TestSuccessRestsOnTheRootAndNotTheNumber(t *testing.T) {
	simulate(t, grid("1x4x1"), brisk(), func(c *cluster) {
		stale, birth := c.superleaf(2), c.superleaf(2)[0].status().Birth
		forgotten, cut := c.forgetABlock()
		mute := c.drop("its new block reaches nobody", func(p *packet) bool { return stale.has(p.from) && p.kind == kindTxBlock })
		second := c.submit(stale...)
		c.run(100 * time.Millisecond)
		// Now all say that they hold that number, and then it commits.
		cut.end()
		c.awaitCommitted(c.all, forgotten)
		c.awaitAnswers(second)
		c.require(second[0].err != nil, "it answered for a block that only it held, in whose place another has counted")
		c.await("it finds out", func() bool { return stale[0].status().Birth != birth })
		mute.end()
		c.awaitCommitted(c.all, second)
	})
}

func TestFollowerWithAStaleLogReturnsByItself(t *testing.T) {
	simulate(t, grid("1x1x3"), brisk(), func(c *cluster) {
		monitor := c.monitor(c.all)
		follower := c.all.without(monitor)[:1]
		c.awaitCommitted(c.all, c.load(c.all, 30, 20*time.Millisecond))
		follower.crash()
		follower[0].cutLog(0.5)
		follower.start()
		c.commit(c.all)
		c.require(c.said(follower[0], "is an old copy"), "it did not say what had happened")
		c.run(3 * time.Second)
		processes{monitor}.crash() // Now the superleaf needs its vote.
		c.commit(c.all.without(monitor))
	})
}

// The two hold the election again that the third once won, and so write other entries under the same term.
func TestIntactNodeFollowsSiblingsThatWentOnFromOldCopies(t *testing.T) {
	simulate(t, shape{{3, 1, 1, 1}}, brisk(), func(c *cluster) {
		superleaf := c.superleaf(1)
		c.commit(c.all)
		superleaf.stop()
		taken := superleaf.backUp()
		superleaf.start()
		c.awaitCommitted(c.all, c.load(c.all, 60, 20*time.Millisecond))
		birth, intact, stale := superleaf[0].status().Birth, superleaf[:1], superleaf[1:]
		intact.stop()
		stale.restore(taken)
		stale.start()
		c.awaitNewLife(stale, birth)
		intact.start()
		c.await("it is in the new life too", func() bool { return intact[0].status().Birth == stale[0].status().Birth })
		c.require(c.said(intact[0], "which this node's contradicts"), "Raft saw the difference by itself")
	})
}

func TestLogFromWhenItsNodeWasTheOnlyVoterLeadsNothing(t *testing.T) {
	simulateChanges(t, grid("1x1x3"), roster{1}, func(c *cluster) {
		founder := c.all[:1]
		c.commit(founder)
		path := filepath.Join(consensusDir, "superleaf1-node1", "log")
		old := must(vfs.ReadFile(founder[0].currentDisk(), path))
		c.changeTo(c.part(upTo(3), brisk()))
		c.commit(c.all)
		c.run(3 * time.Second)
		birth := founder[0].status().Birth
		founder.crash()
		must(0, vfs.WriteFileAtomic(founder[0].currentDisk(), path, old))
		cut := c.partition(founder)
		founder.start()
		c.commit(c.all[1:])
		c.run(3 * time.Second)
		c.require(!founder[0].status().Monitor, "it leads beside the other two")
		cut.end()
		c.commit(c.all)
		c.require(c.said(founder[0], "is an old copy") && c.all[1].status().Birth == birth, "the superleaf gave up its life, and not the one node its log")
	})
}

func TestOnlyVoterRolledBackToWhenItWasALearnerReturns(t *testing.T) {
	simulateChanges(t, shape{{2, 1, 1, 1}}, roster{1, 3, 4, 5}, func(c *cluster) {
		joiner := c.all[1:2]
		slow := c.drop("no entry reaches the new node", func(p *packet) bool {
			return joiner.has(p.to) && p.kind == kindRaft && p.sent.Class == transport.Bulk
		})
		c.changeTo(c.part(roster{2, 3, 4, 5}, brisk()))
		c.await("it is a learner", func() bool { return c.said(joiner[0], "Joining the superleaf's log") })
		c.run(100 * time.Millisecond)
		taken := joiner.backUp()
		slow.end()
		c.commit(c.honest())
		joiner.restore(taken)
	})
}

func TestLedgerBehindItsLogAcknowledgesNothing(t *testing.T) {
	simulateCold(t, grid("1x1x1"), brisk(), func(c *cluster) {
		only := c.all[0]
		only.start()
		c.runCycles(c.all, 3)
		c.run(3 * time.Second) // The log is pruned.
		c.all.stop()
		must(0, only.currentDisk().RemoveAll(ledgerDir))
		only.durable.Store(0)
		only.start()
		sent := c.submit(only)
		c.awaitAnswers(sent)
		c.require(strings.Contains(fmt.Sprint(sent[0].err), "restore the ledger"), "a node that has lost blocks answers %v", sent[0].err)
	})
}
