package sim

import (
	"bytes"
	"math"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/seat/seatpb"
	"github.com/rcanopus/rcanopus/consensus/internal/transport"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

// What a faulty member, or the key of a former one, can make the others do.

func (a *adversary) sendBlockSignedBy(signer *process, place cycle.Cursor, configSequence uint64, to processes, envelopes ...[]byte) {
	block := cycle.NewTxBlock(cycle.Ordinary, configSequence, envelopes)
	block.Lane, block.Sequence = place.Lane, place.Sequence
	frame := a.signedBlock(signer, block)
	for _, p := range to {
		a.members[0].send(p.ID, transport.Bulk, frame)
	}
}

// firstLane is that of a superleaf that has never begun another.
func firstLane(p *process) cycle.Lane {
	return cycle.Lane{Superleaf: p.Superleaf.ID, Birth: p.status().Birth}
}

func TestKeyOfARemovedNodeSignsNothing(t *testing.T) {
	simulateChanges(t, shape{{1, 4, 1, 1}}, upTo(7), func(c *cluster) {
		old := c.submit(c.all[0])
		c.awaitCommitted(c.all, old)
		c.changeTo(c.part(upTo(7).without(5), brisk()))
		c.run(10 * time.Second)
		removed := c.node(5)
		processes{removed}.crash()
		victim := c.monitor(c.superleaf(2).without(removed))
		a, lane := c.corrupt(4), firstLane(victim)
		for sequence := range uint64(20) {
			a.sendBlockSignedBy(removed, cycle.Cursor{Lane: lane, Sequence: sequence + 1}, 1, c.honest(), old[0].envelope)
		}
		c.run(3 * time.Second)
		sent := c.load(processes{victim}, 10, 100*time.Millisecond)
		c.awaitAcknowledged(sent)
		c.awaitCommitted(c.honest(), sent)
		c.require(firstLane(victim) == lane, "the removed key moved the lane's cursor")
	})
}

func TestHolderAdoptsABlockWhoseSignerHasLeft(t *testing.T) {
	simulateChanges(t, shape{{1, 1, 1, 1, 4}}, upTo(8), func(c *cluster) {
		c.commit(c.all)
		origin, holder := c.superleaf(5), c.all[1]
		signer := c.monitor(origin)
		hidden := c.drop("only one other gets its block", func(p *packet) bool {
			head, _ := p.open()
			return head.GetTransactionBlock().GetHeader().GetSuperleaf() == 5 && p.to != holder
		})
		sent := c.submit(signer)
		c.awaitAcknowledged(sent)
		origin.crash()
		c.awaitAcknowledged(submissions{c.proposeTopology(c.part(upTo(8).without(signer.ID), brisk()), c.all[0])})
		c.require(c.committedOn(c.all[0], sent) == 0, "the old epoch committed it")
		hidden.end()
		c.awaitCommitted(c.all[:4], sent)
	})
}

func TestAdoptedBlockThatComesAgainKeepsNoSeatEmpty(t *testing.T) {
	simulateUnder(t, topology.Protocol1, grid("1x4x1"), upTo(4), func(c *cluster) {
		c.commit(c.all)
		var first time.Time
		c.drop("two are heard 600 ms late in the new epoch", func(p *packet) bool {
			head, _ := p.open()
			if head.GetStatus().GetEpoch() != 1 {
				return false
			}
			if first.IsZero() {
				first = time.Now()
			}
			return p.from.ID >= 3 && time.Since(first) < 600*time.Millisecond
		})
		late := c.drop("the config block's signatures take a moment", func(p *packet) bool { return p.kind == kindSignatures })
		c.proposeTopology(upgraded(c.members()), c.all[0])
		c.run(100 * time.Millisecond)
		c.awaitAcknowledged(c.submit(c.all[:2]...))
		late.end()
		c.run(3 * time.Second)
		c.commit(c.all)
	})
}

func TestBlockThatARemovedNodeLeftInTheLogWedgesNoLane(t *testing.T) {
	for name, test := range map[string]struct {
		configSequence uint64
		// padding is the size of the data of an envelope with a broken signature, or 0 for a valid one.
		padding int
	}{"dated for a distant config": {1000, 0}, "with an envelope that does not pass": {1, 8}, "too large": {0, 7 << 19}} {
		t.Run(name, func(t *testing.T) {
			roomy := brisk()
			roomy.PendingBytes = 1 << 20 // The checker of bounds must allow for the large block.
			simulate(t, shape{{1, 1, 1, 4}}, roomy, func(c *cluster) {
				c.commit(c.all)
				superleaf := c.superleaf(4)
				faulty := superleaf.without(c.monitor(superleaf))[:1]
				// Its front end vouches for anything. Its clients get no promise.
				faulty[0].byzantine.Store(true)
				planted := c.smallTransaction().envelope
				if test.padding > 0 {
					planted = c.newEnvelope(test.padding)
					planted[len(planted)-1] ^= 1
				}
				must(faulty[0].life.chain.Order(c.ctx, chain.Transaction{Envelope: planted, ConfigSequence: test.configSequence}))
				c.run(100 * time.Millisecond)
				c.awaitAcknowledged(submissions{c.proposeTopology(c.part(upTo(7).without(faulty[0].ID), roomy), c.all[0])})
				c.commit(c.honest())
				c.require(slices.ContainsFunc(superleaf, func(p *process) bool { return c.said(p, "begins a new lane") }), "the block was never in the way")
			})
		})
	}
}

func TestSuperleafThatWasFaultyCanBeReinstalled(t *testing.T) {
	for name, newest := range map[string]uint64{"lanes of the last births": math.MaxUint64, "lanes of the far future": math.MaxInt64} {
		t.Run(name, func(t *testing.T) {
			simulate(t, grid("1x4x1"), brisk(), func(c *cluster) {
				old := c.submit(c.all[0])
				c.awaitCommitted(c.all, old)
				a := c.corrupt(4)
				for i := range uint64(cycle.MaxLanes) {
					lane := cycle.Lane{Superleaf: 4, Birth: newest - i}
					a.sendBlockSignedBy(a.members[0], cycle.Cursor{Lane: lane, Sequence: 1}, 0, c.honest(), old[0].envelope)
				}
				c.run(3 * time.Second)
				a.members.wipe()
				a.members[0].byzantine.Store(false)
				a.members.start()
				c.commit(c.all)
				// Other superleaves would carry its transactions in the end, but not a barrier.
				c.await("it has an open lane", func() bool {
					barrier := c.readThrough(a.members[0])
					c.run(time.Second)
					c.mu.Lock()
					defer c.mu.Unlock()
					return barrier.err == nil
				})
			})
		})
	}
}

func TestUnsignedAnswerTakesLittleMemory(t *testing.T) {
	const size = 4 << 20
	emptyFields := func(tag byte) []byte { return bytes.Repeat([]byte{tag, 0}, size/2) }
	for name, spoil := range map[string]func(*common.Block) []byte{
		"signatures": func(block *common.Block) []byte {
			block.Metadata.Metadata[0] = append(block.Metadata.Metadata[0], emptyFields(0x12)...)
			return wire.Marshal(block)
		},
		"envelopes": func(block *common.Block) []byte {
			block.Data.ProtoReflect().SetUnknown(emptyFields(0x0a))
			return wire.Marshal(block)
		},
		"slots": func(block *common.Block) []byte {
			block.Metadata.ProtoReflect().SetUnknown(emptyFields(0x0a))
			return wire.Marshal(block)
		},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, shape{{1, 1, 1, 1}, {1}}, brisk(), func(c *cluster) {
				c.commit(c.all)
				block := spoil(proto.CloneOf(must(c.all[0].life.ledger.Block(1))))
				answer := wire.Frame(&wire.Message{Kind: &wire.Message_Blocks{Blocks: &wire.Blocks{}}}, wire.Join([][]byte{block}))
				a, victim, answered := c.corrupt(4), c.all[4], false
				lie := a.behave("answers once with a long list of nothing", func(p *packet) bool {
					if a.says(p) && p.to == victim && p.kind == kindBlocks && !answered {
						p.Replace, answered = answer, true
					}
					return p.Replace != nil
				})
				var before, after runtime.MemStats
				runtime.ReadMemStats(&before)
				boast := wire.Head(&wire.Message{Kind: &wire.Message_Status{Status: &wire.Status{Cycle: 1 << 40}}})
				c.await("it has been asked", func() bool { return !a.members[0].send(victim.ID, transport.Control, boast) || lie.hits() > 0 })
				c.run(10 * time.Millisecond)
				runtime.ReadMemStats(&after)
				lie.requireHit()
				c.require(after.TotalAlloc-before.TotalAlloc < 4*size, "an answer of %d MiB took %d MiB", size>>20, (after.TotalAlloc-before.TotalAlloc)>>20)
			})
		})
	}
}

func TestNoBlockPassesTheCaps(t *testing.T) {
	// The largest envelope of the simulation's channels has 2 MiB.
	for name, test := range map[string]struct {
		envelopeBytes, envelopes, lanes int
		configSequence                  uint64
		mostHeld                        int
	}{
		"several large envelopes":                    {2<<20 - 4096, 4, 1, 1, 1 << 20},
		"one beyond any limit, of an earlier config": {4 << 20, 1, 1, 0, 1 << 20},
		"one large envelope in each lane":            {2<<20 - 4096, 1, 4, 1, 3 << 20},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, grid("1x4x1"), brisk(), func(c *cluster) {
				old := c.submit(c.all[0])
				update := c.enqueue(&submission{transaction: c.newTransaction(c.batchSizeUpdate(t, c.config, 2)), via: c.all[0], config: true})
				c.awaitCommitted(c.all, append(old, update))
				// No client's key is needed, since bytes after a signature are ignored.
				var padded common.Envelope
				must(0, proto.Unmarshal(old[0].envelope, &padded))
				padded.Signature = append(padded.Signature, make([]byte, test.envelopeBytes)...)
				a := c.corrupt(4)
				c.drop("nothing commits", func(p *packet) bool { return p.kind == kindSeat })
				for birth := range uint64(test.lanes) {
					place := cycle.Cursor{Lane: cycle.Lane{Superleaf: 4, Birth: birth + 1}, Sequence: 1}
					a.sendBlockSignedBy(a.members[0], place, test.configSequence, c.all[:1], slices.Repeat([][]byte{wire.Marshal(&padded)}, test.envelopes)...)
				}
				time.Sleep(100 * time.Millisecond)
				held := c.all[0].status().HeldBytes
				c.require(held <= test.mostHeld, "with a cap of %d KiB it holds %d KiB", c.Topology.Tuning.PendingBytes>>10, held>>10)
			})
		})
	}
}

func TestBoasterDoesNotDelayCatchUp(t *testing.T) {
	simulate(t, grid("1x4x1"), topology.DefaultTuning(), func(c *cluster) {
		c.commit(c.all)
		victim, a := c.all[2], c.corrupt(4)
		boasts := a.behave("claims to be far ahead, and sends no blocks", func(p *packet) bool {
			if head, _ := p.open(); a.says(p) && p.kind == kindStatus {
				head.GetStatus().Cycle += 1000
				p.Replace = wire.Head(head)
			}
			p.Drop = a.says(p) && p.kind == kindBlocks
			return p.Drop
		})
		c.run(33 * time.Second)
		cut := c.drop("a short cut", func(p *packet) bool { return (p.from == victim) != (p.to == victim) })
		c.load(c.all[:1], 5, 100*time.Millisecond)
		c.run(2 * time.Second)
		cut.end()
		c.run(2 * time.Second)
		boasts.requireHit()
		c.require(victim.height() == c.chainHeight(), "two seconds after the cut it has %d of %d blocks", victim.height(), c.chainHeight())
	})
}

func TestMemberHasABudgetForItsRequests(t *testing.T) {
	const envelopeBytes, asked = 1 << 20, 400
	for name, request := range map[string]func(cycle.Lane) *wire.Message{
		"blocks": func(cycle.Lane) *wire.Message {
			return &wire.Message{Kind: &wire.Message_BlockRequest{BlockRequest: &wire.BlockRequest{From: 1}}}
		},
		"transaction blocks": func(lane cycle.Lane) *wire.Message {
			return &wire.Message{Kind: &wire.Message_Fetch{Fetch: &wire.Fetch{LanesAfter: []*wire.Cursor{lane.At(0)}}}}
		},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, grid("1x4x1"), brisk(), func(c *cluster) {
				victim := c.all[0]
				c.awaitCommitted(c.all, submissions{c.resend(c.newTransaction(c.newEnvelope(envelopeBytes)), victim)})
				a := c.corrupt(4)
				served := c.drop("the answers", func(p *packet) bool { return p.from == victim && a.hears(p) && len(p.sent.Data) > envelopeBytes })
				for range asked {
					a.members[0].send(victim.ID, transport.Bulk, wire.Head(request(firstLane(victim))))
				}
				c.run(100 * time.Millisecond)
				c.require(served.hits() > 0 && served.hits() < asked/2, "%d requests got %d MiB within a tenth of a second", asked, served.hits())
			})
		})
	}
}

func TestMemberHasABudgetForForgeries(t *testing.T) {
	simulate(t, grid("1x4x1"), brisk(), func(c *cluster) {
		const forged = 2000
		a, victim := c.corrupt(4), c.all[0]
		seals := []*seatpb.Seal{{Node: 1, Signature: []byte{1}}, {Node: 2, Signature: []byte{1}}, {Node: 3, Signature: []byte{1}}}
		certificate := &seatpb.Certificate{Sequence: 1, Value: (&cycle.Value{}).Encode(), Seals: seals}
		checks := func() int {
			c.notary.mu.Lock()
			defer c.notary.mu.Unlock()
			return c.notary.checks
		}
		for what, frame := range map[string][]byte{
			"records": wire.Frame(&wire.Message{Kind: &wire.Message_Record{Record: &wire.RecordRef{Instance: 1, Sequence: 1}}}, wire.Marshal(certificate)),
			"a seat's certificates": wire.Frame(&wire.Message{Kind: &wire.Message_Seat{Seat: &wire.InstanceRef{Instance: 1}}},
				wire.Marshal(&seatpb.Message{Version: 1, Instance: 1, Standing: &seatpb.Standing{}, Certificate: certificate})),
		} {
			before := checks()
			for range forged {
				a.members[0].send(victim.ID, transport.Control, frame)
			}
			c.run(3 * time.Second)
			c.require(checks() > before && checks()-before < forged/10, "%d forged %s cost %d signature checks", forged, what, checks()-before)
		}
	})
}
