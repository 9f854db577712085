package sim

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

var kindRollCall = kindNamed("roll_call")

// simulateUnder is simulateChanges under a protocol.
func simulateUnder(t *testing.T, protocol topology.Protocol, nodes shape, founders roster, scenario func(*cluster)) {
	t.Helper()
	simulateWith(t, func() *fixture {
		return fixtureWith(nodes, brisk(), topology.PeerProtocolRaft, protocol).foundedBy(founders)
	}, func(c *cluster) { c.play(scenario) })
}

func (c *cluster) only(nodes roster) *topology.Topology { return c.part(nodes, brisk()) }

// updateTo returns the CONFIG envelope that a process would build for a topology, once it has the whole chain.
func (p *process) updateTo(next *topology.Topology) (current *channelconfig.Config, envelope []byte) {
	c := p.cluster
	c.await(p.name+" has the chain", func() bool { return p.height() == c.chainHeight() })
	current = p.life.ledger.Config()
	return current, c.configUpdate(c.t, current, writeTopology(next))
}

// callRoll does what a front end does after its probe.
func (p *process) callRoll(next *topology.Topology) error {
	current, envelope := p.updateTo(next)
	return p.life.chain.CheckUpdate(p.life.ctx, current, must(current.CheckConfigTransaction(envelope)))
}

func (c *cluster) requireRefusal(err error, temporary bool, reason string) {
	c.require(err != nil && strings.Contains(err.Error(), reason) && errors.Is(err, chain.ErrUnavailable) == temporary,
		"want a refusal that says %q and is temporary: %t, got %v", reason, temporary, err)
}

// stillNeeded says why the channel may not be removed from a process now.
func (p *process) stillNeeded() error {
	ctx, cancel := context.WithCancel(p.life.ctx)
	cancel()
	return p.life.chain.AwaitRelease(ctx)
}

func (c *cluster) awaitReleased(leavers processes) {
	c.awaitAll(leavers, "the channel may be removed", func(p *process) bool {
		return errors.Is(p.life.chain.WaitReady(), chain.ErrNotConsenter) && p.stillNeeded() == nil
	})
}

func TestUpdateWithoutApprovalsIsDropped(t *testing.T) {
	simulateChanges(t, grid("1x5x1"), upTo(4), func(c *cluster) {
		c.commit(c.honest())
		liar := c.corrupt(4).members[0]
		current, envelope := liar.updateTo(c.only(upTo(5)))
		c.newTransaction(envelope)
		own := cycle.Approval{Node: liar.ID, Signature: liar.sign(cycle.ApprovalStatement(c.domain(), 0, envelope)).Value}
		for _, approvals := range [][]cycle.Approval{nil, {own}, {own, own}, {own, {Node: 1, Signature: own.Signature}}} {
			receipt := must(liar.life.chain.Configure(c.ctx, chain.Transaction{Envelope: cycle.WithApprovals(envelope, approvals), ConfigSequence: current.Sequence()}))
			err := receipt.Wait(c.ctx)
			c.require(errors.Is(err, chain.ErrStaleConfig) && len(c.members().Nodes()) == 4, "an update with %d approvals, all by one node, got %v", len(approvals), err)
			c.commit(c.consenters()) // Its lane goes on.
		}
		c.changeUnderLoad(c.only(upTo(5)))
	})
}

func TestSecondChangeWaitsForTheFirst(t *testing.T) {
	for _, protocol := range []topology.Protocol{topology.Protocol1, topology.Protocol2} {
		simulateUnder(t, protocol, shape{{4, 1, 1, 1}, {1}}, upTo(7).without(4), func(c *cluster) {
			leaver, joiner, via := c.node(1), c.node(4), c.node(5)
			cut := c.drop("the joiner gets no log", func(p *packet) bool { return p.to == joiner && p.kind == kindRaft })
			c.changeTo(c.only(upTo(7).without(1)))
			c.awaitReleased(processes{leaver})
			next := c.only(upTo(8).without(1))
			c.requireRefusal(via.callRoll(next), true, `"bg1-sl1-n4" does not vote in its superleaf yet`)
			if cycle.ProtocolOf(next).NeedsApprovals { // A front end that skips the check gets no approvals.
				update := submissions{c.proposeTopology(next, via)}
				c.awaitAnswers(update)
				c.requireRefusal(update[0].err, true, "does not vote in its superleaf yet")
			}
			c.require(via.callRoll(c.only(upTo(7).without(1, 4))) == nil, "the joiner holds up its own removal")
			processes{joiner}.crash()
			c.require(via.callRoll(next) == nil, "a dead joiner holds up the next change")
			cut.end()
			joiner.start()
			c.await("the joiner votes", func() bool { return via.callRoll(next) == nil })
		})
	}
}

func TestLeaverStaysWhileItsSuperleafNeedsItsVote(t *testing.T) {
	simulateChanges(t, shape{{3, 1, 1, 1}}, upTo(6).without(3), func(c *cluster) {
		leaver, joiner, via := c.node(1), c.node(3), c.node(4)
		cut := c.drop("the joiner gets no log", func(p *packet) bool { return p.to == joiner && p.kind == kindRaft })
		c.changeTo(c.only(upTo(6).without(1)))
		c.run(10 * time.Second)
		c.requireRefusal(leaver.stillNeeded(), false, "its superleaf may still need its vote")
		c.requireRefusal(via.callRoll(c.only(upTo(5).without(1))), true, `"bg1-sl1-n2" has a log that has not settled`)
		cut.end()
		c.awaitReleased(processes{leaver})
		c.require(via.callRoll(c.only(upTo(5).without(1))) == nil, "the change has finished, and still holds up the next")
		processes{leaver}.wipe()
		c.commit(c.consenters())
	})
}

func TestLeaverStaysUntilItHasHandedOn(t *testing.T) {
	simulateChanges(t, shape{{1}, {1}, {1}, {3}}, upTo(6), func(c *cluster) {
		c.commit(c.all)
		leavers := c.group(4)
		withheld := c.drop("nothing is handed on", func(p *packet) bool { return p.kind == kindForward })
		cut := c.partition(leavers)
		sent := c.load(leavers, 3, 50*time.Millisecond)
		c.awaitAcknowledged(sent)
		c.changeTo(c.only(upTo(3)))
		cut.end()
		c.awaitAll(leavers, "it knows", func(p *process) bool { return errors.Is(p.life.chain.WaitReady(), chain.ErrNotConsenter) })
		c.requireRefusal(c.node(1).callRoll(c.only(upTo(2))), true, `"bg4-sl1-n1" has left, but still hands on transactions`)
		for _, leaver := range leavers {
			c.requireRefusal(leaver.stillNeeded(), false, "still hands on transactions")
		}
		withheld.end()
		c.awaitReleased(leavers)
		c.require(c.node(1).callRoll(c.only(upTo(2))) == nil, "the change has finished, and still holds up the next")
		leavers.crash()
		c.awaitCommitted(c.consenters(), sent)
	})
}

func TestReplacedNodeReturnsAndHandsOnItsLog(t *testing.T) {
	simulateChanges(t, shape{{1}, {1}, {1}, {2}}, upTo(4), func(c *cluster) {
		c.commit(c.honest())
		old, heir := processes{c.node(4)}, processes{c.node(5)}
		withheld := c.drop("nothing is handed on", func(p *packet) bool { return p.kind == kindForward })
		cut := c.partition(old)
		sent := c.load(old, 3, 50*time.Millisecond)
		c.awaitAcknowledged(sent)
		c.changeTo(c.only(upTo(5).without(4)))
		c.commit(heir)
		cut.end()
		c.awaitAll(old, "it knows", func(p *process) bool { return errors.Is(p.life.chain.WaitReady(), chain.ErrNotConsenter) })
		c.run(5 * time.Second)
		c.requireRefusal(old[0].stillNeeded(), false, "or its log")
		withheld.end()
		c.awaitReleased(old)
		old.crash()
		c.awaitCommitted(c.consenters(), sent)
	})
}

func TestUpgradeWaitsForEveryMember(t *testing.T) {
	simulateUnder(t, topology.Protocol1, grid("1x4x1"), upTo(4), func(c *cluster) {
		next := upgraded(c.only(upTo(4)))
		older := c.drop("node 4 runs a program without roll calls", func(p *packet) bool { return p.to.ID == 4 && p.kind == kindRollCall })
		c.requireRefusal(c.node(1).callRoll(next), false, `cannot be reached: "bg1-sl4-n1" at`)
		older.end()
		c.require(c.node(1).callRoll(next) == nil, "all run the protocol, and the upgrade is refused")
		c.changeUnderLoad(next)
	})
}
