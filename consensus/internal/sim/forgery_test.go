package sim

import (
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/seat/seatpb"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/blockmeta"
	"github.com/rcanopus/rcanopus/internal/merkle"
)

func pick[T any](rng *rand.Rand, from []T) T { return from[rng.IntN(len(from))] }

// forger rewrites an adversary's messages. It runs under the cluster's lock.
type forger struct {
	*adversary
	// unsent is a valid transaction that no client sent, and invalid one with a
	// broken signature. The validity checker fails if either is committed.
	unsent, invalid []byte
	// accomplices are the nodes whose keys it uses beside its own.
	accomplices processes
}

func (a *adversary) newForger() *forger {
	f := &forger{adversary: a, unsent: a.newEnvelope(8), invalid: a.newEnvelope(8)}
	f.invalid[len(f.invalid)-1] ^= 1
	return f
}

// signers pads the keys that it has with repeats of its own.
func (f *forger) signers(own *process, least int) processes {
	return append(slices.Clone(f.accomplices), slices.Repeat(processes{own}, max(least-len(f.accomplices), 1))...)
}

// forge rewrites a share of what the superleaf says: of the given kinds, or else of all.
func (a *adversary) forge(share float64, kinds ...kind) *filter {
	f := a.newForger()
	return a.behave(fmt.Sprintf("forges %.0f%% of its messages of kinds %v", 100*share, kinds), func(p *packet) bool {
		if !a.says(p) || len(kinds) > 0 && !slices.Contains(kinds, p.kind) || a.rng.Float64() >= share {
			return false
		}
		p.Replace = f.rewrite(p)
		return p.Replace != nil
	})
}

// rewrite returns nil if there is nothing to lie about.
func (f *forger) rewrite(p *packet) []byte {
	head, tail := p.open()
	switch content := head.Kind.(type) {
	case *wire.Message_TransactionBlock:
		return f.transactionBlock(p.from, content.TransactionBlock)
	case *wire.Message_Record:
		tail = f.record(p.from, content.Record, tail)
	case *wire.Message_Blocks:
		if tail = f.blocks(p.from, content.Blocks, tail); len(tail) == 0 && content.Blocks.Checkpoint == nil {
			return nil
		}
	case *wire.Message_Status:
		f.status(content.Status)
	case *wire.Message_Attestation:
		f.checkpoint(p.from, content.Attestation)
	default:
		if len(tail) == 0 {
			return nil
		}
		tail = slices.Clone(tail)
		tail[f.rng.IntN(len(tail))] ^= 1 << f.rng.IntN(8)
	}
	return wire.Frame(head, tail)
}

func (f *forger) transactionBlock(signer *process, genuine *wire.SignedHeader) []byte {
	header, err := cycle.DecodeHeader(genuine.Header)
	if err != nil {
		return nil
	}
	block := cycle.NewTxBlock(cycle.Ordinary, header.ConfigSequence, [][]byte{f.unsent})
	switch f.rng.IntN(3) {
	case 0: // another body under the genuine header
		return wire.Frame(&wire.Message{Kind: &wire.Message_TransactionBlock{TransactionBlock: genuine}}, block.Body)
	case 1: // in another superleaf's name
		if header.Superleaf == f.id {
			header.Superleaf = pick(f.rng, f.all.without(f.members...)).Superleaf.ID
		}
		header.Sequence += uint64(f.rng.IntN(2))
	default: // in its own name, with a transaction that no client signed
		block = cycle.NewTxBlock(cycle.Ordinary, header.ConfigSequence, slices.Repeat([][]byte{f.invalid}, pick(f.rng, []int{1, sharedEnvelopes})))
		header.Superleaf = f.id
	}
	block.Lane, block.Sequence = header.Lane, header.Sequence
	return f.signedBlock(signer, block)
}

// record changes what was certified, and keeps the old seals or makes all of the new ones itself.
func (f *forger) record(signer *process, ref *wire.RecordRef, tail []byte) []byte {
	var certificate seatpb.Certificate
	var value wire.Value
	if proto.Unmarshal(tail, &certificate) != nil || proto.Unmarshal(certificate.Value, &value) != nil {
		return tail
	}
	if value.Input != nil {
		value.Input.Headers = nil
	}
	for _, report := range value.Reports {
		report.Held = []uint32{ref.Instance}
	}
	for _, settlement := range value.Settlements {
		settlement.Counted = nil
	}
	certificate.Value = wire.Marshal(&value)
	if way := f.rng.IntN(3); way > 0 {
		statement := f.sealStatement(ref, &certificate)
		own := signer.sign(statement)
		for _, seal := range certificate.Seals {
			if seal.Signature = own.Value; way == 1 {
				seal.Node = uint32(pick(f.rng, f.members).ID)
			}
		}
		for i, accomplice := range f.accomplices[:min(len(f.accomplices), len(certificate.Seals))] {
			certificate.Seals[i] = accomplice.seal(statement)
		}
	}
	return wire.Marshal(&certificate)
}

// blocks offers a well-formed chain of its own, which only it has signed.
func (f *forger) blocks(signer *process, head *wire.Blocks, tail []byte) []byte {
	if head.Checkpoint != nil {
		f.checkpoint(signer, head.Checkpoint)
	}
	parts, _ := wire.Split(tail, len(tail))
	way := f.rng.IntN(3)
	var previous []byte
	for i, part := range parts {
		var genuine common.Block
		if proto.Unmarshal(part, &genuine) != nil || genuine.Header == nil {
			continue
		}
		if i == 0 {
			previous = genuine.Header.PreviousHash
		}
		block := chain.NewBlock(genuine.Header.Number, previous, [][]byte{f.unsent})
		switch block.Metadata = genuine.Metadata; way {
		case 0:
			block.Header = genuine.Header
		case 1:
			lastConfig, metadata, _ := chain.ReadMetadata(&genuine)
			if decoded, err := blockmeta.Decode(metadata); err == nil {
				decoded.Root = merkle.Root(block.Data.Data)
				metadata = decoded.Encode()
			}
			value := chain.MetadataValue(lastConfig, metadata)
			var signatures []*common.MetadataSignature
			for _, p := range f.signers(signer, 3) {
				header := chain.SignatureHeader(p.Identity)
				signatures = append(signatures, &common.MetadataSignature{SignatureHeader: header, Signature: p.sign(chain.SignedBytes(value, header, block.Header)).Value})
			}
			chain.SetMetadata(block, lastConfig, value, signatures)
		}
		parts[i], previous = wire.Marshal(block), chain.HeaderHash(block.Header)
	}
	return wire.Join(parts)
}

func (f *forger) checkpoint(signer *process, signed *wire.SignedCheckpoint) {
	state, err := cycle.DecodeState(signed.Checkpoint)
	if err != nil {
		return
	}
	state.Cycle, state.Cursors = state.Cycle+1000, nil
	signed.Checkpoint = state.Encode()
	signers := f.signers(signer, len(signed.Signatures))
	signed.Signatures = nil
	for _, p := range signers {
		signed.Signatures = append(signed.Signatures, p.sign(cycle.CheckpointStatement(f.domainOf(state.Epoch), signed.Checkpoint)))
	}
}

func (f *forger) status(status *wire.Status) {
	ahead := 1 + f.rng.Uint64N(1000)
	switch f.rng.IntN(5) {
	case 0:
		status.Height, status.Cycle, status.Attested = status.Height+ahead, status.Cycle+ahead, status.Attested+ahead
	case 1:
		status.Head = chain.DataHash([][]byte{f.unsent})
	case 2:
		for _, record := range status.Records {
			record.Sequence += ahead
		}
		for _, lane := range status.Lanes {
			lane.Sequence += ahead
		}
	case 3:
		status.Monitor, status.Trouble = true, "a lie"
		for id := range topology.NodeID(len(f.Nodes)) {
			status.Silent = append(status.Silent, uint32(id+1))
		}
	default:
		status.Epoch += ahead
	}
}
