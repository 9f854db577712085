package sim

import (
	"bytes"
	"errors"
	"testing"
	"time"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

// resigned returns an envelope with the same creator and nonce, some more data, and a new signature.
func (c *cluster) resigned(raw []byte, more string) []byte {
	var signed common.Envelope
	var payload common.Payload
	must(0, errors.Join(proto.Unmarshal(raw, &signed), proto.Unmarshal(signed.Payload, &payload)))
	payload.Data = append(payload.Data, more...)
	signed.Payload = must(proto.Marshal(&payload))
	signed.Signature = must(c.Client.Signer.Sign(signed.Payload))
	return must(proto.Marshal(&signed))
}

// order sends an envelope that the checkers do not know, and waits for its block.
func (c *cluster) order(via *process, envelope []byte, configSequence uint64) error {
	receipt, err := via.life.chain.Order(c.ctx, chain.Transaction{Envelope: envelope, ConfigSequence: configSequence, AwaitCommit: true})
	if err != nil {
		return err
	}
	return receipt.Wait(c.ctx)
}

func TestEquivocationLeavesEvidenceAndAResendDoesNot(t *testing.T) {
	simulate(t, grid("2x1x1"), brisk(), func(c *cluster) {
		first := c.submit(c.all[0])
		c.awaitCommitted(c.all, first)
		for _, again := range [][]byte{first[0].envelope, c.resigned(first[0].envelope, "")} {
			c.require(c.order(c.all[1], again, 0) == nil, "a resend was refused")
		}
		second := c.resigned(first[0].envelope, "other")
		for range 2 {
			err := c.order(c.all[1], second, 0)
			c.require(errors.Is(err, chain.ErrEquivocation), "an equivocation was answered %v", err)
		}
		c.commit(c.all)
		c.all.crash()
		c.all.start()
		for _, p := range c.all {
			kept := must(p.life.chain.Equivocations())
			c.require(len(kept) == 1 && kept[0].First == *first[0].place && bytes.Equal(kept[0].Second, second), "%s keeps %d pieces of evidence, or the wrong one", p, len(kept))
		}
	})
}

func TestAwaitCommitReportsWhatANewConfigDropped(t *testing.T) {
	simulate(t, grid("1x4x1"), brisk(), func(c *cluster) {
		update := c.enqueue(&submission{transaction: c.newTransaction(c.batchSizeUpdate(t, c.config, 2)), via: c.all[0], config: true})
		c.awaitCommitted(c.all, submissions{update})
		// As if the old config had allowed it.
		revoked := c.newEnvelope(8)
		revoked[len(revoked)-1] ^= 1
		err := c.order(c.all[1], revoked, 0)
		c.require(errors.Is(err, chain.ErrDropped), "it was answered %v", err)
		fine := c.smallTransaction()
		c.require(c.order(c.all[1], fine.envelope, 0) == nil && c.committedOn(c.all[1], submissions{{transaction: fine}}) == 1, "the answer came before the block")
	})
}

func TestLateTransactionsGoThroughOtherSuperleaves(t *testing.T) {
	simulate(t, grid("1x4x1"), brisk(), func(c *cluster) {
		victim := c.all[3]
		// One other superleaf holds its blocks, and no leader can get a quorum for them.
		c.drop("its blocks reach one superleaf", func(p *packet) bool {
			head, _ := p.open()
			return p.kind == kindTxBlock && head.GetTransactionBlock().GetHeader().GetSuperleaf() == 4 && p.to != c.all[2]
		})
		handed := c.watch("handing on", func(p *packet) bool { return p.kind == kindForward && p.from == victim })
		sent := c.load(processes{victim}, 5, 30*time.Millisecond)
		c.awaitAcknowledged(sent)
		c.commitUntil(c.all[:1], "they are committed", func() bool { return c.committedOn(victim, sent) == len(sent) })
		handed.requireHit()
	})
}

func simulateToAll(t *testing.T, nodes shape, scenario func(*cluster)) {
	t.Helper()
	prepare := func() *fixture { return fixtureWith(nodes, brisk(), topology.PeerProtocolBFT, topology.Protocol2) }
	simulateWith(t, prepare, func(c *cluster) { c.play(scenario) })
}

// sendToAll sends each transaction to every live node, as a gateway does.
func (c *cluster) sendToAll(count, dataBytes int, stream func(*transaction) chain.Key) (sent submissions, size int) {
	for range count {
		tx := c.newTransaction(c.newEnvelope(dataBytes))
		size += len(tx.envelope)
		for _, p := range c.all.where((*process).up) {
			sent = append(sent, c.enqueue(&submission{transaction: tx, via: p, stream: stream(tx)}))
		}
		c.run(10 * time.Millisecond)
	}
	return sent, size
}

func ownStream(tx *transaction) chain.Key { return chain.KeyOf(tx.envelope) }

func TestSendingToAllCrossesEachGroupOnce(t *testing.T) {
	for name, stream := range map[string]func(*transaction) chain.Key{
		"a stream each": ownStream,
		"one stream":    func(*transaction) chain.Key { return chain.Key{7: 5} },
	} {
		t.Run(name, func(t *testing.T) {
			simulateToAll(t, grid("3x4x1"), func(c *cluster) {
				c.distance(40 * time.Millisecond)
				crossed := 0
				c.watch("payloads between groups", func(p *packet) bool {
					if p.crossesGroups() && (p.kind == kindTxBlock || p.kind == kindForward || p.kind == kindBlocks) {
						crossed += len(p.sent.Data)
					}
					return false
				})
				sent, size := c.sendToAll(30, 2500, stream)
				c.awaitAcknowledged(sent)
				c.awaitCommitted(c.all, sent)
				c.run(2 * time.Second)
				c.mu.Lock()
				ratio := float64(crossed) / float64(2*size)
				c.mu.Unlock()
				c.require(ratio >= 1 && ratio < 1.2, "payloads crossed to each other group %.2f times", ratio)
			})
		})
	}
}

func TestSendingToAllOutlivesTheOwner(t *testing.T) {
	simulateToAll(t, grid("1x4x1"), func(c *cluster) {
		c.all[3:].crash()
		sent, _ := c.sendToAll(20, 8, ownStream)
		c.awaitAcknowledged(sent)
		c.awaitCommitted(c.all[:3], sent)
	})
}

func TestSendingToOneIsServedInOrder(t *testing.T) {
	simulateToAll(t, grid("1x4x1"), func(c *cluster) {
		sent := c.load(c.all, 80, 15*time.Millisecond)
		c.awaitAcknowledged(sent)
		c.awaitCommitted(c.all, sent)
	})
}

func TestBarrierWaitsForWhatOthersCommitted(t *testing.T) {
	simulate(t, grid("1x4x1"), brisk(), func(c *cluster) {
		behind := c.all[3]
		cut := c.partition(processes{behind})
		c.commit(c.all[:3])
		height := c.all[0].height()
		reads := []*read{c.readThrough(behind), c.readThrough(behind)}
		c.run(time.Second)
		c.require(behind.height() < height, "the node is not behind")
		cut.end()
		c.checkReads()
		for _, read := range reads {
			c.require(read.err == nil && read.height >= height, "the barrier gave %d (%v) after %d blocks were committed", read.height, read.err, height)
		}
		c.require(c.chainHeight() == height, "a barrier made a block")
	})
}
