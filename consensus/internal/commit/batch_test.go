package commit

import (
	"bytes"
	"crypto"
	"fmt"
	"slices"
	"testing"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/local"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/blockmeta"
	"github.com/rcanopus/rcanopus/internal/fabrictest"
	"github.com/rcanopus/rcanopus/internal/ledger"
	"github.com/rcanopus/rcanopus/internal/merkle"
	"github.com/rcanopus/rcanopus/internal/msptest"
	"github.com/rcanopus/rcanopus/internal/netgen"
	"github.com/rcanopus/rcanopus/internal/vfs/memfs"
	"github.com/rcanopus/rcanopus/msp"
)

// source has two groups of four superleaves: nodes 1 to 5, of which 1 and 2 are
// siblings, and nodes 6 to 9. Its first cycle cut blocks 1 and 2, and its second block 3.
type source struct {
	*netgen.Network
	tb     testing.TB
	rules  cycle.Rules
	ledger *ledger.Ledger
	blocks []cycle.Block
	// states follow cycles 0 to 3. The last made no block.
	states []*cycle.State
}

func newSource(tb testing.TB) *source {
	network, err := netgen.Generate(netgen.Spec{
		Shape:     [][]int{{2, 1, 1, 1}, {1, 1, 1, 1}},
		BatchSize: channelconfig.BatchSize{MaxMessageCount: 2, PreferredMaxBytes: 1 << 20, AbsoluteMaxBytes: 1 << 20},
	})
	fabrictest.Must(tb, err)
	s := &source{Network: network, tb: tb}
	s.ledger, err = ledger.Create(memfs.New(), "/ledger", network.Genesis, ledger.Options{})
	fabrictest.Must(tb, err)
	tb.Cleanup(func() { fabrictest.Must(tb, s.ledger.Close()) })
	s.rules = cycle.Rules{Config: s.ledger.Config(), Topology: network.Topology}
	s.states = []*cycle.State{cycle.Initial(network.Topology, 1, chain.HeaderHash(network.Genesis.Header), 0)}
	for i, envelopes := range []string{"ab cd ef", "gh ij", ""} {
		result, err := cycle.Execute(cycle.Job{
			State: s.states[i], Rules: s.rules, Outcome: cycle.Outcome{Counted: []topology.GroupID{1, 2}},
			Ordered:   []*cycle.TxBlock{cycle.NewTxBlock(cycle.Ordinary, 0, bytes.Fields([]byte(envelopes)))},
			Committed: func(chain.Key) (bool, error) { return false, nil },
		})
		fabrictest.Must(tb, err)
		s.blocks, s.states = append(s.blocks, result.Blocks...), append(s.states, result.State)
	}
	return s
}

func (s *source) committer(identity local.Identity) *Committer {
	return New(local.NewView(nil, s.rules, s.states[0], s.Topology.Node(1), identity, nil), s.ledger)
}

func (s *source) sign(node topology.NodeID, statement []byte) []byte {
	signature, err := s.Nodes[node-1].Signer.Sign(statement)
	fabrictest.Must(s.tb, err)
	return signature
}

func (s *source) block(number int, signers ...topology.NodeID) *common.Block {
	cut := s.blocks[number-1]
	block := proto.CloneOf(cut.Block)
	var signatures []*common.MetadataSignature
	for _, id := range signers {
		node := s.Topology.Node(id)
		statement := chain.SignedBytes(cut.MetadataValue, chain.SignatureHeader(node.Identity), block.Header)
		signatures = append(signatures, blockSignature(node, s.sign(id, statement)))
	}
	chain.SetMetadata(block, cut.LastConfig, cut.MetadataValue, signatures)
	return block
}

func (s *source) checkpoint(number int, channelID string, signers ...topology.NodeID) *wire.Blocks {
	signed := &wire.SignedCheckpoint{Checkpoint: s.states[number].Encode()}
	for _, id := range signers {
		signed.Signatures = append(signed.Signatures, &wire.Signature{Node: uint32(id), Value: s.sign(id, cycle.CheckpointStatement(channelID, signed.Checkpoint))})
	}
	return &wire.Blocks{Height: 4, Checkpoint: signed}
}

func joined(blocks ...*common.Block) (parts []byte) {
	for _, block := range blocks {
		parts = wire.AppendPart(parts, wire.Marshal(block))
	}
	return parts
}

func (b *batch) summary() string {
	if b.checkpoint == nil {
		return fmt.Sprintf("%d blocks", len(b.blocks))
	}
	return fmt.Sprintf("%d blocks, cycle %d", len(b.blocks), b.checkpoint.State.Cycle)
}

func TestAnswerIsReadUpToItsFirstFault(t *testing.T) {
	s := newSource(t)
	c := s.committer(local.Identity{Verify: msp.Verify})
	one, two, three := s.block(1, 1, 3), s.block(2, 6, 9), s.block(3, 7, 2, 5)
	holding := func(envelopes string) *common.Block {
		block := proto.CloneOf(three)
		block.Data.Data = bytes.Fields([]byte(envelopes))
		return block
	}
	for name, test := range map[string]struct {
		head        *wire.Blocks
		tail        []byte
		want, fault string
	}{
		"whole":                        {nil, joined(one, two, three), "3 blocks, cycle 2", ""},
		"ends within a cycle":          {nil, joined(one), "1 blocks", ""},
		"with a later checkpoint":      {s.checkpoint(3, s.Channel, 6, 7), joined(three), "1 blocks, cycle 3", ""},
		"only a checkpoint":            {s.checkpoint(3, s.Channel, 6, 7), nil, "0 blocks, cycle 3", ""},
		"checkpoint beyond the blocks": {s.checkpoint(3, s.Channel, 6, 7), joined(two), "1 blocks, cycle 1", ""},
		"checkpoint of one superleaf":  {s.checkpoint(3, s.Channel, 1, 2), joined(three), "1 blocks, cycle 2", "checkpoint lacks"},
		"another channel's checkpoint": {s.checkpoint(3, "other", 6, 7), nil, "0 blocks", "checkpoint lacks"},
		"signed twice by one node":     {nil, joined(one, s.block(2, 3, 3)), "1 blocks", "block 2 lacks"},
		"signed by siblings":           {nil, joined(one, s.block(2, 1, 2)), "1 blocks", "block 2 lacks"},
		"signed once in each group":    {nil, joined(one, s.block(2, 1, 6)), "1 blocks", "block 2 lacks"},
		"an envelope changed":          {nil, joined(two, holding("gh xx")), "1 blocks, cycle 1", "Merkle root"},
		"envelopes cut elsewhere":      {nil, joined(two, holding("g hij")), "1 blocks, cycle 1", "Merkle root"},
		"a gap":                        {nil, joined(one, three), "1 blocks", "does not follow"},
		"a genesis block":              {nil, joined(s.Genesis), "0 blocks", "block 0 lacks"},
		"truncated":                    {nil, joined(one)[:50], "0 blocks", "past the end"},
		"too many blocks":              {nil, make([]byte, maxBatchBlocks+1), "0 blocks", "more than 256"},
	} {
		t.Run(name, func(t *testing.T) {
			read, err := c.readBatch(s.Topology.Node(6), test.head, test.tail)
			if test.fault != "" {
				msptest.WantError(t, err, test.fault)
			} else if err != nil {
				t.Fatal(err)
			}
			if read.summary() != test.want {
				t.Fatalf("read %s, want %s", read.summary(), test.want)
			}
			for _, block := range read.blocks {
				fabrictest.Must(t, s.rules.Config.VerifyBlockSignatures(block))
			}
		})
	}
}

func TestWhatSignaturesDoNotCoverIsNotKept(t *testing.T) {
	s := newSource(t)
	honest := s.block(1, 1, 3)
	padded := proto.CloneOf(honest)
	padded.Metadata.Metadata[common.BlockMetadataIndex_TRANSACTIONS_FILTER] = make([]byte, maxBatchBytes)
	padded.Data.ProtoReflect().SetUnknown([]byte{0xf8, 0x07, 1})
	read, err := s.committer(local.Identity{Verify: msp.Verify}).readBatch(s.Topology.Node(6), nil, joined(padded))
	if err != nil || !proto.Equal(read.blocks[0], honest) || read.full {
		t.Fatalf("the padded block was not made honest again: full %t, %v", read.full, err)
	}
}

func TestRestoreFindsTheLastWholeCycle(t *testing.T) {
	s := newSource(t)
	for height, number := range []int{0, 0, 1, 2} {
		if height > 0 {
			fabrictest.Must(t, s.ledger.Append(s.block(height, 1, 3)))
		}
		if state, err := Restore(s.ledger, s.rules); err != nil || !bytes.Equal(state.Encode(), s.states[number].Encode()) {
			t.Fatalf("after block %d: got %+v, %v; want cycle %d", height, state, err, number)
		}
	}
}

// Each fuzzing process makes keys of its own. So signers are named by one byte here, and any
// signature passes, which also lets mutations reach the checks behind the signatures.
func FuzzReadBatch(f *testing.F) {
	s := newSource(f)
	c := s.committer(local.Identity{Verify: func(_ crypto.PublicKey, _, _ []byte) error { return nil }})
	var blocks []*common.Block
	for _, cut := range s.blocks {
		block := proto.CloneOf(cut.Block)
		chain.SetMetadata(block, 0, cut.MetadataValue, []*common.MetadataSignature{{SignatureHeader: []byte{1}}, {SignatureHeader: []byte{3}}})
		blocks = append(blocks, block)
	}
	for _, node := range s.Topology.Nodes() {
		c.signers[string([]byte{byte(node.ID)})] = node
	}
	f.Add(wire.Frame(&wire.Blocks{Height: 4}, joined(blocks...)))
	f.Add(wire.Frame(s.checkpoint(3, s.Channel, 6, 7), joined(blocks[2])))
	f.Add(wire.Frame(s.checkpoint(3, s.Channel, 6, 7), nil))
	f.Fuzz(func(t *testing.T, frame []byte) {
		var head wire.Blocks
		tail, err := wire.Open(frame, &head)
		if err != nil {
			return
		}
		read, _ := c.readBatch(s.Topology.Node(6), &head, tail)
		for i, block := range read.blocks {
			fabrictest.Must(t, chain.CheckBlock(block))
			if metadata, err := blockmeta.Read(block); err != nil || metadata.Root != merkle.Root(block.Data.Data) {
				t.Fatalf("a block does not match its root: %v", err)
			}
			if i > 0 && !slices.Equal(block.Header.PreviousHash, chain.HeaderHash(read.blocks[i-1].Header)) {
				t.Fatal("the blocks are no chain")
			}
		}
	})
}
