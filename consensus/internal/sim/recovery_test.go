package sim

import (
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/ledger"
)

// prunedAfterCycles is long enough for every log to be pruned past a member that is away.
const prunedAfterCycles = 200

func (c *cluster) runCycles(ps processes, count uint64) {
	goal := ps[0].status().Cycle + count
	c.commitUntil(ps[:1], fmt.Sprintf("cycle %d is committed", goal), func() bool { return ps[0].status().Cycle >= goal })
}

func (c *cluster) awaitCaughtUp(ps processes) {
	height := c.chainHeight()
	c.awaitAll(ps, "the ledger is whole", func(p *process) bool { return p.height() >= height })
	for p, status := range c.statuses(ps) {
		c.require(status.CaughtUpBlocks > 0, "%s pulled no block, so no log was pruned: %+v", p, status)
	}
}

func TestGroupIsExcludedAndRejoins(t *testing.T) {
	simulate(t, grid("3x4x1"), brisk(), func(c *cluster) {
		rest := c.all.without(c.group(3)...)
		for range 2 {
			cut := c.partition(c.group(3))
			c.commitUntil(rest[:1], "group 3 is excluded", func() bool { return !slices.Contains(rest[0].status().Active, 3) })
			c.runCycles(rest, uint64(c.Topology.Tuning.PipelineDepth))
			before := rest[0].status()
			c.runCycles(rest, 5)
			after := rest[0].status()
			c.require(after.Assisted == before.Assisted && after.Decisions == before.Decisions, "cycles are still assisted: %+v, then %+v", before, after)

			cut.end() // and no client sends anything
			c.awaitAll(c.all, "group 3 is active again", func(p *process) bool { return len(p.status().Active) == 3 && p.height() == c.chainHeight() })
			c.commit(c.all)
		}
	})
}

func TestCatchUpAfterLogsWerePruned(t *testing.T) {
	for name, test := range map[string]struct {
		nodes shape
		away  func(*cluster) processes
	}{
		"node":      {grid("1x1x3"), func(c *cluster) processes { return c.all[2:] }},
		"superleaf": {shape{{1, 1, 1, 3}}, func(c *cluster) processes { return c.superleaf(4) }},
		"group":     {shape{{1, 1, 1}, {1, 1, 1}, {1, 1}}, func(c *cluster) processes { return c.group(3) }},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, test.nodes, brisk(), func(c *cluster) {
				c.commit(c.all)
				away := test.away(c)
				away.crash()
				c.runCycles(c.all.without(away...), prunedAfterCycles)
				away.start()
				c.awaitCaughtUp(away)
			})
		})
	}
}

func TestCatchUpRefusesLies(t *testing.T) {
	simulate(t, grid("1x4x1"), brisk(), func(c *cluster) {
		late := c.superleaf(4)
		late.crash()
		c.runCycles(c.all[:3], prunedAfterCycles)
		a := c.corrupt(2)
		lies := a.forge(1, kindBlocks)
		onlyLies := c.drop("honest nodes serve no blocks", func(p *packet) bool { return p.kind == kindBlocks && !a.says(p) })
		late.start()
		c.await("it was lied to several times", func() bool { return lies.hits() >= 6 })
		c.run(time.Second)
		c.require(late[0].height() == 1, "it took blocks from a liar")
		onlyLies.end()
		c.awaitCaughtUp(late)
	})
}

func TestWipedNodeReturns(t *testing.T) {
	simulate(t, grid("1x1x3"), brisk(), func(c *cluster) {
		birth := c.all[0].status().Birth
		// In the end no node has its first disk, and each has had to vote.
		for i := range c.all {
			c.commit(c.all)
			c.all[i : i+1].wipe()
			c.all[i].start()
			c.commit(c.all)
			c.require(c.all[i].status().Birth == birth, "%s did not return to its superleaf's log", c.all[i])
			c.run(5 * time.Second)
		}
	})
}

func TestWipedSuperleafReturnsAndVotes(t *testing.T) {
	for _, size := range []int{1, 3} {
		t.Run(fmt.Sprintf("%d nodes", size), func(t *testing.T) {
			simulate(t, shape{{size, 1, 1, 1}}, brisk(), func(c *cluster) {
				c.commit(c.all)
				wiped := c.superleaf(1)
				birth := wiped[0].status().Birth
				sent := c.submit(wiped...)
				c.awaitAcknowledged(sent)
				wiped.wipe()
				wiped.start()
				c.awaitCommitted(c.all, sent)
				c.commitUntil(c.all, "it votes again", func() bool { return c.monitor(wiped).status().Group.Voting })
				c.require(wiped[0].status().Birth != birth, "the new log has the old one's name")
				c.superleaf(4).crash() // now the group needs that vote
				c.commit(c.all.without(c.superleaf(4)...))
			})
		})
	}
}

func TestDiskTroubleStopsAcknowledgementsUntilItEnds(t *testing.T) {
	for name, test := range map[string]struct {
		nodes shape
		fault func(*process)
		cause syscall.Errno
	}{
		"full, alone":      {grid("1x1x1"), (*process).fillDisk, syscall.ENOSPC},
		"full, with peers": {grid("1x1x3"), (*process).fillDisk, syscall.ENOSPC},
		"failing":          {grid("1x4x1"), (*process).failDisk, syscall.EIO},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, test.nodes, brisk(), func(c *cluster) {
				c.commit(c.all)
				victim := c.monitor(c.all)
				test.fault(victim)
				refused := c.submit(victim)
				c.awaitAnswers(refused)
				c.require(refused[0].err != nil, "a node that cannot write acknowledges")
				c.await("the node names the cause", func() bool { return errors.Is(victim.life.chain.WaitReady(), test.cause) })
				c.commit(c.all.without(victim))
				c.run(20 * time.Second)

				life := victim.life
				victim.mendDisk()
				c.commit(c.all)
				c.require(victim.life == life, "the node needed a restart")
			})
		})
	}
}

func TestBackPressureHoldsClientsBack(t *testing.T) {
	simulate(t, grid("2x4x1"), brisk(), func(c *cluster) {
		c.commit(c.all)
		cut := c.partition(c.group(2))
		const each = 16 << 10
		var sent submissions
		for range 2 * c.mostHeldBytes() / each {
			sent = append(sent, c.resend(c.newTransaction(c.newEnvelope(each)), c.all[0]))
		}
		c.run(2 * time.Second)
		taken, waiting := c.count(sent, (*submission).acknowledged), c.count(sent, func(s *submission) bool { return !s.admitted && !s.answered })
		c.require(taken > 0 && (taken-1)*each <= c.Topology.Tuning.PendingBytes, "%d transactions of %d bytes were acknowledged", taken, each)
		c.require(waiting > 0, "no client waits")

		c.awaitAnswers(sent)
		refused := c.count(sent, func(s *submission) bool { return errors.Is(s.err, chain.ErrUnavailable) })
		c.require(taken+refused == len(sent), "of %d, %d were acknowledged and %d refused as unavailable", len(sent), taken, refused)
		cut.requireHit()
	})
}

func TestLongRunKeepsMemoryAndLogsBounded(t *testing.T) {
	simulate(t, grid("1x4x1"), brisk(), func(c *cluster) {
		c.superleaf(4).crash() // nobody keeps anything for it
		live := c.all[:3]
		const each = 48 << 10
		for range 2 * int(c.mostLogBytes()) / each / len(live) {
			var sent submissions
			for _, p := range live {
				sent = append(sent, c.resend(c.newTransaction(c.newEnvelope(each)), p))
			}
			c.awaitCommitted(live, sent)
		}
		for _, p := range live {
			used := p.currentDisk().Usage(consensusDir)
			c.require(used <= c.mostLogBytes(), "the log of %s takes %d bytes of its disk", p, used)
		}
	})
}

func TestNodeWithContradictingLedgerHalts(t *testing.T) {
	var otherChain []*common.Block
	simulate(t, grid("1x4x1"), brisk(), func(c *cluster) {
		c.awaitCommitted(c.all, submissions{c.resend(c.newTransaction(c.newEnvelope(8)), c.all[0])})
		otherChain = append(otherChain, must(c.all[0].life.ledger.Block(1)))
	})
	simulateCold(t, grid("1x4x1"), brisk(), func(c *cluster) {
		// The same members signed this block, in another life of the network.
		stray := c.all[3]
		stray.byzantine.Store(true)
		store := must(ledger.Create(stray.currentDisk(), ledgerDir, c.Genesis, ledger.Options{}))
		c.require(errors.Join(store.Append(otherChain...), store.Close()) == nil, "cannot prepare the ledger")
		c.honest().start()
		c.awaitReady(c.honest())
		c.runCycles(c.honest(), 3)

		stray.start()
		own, network := chain.HeaderHash(otherChain[0].Header), chain.HeaderHash(must(c.all[0].life.ledger.Block(1)).Header)
		halted := func() bool {
			reason := fmt.Sprint(stray.life.chain.WaitReady())
			return strings.Contains(reason, hex.EncodeToString(own)) && strings.Contains(reason, hex.EncodeToString(network))
		}
		c.await("it names both hashes", halted)
		c.checkProgress()
		c.run(time.Minute)
		c.require(halted() && stray.height() == 2, "it did not halt for good: %+v", stray.status())
	})
}

func TestCensoringLeaderIsReplaced(t *testing.T) {
	simulate(t, grid("1x4x1"), brisk(), func(c *cluster) {
		leader := c.leader(c.all)
		a := c.corrupt(leader)
		victim, others := c.honest()[0], c.honest()[1:]
		censoring := a.censor(victim.Superleaf.ID)
		censored := c.submit(victim)
		c.awaitAcknowledged(censored)
		// The leader looks busy all the while.
		c.commitUntil(others, "the censored transaction is committed", func() bool { return c.committedOn(victim, censored) == 1 })
		censoring.requireHit()
		c.require(c.leader(c.honest()) != leader, "the censor still leads")
	})
}

func TestGlobalQuorumCertificate(t *testing.T) {
	simulateCold(t, grid("3x4x1"), brisk(), func(c *cluster) {
		var newest *wire.SignedCheckpoint
		c.watch("attestations", func(p *packet) bool {
			if head, _ := p.open(); len(head.GetAttestation().GetSignatures()) > 1 {
				newest = head.GetAttestation()
			}
			return false
		})
		late := c.all[11:]
		live := c.all.without(late...)
		live.start()
		c.awaitAll(live, "the epoch's first certificate is held", func(p *process) bool { return p.status().Attested > 0 })
		first := c.all[0].status().Attested
		c.commitUntil(live[:1], "a later one is made", func() bool { return c.all[0].status().Attested > first })
		late.start() // it signed nothing, so it must be sent a whole one
		c.awaitAll(c.all, "the later one is held", func(p *process) bool { return p.status().Attested > first })

		c.mu.Lock()
		certificate := newest
		c.mu.Unlock()
		c.require(certificate != nil, "no certificate was sent")
		signers := map[topology.SuperleafID]bool{}
		for _, signature := range certificate.Signatures {
			signer := c.node(topology.NodeID(signature.Node))
			if c.notary.verify(signer.PublicKey, cycle.CheckpointStatement(c.domain(), certificate.Checkpoint), signature.Value) == nil {
				signers[signer.Superleaf.ID] = true
			}
		}
		c.require(3*len(signers) >= 2*len(c.Topology.Superleaves()), "only %d superleaves signed it", len(signers))
		state := must(cycle.DecodeState(certificate.Checkpoint))
		head := chain.HeaderHash(must(c.all[0].life.ledger.Block(state.Height - 1)).Header)
		c.require(state.Cycle > 0 && slices.Equal(state.Head, head), "it does not name the ledger's head: %+v", state)
		c.checkProgress()
	})
}
