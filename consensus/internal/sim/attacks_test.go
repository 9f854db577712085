package sim

// Attacks that real code behind a filter cannot make.

import (
	"math"
	"testing"
	"time"

	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/transport"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
)

// scramble fills a message with numbers that are small enough to name something, or extreme. It needs the cluster's lock.
func (c *cluster) scramble(message protoreflect.Message, field protoreflect.FieldDescriptor) {
	value := func(fresh func() protoreflect.Value) protoreflect.Value {
		number := pick(c.rng, []uint64{0, 0, 0, 1, 1, 2, 3, 4, 5, math.MaxUint32, math.MaxUint64})
		switch field.Kind() {
		case protoreflect.MessageKind:
			inner := fresh()
			for i, fields := 0, field.Message().Fields(); i < fields.Len(); i++ {
				if c.rng.IntN(4) > 0 {
					c.scramble(inner.Message(), fields.Get(i))
				}
			}
			return inner
		case protoreflect.BoolKind:
			return protoreflect.ValueOfBool(c.rng.IntN(4) > 0)
		case protoreflect.StringKind:
			return protoreflect.ValueOfString("\n%s")
		case protoreflect.BytesKind:
			return protoreflect.ValueOfBytes(make([]byte, pick(c.rng, []int{0, 1, 32, 32})))
		case protoreflect.Uint32Kind:
			return protoreflect.ValueOfUint32(uint32(number))
		default:
			return protoreflect.ValueOfUint64(number)
		}
	}
	if !field.IsList() {
		message.Set(field, value(func() protoreflect.Value { return message.NewField(field) }))
		return
	}
	for list := message.Mutable(field).List(); c.rng.IntN(3) > 0; {
		list.Append(value(list.NewElement))
	}
}

func TestNoMessageOfAMemberDisturbsANode(t *testing.T) {
	simulate(t, shape{{3, 1, 1, 1}, {1}, {1}}, brisk(), func(c *cluster) {
		a, kinds := c.corrupt(4), (&wire.Message{}).ProtoReflect().Descriptor().Fields()
		victims := c.honest()
		noise := a.behave("sends scrambled messages", a.says)
		a.repeatedly(noise, 2*time.Millisecond, func() {
			message := &wire.Message{}
			c.mu.Lock()
			c.scramble(message.ProtoReflect(), kinds.Get(c.rng.IntN(kinds.Len())))
			tail := pick(c.rng, [][]byte{nil, {0}, {1, 0}, wire.Join([][]byte{nil, {8, 1}})})
			c.mu.Unlock()
			for _, victim := range victims {
				a.members[0].send(victim.ID, transport.Control, wire.Frame(message, tail))
			}
		})
		for range 10 {
			c.commit(victims)
			c.run(500 * time.Millisecond)
		}
		noise.requireHit()
		noise.end()
	})
}

func TestStatusThatNamesALaneTwiceIsHarmless(t *testing.T) {
	simulate(t, grid("1x4x1"), brisk(), func(c *cluster) {
		a, lane := c.corrupt(4), cycle.Lane{Superleaf: 4, Birth: 1}
		lies := a.behave("names a lane twice", func(p *packet) bool {
			if a.says(p) && p.kind == kindStatus {
				p.Replace = wire.Head(&wire.Message{Kind: &wire.Message_Status{Status: &wire.Status{Monitor: true, Lanes: []*wire.Cursor{lane.At(0), lane.At(5)}}}})
			}
			return p.Replace != nil
		})
		c.run(3 * time.Second)
		lies.requireHit()
	})
}

func TestCatchUpLeavesASourceThatServesOtherBlocks(t *testing.T) {
	simulate(t, grid("1x4x1"), brisk(), func(c *cluster) {
		late := c.superleaf(4)
		late.crash()
		for c.chainHeight() < 300 { // more than one full answer
			c.awaitCommitted(c.all[:3], c.load(c.all[:1], 100, 0))
		}
		c.runCycles(c.all[:3], 20)
		c.run(3 * time.Second)
		a := c.corrupt(1) // the first that it asks
		askew := a.behave("answers from a later block", func(p *packet) bool {
			if head, _ := p.open(); a.hears(p) && head.GetBlockRequest() != nil {
				head.GetBlockRequest().From += 10
				p.Replace = wire.Head(head)
			}
			return p.Replace != nil
		})
		quiet := c.drop("the others say nothing yet", func(p *packet) bool { return late.has(p.to) && !a.says(p) })
		late.start()
		c.await("it has asked the liar", func() bool { return askew.hits() > 0 })
		quiet.end()
		c.awaitCaughtUp(late)
	})
}

func TestLeaderThatIsAlwaysTooLateIsReplaced(t *testing.T) {
	tuning := brisk()
	tuning.LeaderTimeout = 4 * tuning.ReportTimeout // so that it never looks dead
	simulate(t, shape{{1, 1, 1, 1}, {1, 1}, {1, 1}}, tuning, func(c *cluster) {
		c.commit(c.all)
		leader := c.leader(c.group(1))
		a := c.corrupt(leader)
		dawdling := a.behave("proposes after the others have given up", func(p *packet) bool {
			if a.says(p) && !p.crossesGroups() && len(p.seatMessage().GetVote().GetPayload()) > 0 {
				p.Delay += tuning.ReportTimeout * 11 / 10
			}
			return p.Delay > 0
		})
		victim := c.group(1).without(a.members...)[0]
		busy := c.group(2)[:1]
		c.submit(busy...)
		owed := c.submit(victim)
		c.awaitAcknowledged(owed)
		c.drop("nothing is handed on", func(p *packet) bool { return p.kind == kindForward })
		c.commitUntil(busy, "its transaction is committed", func() bool { return c.committedOn(busy[0], owed) == 1 })
		dawdling.requireHit()
		c.require(victim.status().Group.Leader != leader, "it still leads, so the transaction was not kept out")
	})
}
