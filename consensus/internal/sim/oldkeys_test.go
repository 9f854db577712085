package sim

import (
	"slices"
	"time"

	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/transport"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

// oldKeys is an adversary that also has the keys of all nodes that have been removed. It uses one only
// on a process that knows of the removal: to any other, that would be one more Byzantine superleaf.
type oldKeys struct {
	*forger
	// epochs has the one that each process last said it was in.
	epochs map[*process]uint64
	// attested is the last checkpoint that it saw signed.
	attested []byte
}

// useRemovedKeys signs transaction blocks, seals, Fabric blocks and checkpoints with the keys of removed
// nodes. The filter counts the forgeries, and touch is told the kind of each, under the cluster's lock.
func (a *adversary) useRemovedKeys(touch func(kind)) *filter {
	o := &oldKeys{forger: a.newForger(), epochs: map[*process]uint64{}}
	f := a.behave("signs with the keys of removed nodes", func(p *packet) bool {
		if a.hears(p) && (p.kind == kindStatus || p.kind == kindAttestation) {
			o.listen(p)
		}
		if !a.says(p) {
			return false
		}
		if o.accomplices = o.removedFor(p.to); len(o.accomplices) == 0 || !o.forgeWithOldKeys(p) {
			return false
		}
		touch(p.kind)
		return true
	})
	from := a.members[0]
	a.repeatedly(f, 250*time.Millisecond, func() {
		var sends []func()
		a.mu.Lock()
		for _, victim := range a.all.without(a.members...) {
			for _, removed := range o.removedFor(victim) {
				if removed.Superleaf.Group == victim.Superleaf.Group {
					frame := o.nextBlockOf(removed)
					sends = append(sends, func() { from.send(victim.ID, transport.Bulk, frame) })
				}
			}
		}
		a.mu.Unlock()
		for _, send := range sends {
			send()
		}
	})
	return f
}

func (o *oldKeys) listen(p *packet) {
	head, _ := p.open()
	if status := head.GetStatus(); status != nil {
		o.epochs[p.from] = status.Epoch
	}
	if signed := head.GetAttestation(); signed != nil {
		o.attested = signed.Checkpoint
	}
}

// removedFor lists the nodes that were members before the epoch that a process is in, and never from then on.
func (o *oldKeys) removedFor(victim *process) processes {
	h, epoch := &o.history, o.epochs[victim]
	height := min(victim.height(), uint64(len(h.blocks)))
	if height == 0 || epoch >= uint64(len(h.epochs)) || h.blocks[height-1].members != h.epochs[epoch] {
		return nil // it has lost its disk since, or is between two epochs
	}
	return o.all.where(func(p *process) bool {
		lists := func(members *topology.Topology) bool { return members.Node(p.ID) != nil }
		return slices.ContainsFunc(h.epochs[:epoch], lists) && !slices.ContainsFunc(h.epochs[epoch:], lists)
	})
}

// nextBlockOf takes the next place in the lane of a removed node's superleaf, or opens another lane.
func (o *oldKeys) nextBlockOf(removed *process) []byte {
	config := o.history.config.Sequence()
	block := cycle.NewTxBlock(cycle.Ordinary, config-o.rng.Uint64N(2), [][]byte{o.unsent})
	block.Lane, block.Sequence = cycle.Lane{Superleaf: removed.Superleaf.ID, Birth: 1}, 1
	if last, known := o.audit.newest[removed.Superleaf.ID]; known && o.rng.IntN(4) > 0 {
		block.Lane, block.Sequence = last.Lane, last.Sequence+1
	}
	return o.signedBlock(removed, block)
}

// forgeWithOldKeys tells whether the packet now carries a removed node's signature.
func (o *oldKeys) forgeWithOldKeys(p *packet) bool {
	head, tail := p.open()
	switch content := head.Kind.(type) {
	case *wire.Message_TransactionBlock:
		return slices.ContainsFunc(o.accomplices, func(removed *process) bool {
			return uint32(removed.ID) == content.TransactionBlock.GetSignature().GetNode()
		})
	case *wire.Message_Status: // so that it is asked for blocks
		if content.Status.Cycle += 1000; o.rng.IntN(4) == 0 {
			p.Replace = wire.Head(head)
		}
		return false
	case *wire.Message_Seat:
		m := p.seatMessage()
		if m.Sealed == nil {
			return false
		}
		m.Sealed.Seal = pick(o.rng, o.accomplices).seal(o.seatStatement(purposeSeal, m.Epoch, m.Instance, m.Sealed.Digest))
		tail = wire.Marshal(m)
	case *wire.Message_Record:
		tail = o.record(p.from, content.Record, tail)
	case *wire.Message_Attestation:
		o.checkpoint(p.from, content.Attestation)
	case *wire.Message_Blocks:
		if state, err := cycle.DecodeState(o.attested); err == nil && len(tail) == 0 {
			state.Height = min(p.to.height(), uint64(len(o.history.blocks)))
			state.Head = o.history.blocks[state.Height-1].hash
			content.Blocks.Checkpoint = &wire.SignedCheckpoint{Checkpoint: state.Encode()}
		}
		if tail = o.blocks(p.from, content.Blocks, tail); len(tail) == 0 && content.Blocks.Checkpoint == nil {
			return false
		}
	default:
		return false
	}
	p.Replace = wire.Frame(head, tail)
	return true
}
