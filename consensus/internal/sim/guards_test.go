package sim

// Scenarios aimed at single safety rules, which random seeds seldom put to the test.

import (
	"crypto/sha256"
	"encoding/binary"
	"math"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/seat/seatpb"
	"github.com/rcanopus/rcanopus/consensus/internal/transport"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
)

func TestVoteWaitsForTheDisk(t *testing.T) {
	simulate(t, grid("1x4x1"), brisk(), func(c *cluster) {
		c.commit(c.all)
		c.run(time.Second)
		// The voter holds the transaction block, and the proposal comes only once its disk hangs.
		voter := c.all[3]
		hold := c.drop("no agreement", func(p *packet) bool { return p.kind == kindSeat })
		sent := c.submit(c.all[0])
		c.awaitAcknowledged(sent)
		c.run(100 * time.Millisecond)
		voter.changeDisk(func(rule *diskRule) { rule.logStalled = true })
		hold.end()
		proposals := c.watch("proposals", func(p *packet) bool { return p.to == voter && len(p.seatMessage().GetVote().GetPayload()) > 0 })
		votes := c.watch("its votes", func(p *packet) bool { return p.from == voter && p.seatMessage().Vote != nil })
		c.awaitCommitted(c.all[:3], sent)
		c.run(time.Second)
		proposals.requireHit()
		c.require(votes.hits() == 0, "it voted while its disk hung")
		processes{voter}.crash()
	})
}

func TestTwoSealsOfFourCertifyNothing(t *testing.T) {
	simulate(t, grid("1x4x1"), brisk(), func(c *cluster) {
		c.commit(c.all)
		c.run(time.Second)
		// All four decide, but seals pass only within two pairs.
		pair := c.all[:2]
		seals := c.drop("no seal leaves its pair", func(p *packet) bool {
			return pair.has(p.from) != pair.has(p.to) && p.seatMessage().Sealed != nil
		})
		sent := c.submit(c.all[0])
		c.run(5 * time.Second)
		seals.requireHit()
		for _, p := range c.all {
			if c.committedOn(p, sent) > 0 {
				c.fail("quorum", "%s commits on two seals", p)
			}
		}
	})
}

// The library is not trusted for uniqueness. To stand in for a fault in it, this
// test signs a second decision for one sequence with the keys of a whole quorum.
func TestSecondDecisionGetsNoSecondSeal(t *testing.T) {
	simulate(t, grid("1x4x1"), brisk(), func(c *cluster) {
		c.commit(c.all)
		c.run(time.Second)
		leader, control, target := c.all[0], c.all[2], c.all[3]
		var proposal *seatpb.Message
		sealed := map[*process]string{}
		c.drop("no seal arrives, and one seat hears no vote", func(p *packet) bool {
			m := p.seatMessage()
			if len(m.GetVote().GetPayload()) > 0 {
				proposal = m
			}
			if m.Sealed != nil {
				sealed[p.from] = string(m.Sealed.Digest)
			}
			return m.Sealed != nil || m.Vote != nil && p.to == control
		})
		sealOf := func(p *process) string {
			c.mu.Lock()
			defer c.mu.Unlock()
			return sealed[p]
		}
		c.submit(leader)
		c.await("the first decision is sealed", func() bool { return sealOf(target) != "" })

		c.mu.Lock()
		second := c.otherDecision(proposal, c.all[:3])
		c.mu.Unlock()
		for _, p := range []*process{control, target} {
			leader.send(p.ID, transport.Control, second)
		}
		c.await("a seat that had sealed nothing seals the second", func() bool { return sealOf(control) != "" })
		c.run(3 * time.Second)
		c.require(sealOf(control) != sealOf(target), "the two decisions were the same")
	})
}

// otherDecision returns a frame that decides a proposal's value once more, with a needless arrival.
func (c *cluster) otherDecision(proposal *seatpb.Message, signers processes) []byte {
	var content seatpb.Certificate
	if err := proto.Unmarshal(proposal.Vote.Payload, &content); err != nil {
		panic(err)
	}
	content.Arrivals = []*seatpb.Arrival{{Superleaf: uint32(signers[0].Superleaf.ID), Birth: proposal.Standing.Birth}}
	decision := &seatpb.Decision{View: proposal.Vote.View, Payload: wire.Marshal(&content)}
	hash := sha256.Sum256(decision.Payload)
	statement := c.seatStatement(purposeCommit, proposal.Epoch, proposal.Instance, binary.BigEndian.AppendUint64(hash[:], decision.View))
	for _, signer := range signers {
		decision.Commits = append(decision.Commits, &seatpb.Seal{Node: uint32(signer.ID), Signature: signer.sign(statement).Value})
	}
	message := &seatpb.Message{Version: proposal.Version, Epoch: proposal.Epoch, Instance: proposal.Instance, Standing: proposal.Standing, Decision: decision}
	return wire.Frame(&wire.Message{Kind: &wire.Message_Seat{Seat: &wire.InstanceRef{Epoch: proposal.Epoch, Instance: proposal.Instance}}}, wire.Marshal(message))
}

func TestConvergenceRefusesAForgedDecision(t *testing.T) {
	for name, forge := range map[string]func(*wire.Value){
		"outcome": func(value *wire.Value) { value.Settlements[0].Counted = nil },
		"evidence": func(value *wire.Value) {
			var cited seatpb.Certificate
			must(0, proto.Unmarshal(value.Evidence[0].Certificate, &cited))
			cited.Seals = nil
			value.Evidence[0].Certificate = wire.Marshal(&cited)
		},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, shape{{1, 1, 1, 1}, {1, 1, 1, 1}, {1}}, brisk(), func(c *cluster) {
				a := c.corrupt(1) // the module's first leader
				lies := a.behave("forges its proposals", func(p *packet) bool {
					m := p.seatMessage()
					var content seatpb.Certificate
					var value wire.Value
					if !a.says(p) || m.Instance != 0 || proto.Unmarshal(m.GetVote().GetPayload(), &content) != nil ||
						proto.Unmarshal(content.Value, &value) != nil || len(value.Settlements) == 0 {
						return false
					}
					forge(&value)
					content.Value = wire.Marshal(&value)
					m.Vote.Payload = wire.Marshal(&content)
					head, _ := p.open()
					p.Replace = wire.Frame(head, wire.Marshal(m))
					return true
				})
				votes := c.watch("honest votes for them", func(p *packet) bool {
					m := p.seatMessage()
					return !a.says(p) && m.Vote != nil && m.Instance == 0 && m.Vote.View == 0
				})
				c.group(3).crash()
				c.submit(c.all[1])
				c.run(4 * time.Second)
				lies.requireHit()
				c.require(votes.hits() == 0, "honest seats voted for a forged decision")
			})
		})
	}
}

func TestSuccessWaitsForAnotherSuperleaf(t *testing.T) {
	simulate(t, grid("1x4x1"), brisk(), func(c *cluster) {
		c.drop("no block travels", func(p *packet) bool { return p.kind == kindTxBlock })
		sent := c.submit(c.all[1])
		c.run(time.Second)
		c.require(c.count(sent, (*submission).acknowledged) == 0, "SUCCESS came while one superleaf held the transaction")
	})
}

func TestReportNeedsAQuorumThatHoldsTheInput(t *testing.T) {
	simulate(t, shape{{1}, {1, 1, 1, 1}}, brisk(), func(c *cluster) {
		c.drop("only the leader gets blocks", func(p *packet) bool { return p.kind == kindTxBlock && c.all[2:].has(p.to) })
		sent := c.submit(c.all[0])
		c.run(1500 * time.Millisecond)
		c.require(c.committedOn(c.all[0], sent) == 0, "a group reported an input that only its leader holds")
	})
}

func TestSuperleafWhoseLaneIsClosedBeginsAnotherAndKeepsItsLog(t *testing.T) {
	simulate(t, grid("1x4x1"), brisk(), func(c *cluster) {
		old := c.submit(c.all[0])
		c.awaitCommitted(c.all, old)
		a := c.corrupt(4)
		owner := a.members[0]
		life := owner.status().Birth
		for later := range uint64(cycle.MaxLanes) {
			lane := cycle.Lane{Superleaf: 4, Birth: math.MaxInt64 - later}
			a.sendBlockSignedBy(owner, cycle.Cursor{Lane: lane, Sequence: 1}, 0, c.honest(), old[0].envelope)
		}
		c.run(3 * time.Second)
		c.awaitCommitted(c.honest(), c.submit(owner))
		c.run(3 * time.Second)
		c.require(owner.status().Birth == life, "it took its log for an old copy")
	})
}
