package sim

import (
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/simnet"
	"github.com/rcanopus/rcanopus/consensus/internal/transport"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

// adversary is a Byzantine superleaf: real nodes, with their own keys and no
// others, whose traffic with the other superleaves is filtered or rewritten.
type adversary struct {
	*cluster
	id      topology.SuperleafID
	members processes
}

func (c *cluster) corrupt(id topology.SuperleafID) *adversary {
	a := &adversary{c, id, c.superleaf(id)}
	c.logf("%v turn Byzantine", a.members)
	for _, p := range a.members {
		p.byzantine.Store(true)
	}
	return a
}

func (a *adversary) says(p *packet) bool {
	return p.from.Superleaf.ID == a.id && p.to.Superleaf.ID != a.id
}

func (a *adversary) hears(p *packet) bool {
	return p.from.Superleaf.ID != a.id && p.to.Superleaf.ID == a.id
}

func (a *adversary) behave(how string, apply func(*packet) bool) *filter {
	return a.install(&filter{name: fmt.Sprintf("superleaf %d %s", a.id, how), apply: apply, byzantine: true})
}

// withhold keeps some kinds of message from its victims, while its heartbeats go on.
func (a *adversary) withhold(victims processes, kinds ...kind) *filter {
	return a.behave(fmt.Sprintf("withholds kinds %v from %v", kinds, victims), dropping(func(p *packet) bool {
		return a.says(p) && victims.has(p.to) && slices.Contains(kinds, p.kind)
	}))
}

// censor ignores the transaction blocks of one superleaf, whoever brings them.
func (a *adversary) censor(victim topology.SuperleafID) *filter {
	return a.behave(fmt.Sprintf("censors superleaf %d", victim), dropping(func(p *packet) bool {
		if !a.hears(p) || p.kind != kindTxBlock {
			return false
		}
		head, _ := p.open()
		return topology.SuperleafID(head.GetTransactionBlock().GetHeader().GetSuperleaf()) == victim
	}))
}

// repeatedly runs an attack beside a filter, for as long as the filter stands.
func (a *adversary) repeatedly(f *filter, pause time.Duration, attack func()) {
	a.background.Go(func() {
		for {
			select {
			case <-a.ctx.Done():
				return
			case <-time.After(pause):
			}
			a.mu.Lock()
			stands := slices.Contains(a.filters, f)
			a.mu.Unlock()
			if !stands {
				return
			}
			attack()
		}
	})
}

// replay sends again, to anyone and much later, what it has heard or said.
func (a *adversary) replay() *filter {
	const remembered, burst = 512, 4
	var tape []simnet.Packet
	f := a.behave("replays old messages", func(p *packet) bool {
		switch {
		case !a.says(p) && !a.hears(p):
			return false
		case len(tape) < remembered:
			tape = append(tape, p.sent)
		case a.rng.IntN(4) == 0:
			tape[a.rng.IntN(remembered)] = p.sent
		}
		return true
	})
	members, targets := a.members, a.all.without(a.members...)
	a.repeatedly(f, 100*time.Millisecond, func() {
		for range burst {
			a.mu.Lock()
			if len(tape) == 0 {
				a.mu.Unlock()
				return
			}
			old, from, to := pick(a.rng, tape), pick(a.rng, members), pick(a.rng, targets)
			a.mu.Unlock()
			from.send(to.ID, old.Class, old.Data)
		}
	})
	return f
}

// flood sends each victim, in each round, well-signed transaction blocks in lanes
// without end, requests for everything, and noise. The filter counts the blocks.
func (a *adversary) flood(victims processes, blockBytes int, pause time.Duration) *filter {
	f := a.behave(fmt.Sprintf("floods %v", victims), func(p *packet) bool { return a.says(p) && p.kind == kindTxBlock })
	from, round := a.members[0], uint64(0)
	// It is valid, so a node could keep it; and the checkers know it, so it may commit.
	envelopes := [][]byte{a.newTransaction(a.newEnvelope(blockBytes)).envelope}
	fetch := &wire.Fetch{}
	for _, group := range a.Topology.Groups {
		fetch.RecordsAfter = append(fetch.RecordsAfter, &wire.RecordRef{Instance: uint32(group.ID)})
	}
	a.repeatedly(f, pause, func() {
		round++
		block := cycle.NewTxBlock(cycle.Ordinary, 0, envelopes)
		// Half run on in one lane from a gap, and half open a lane each.
		block.Lane, block.Sequence = cycle.Lane{Superleaf: a.id, Birth: 1}, round
		if round%2 == 0 {
			block.Birth, block.Sequence = round, 1
		}
		frames := [][]byte{
			a.signedBlock(from, block),
			wire.Head(&wire.Message{Kind: &wire.Message_Fetch{Fetch: fetch}}),
			wire.Head(&wire.Message{Kind: &wire.Message_BlockRequest{BlockRequest: &wire.BlockRequest{From: round % 3}}}),
			wire.Frame(&wire.Message{Kind: &wire.Message_Signatures{Signatures: &wire.Signatures{Cycle: round}}}, wire.Join([][]byte{{1}})),
			wire.Frame(&wire.Message{Kind: &wire.Message_Record{Record: &wire.RecordRef{Instance: 1, Sequence: math.MaxUint64 - round}}}, nil),
			block.Root[:round%32],
		}
		for _, victim := range victims {
			for _, frame := range frames {
				from.send(victim.ID, transport.Bulk, frame)
			}
		}
	})
	return f
}

func (a *adversary) signedBlock(signer *process, block *cycle.TxBlock) []byte {
	block.Signature = signer.sign(block.Statement(a.domain()))
	return wire.Frame(&wire.Message{Kind: &wire.Message_TransactionBlock{TransactionBlock: block.SignedHeader()}}, block.Body)
}

func (p *process) sign(message []byte) *wire.Signature {
	return &wire.Signature{Node: uint32(p.ID), Value: must(p.signer.Sign(message))}
}

// twins is a superleaf that runs twice from one disk image. Neither copy knows
// of the other, so with real code it says different things under one name.
type twins struct {
	*adversary
	first, second processes
}

func (a *adversary) twin() *twins {
	t := &twins{adversary: a, first: a.members}
	t.first.stop()
	for _, p := range t.first {
		copied := a.addProcess(p.name+"'", p.Node, p.signer)
		copied.byzantine.Store(true)
		image := p.currentDisk()
		p.replaceDisk(image.Crash(nil), 0)
		copied.replaceDisk(image.Crash(nil), 0)
		t.second = append(t.second, copied)
	}
	a.members = slices.Concat(t.first, t.second)
	a.behave("runs as twins", dropping(func(p *packet) bool {
		return p.from.Superleaf.ID == a.id && p.to.Superleaf.ID == a.id && t.first.has(p.from) != t.first.has(p.to)
	}))
	a.members.start()
	return t
}

// split lets some processes talk with the second twin alone, and the rest with the first.
func (t *twins) split(withSecond processes) *filter {
	return t.behave(fmt.Sprintf("shows its second twin to %v", withSecond), dropping(func(p *packet) bool {
		return t.says(p) && t.second.has(p.from) != withSecond.has(p.to) || t.hears(p) && t.second.has(p.to) != withSecond.has(p.from)
	}))
}
