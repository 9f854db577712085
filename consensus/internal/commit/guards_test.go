package commit

import (
	"bytes"
	"errors"
	"testing"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/holdings"
	"github.com/rcanopus/rcanopus/consensus/internal/local/localtest"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/fabrictest"
)

// member is node 1 of a source's channel, on the source's ledger.
type member struct {
	*Committer
	node *localtest.Node
	from *source
}

func newMember(t *testing.T) member {
	s := newSource(t)
	node := localtest.Channel{Network: s.Network, Rules: s.rules}.Node(t, 1, 0)
	return member{New(node.View, s.ledger), node, s}
}

// work does all that Run would, and returns what would end it.
func (m member) work() error {
	for task := m.nextTask(); task != nil; task = m.nextTask() {
		if err := task(); err != nil {
			return err
		}
	}
	return nil
}

func (m member) wantHeight(when string, height uint64) {
	m.from.tb.Helper()
	if err := m.work(); err != nil || m.ledger.Height() != height {
		m.from.tb.Fatalf("%s the ledger has %d blocks; want %d (%v)", when, m.ledger.Height(), height, err)
	}
}

func offering(number uint64, envelopes string) *cycle.TxBlock {
	block := cycle.NewTxBlock(cycle.Ordinary, 0, bytes.Fields([]byte(envelopes)))
	block.Lane, block.Sequence = cycle.Lane{Superleaf: 2, Birth: 1}, number
	return block
}

func (m member) report(number uint64) {
	m.node.Certify(1, localtest.Report(number, 1, 2))
	m.node.Certify(2, localtest.Report(number, 1, 2))
}

// execute gives the member all of a cycle with the given envelopes.
func (m member) execute(number uint64, envelopes string) *executed {
	block := offering(number, envelopes)
	m.node.Apply(holdings.HoldEntry(block, 0))
	m.node.Certify(1, localtest.Input(number, block.Header))
	m.node.Certify(2, localtest.Input(number))
	m.report(number)
	fabrictest.Must(m.from.tb, m.work())
	return m.pendingCycle(number)
}

func (m member) signaturesOf(signer topology.NodeID, done *executed) (signatures [][]byte) {
	for _, statement := range done.statements(m.Domain, m.Members.Node(signer)) {
		signatures = append(signatures, m.from.sign(signer, statement))
	}
	return signatures
}

func (m member) offer(from topology.NodeID, done *executed, signatures [][]byte) {
	m.HandleSignatures(m.Members.Node(from), &wire.Signatures{Cycle: done.Cycle}, wire.Join(signatures))
}

// pull has a node answer a request.
func (m member) pull(from topology.NodeID, head *wire.Blocks, blocks ...*common.Block) error {
	m.request(m.Members.Node(from), m.ledger.Height())
	m.HandleBlocks(m.Members.Node(from), head, joined(blocks...))
	return m.work()
}

var stray = []byte("stray")

// stray returns a well-signed block that is not the source's.
func (s *source) stray(number uint64, previous, envelope []byte) *common.Block {
	state := *s.states[0]
	state.Height, state.Head = number, previous
	result, err := cycle.Execute(cycle.Job{
		State: &state, Rules: s.rules, Ordered: []*cycle.TxBlock{cycle.NewTxBlock(cycle.Ordinary, 0, [][]byte{envelope})},
		Committed: func(chain.Key) (bool, error) { return false, nil },
	})
	fabrictest.Must(s.tb, err)
	other := *s
	other.blocks = result.Blocks
	return other.block(1, 6, 7)
}

func TestCycleIsExecutedOnlyWithItsOutcomeInputsAndBlocks(t *testing.T) {
	block := offering(1, "ab")
	parts := []func(member){
		func(m member) { m.report(1) },
		func(m member) { m.node.Certify(1, localtest.Input(1, block.Header)) },
		func(m member) { m.node.Apply(holdings.HoldEntry(block, 0)) },
	}
	for last := range parts {
		m := newMember(t)
		m.node.Certify(2, localtest.Input(1))
		for i := range parts {
			parts[(last+1+i)%len(parts)](m)
			if executes := m.execution() != nil; executes != (i == len(parts)-1) {
				t.Errorf("with %d parts, of which %d comes last, it executes: %t", i+1, last, executes)
			}
		}
	}
}

func TestNoCycleIsExecutedBehindTheEndOfAnEpoch(t *testing.T) {
	m := newMember(t)
	done := m.execute(1, "ab")
	ended := *done.State
	ended.Epoch++
	done.State = &ended
	if m.execute(2, "cd") != nil {
		t.Error("it executed a void cycle")
	}
}

func TestDuplicateIsDroppedWhetherItsFirstCopyIsStoredOrPending(t *testing.T) {
	m := newMember(t)
	first := m.execute(1, "ab")
	m.offer(3, first, m.signaturesOf(3, first))
	m.wantHeight("with cycle 1 signed", 2)
	m.execute(2, "cd")
	if got := m.execute(3, "ab cd ef").Blocks[0].Data.Data; len(got) != 1 || string(got[0]) != "ef" {
		t.Errorf("cycle 3 commits %q", got)
	}
}

func TestCycleWhoseFirstBlockWasPulledIsCutAsEverywhere(t *testing.T) {
	m := newMember(t)
	fabrictest.Must(t, m.pull(6, nil, m.from.block(1, 6, 7)))
	done := m.execute(1, "ab cd ef")
	m.offer(3, done, m.signaturesOf(3, done))
	m.wantHeight("with the cycle signed", 3)
}

func TestBlocksAreStoredOnlyWithGoodSignaturesOfMoreThanFSuperleavesOfTheGroup(t *testing.T) {
	m := newMember(t)
	first, second := m.execute(1, "ab cd ef"), m.execute(2, "gh")
	m.wantHeight("with its own signatures", 1)
	for _, id := range []topology.NodeID{2, 6} {
		m.offer(id, first, m.signaturesOf(id, first))
		m.wantHeight("with those of a sibling, or of another group,", 1)
	}
	good := m.signaturesOf(3, first)
	m.offer(3, first, [][]byte{good[0], good[0]})
	m.wantHeight("with a bad second signature", 1)
	m.offer(4, first, m.signaturesOf(4, first)[:1])
	m.wantHeight("with a missing second signature", 1)
	m.offer(5, second, m.signaturesOf(5, second))
	m.wantHeight("with the next cycle's signatures", 1)
	m.offer(5, first, m.signaturesOf(5, first))
	m.wantHeight("with good signatures", 4)
}

func TestSuperleafEndorsesACycleOnce(t *testing.T) {
	channel := localtest.NewChannel(t, []int{1, 1, 1, 1, 1, 1, 1})
	m := member{Committer: &Committer{View: channel.Node(t, 1, 0).View, signing: newSigning()}, from: &source{Network: channel.Network, tb: t}}
	done := &executed{Result: &cycle.Result{Cycle: 1}, checkpoint: []byte("checkpoint")}
	fabrictest.Must(t, m.sign(done))
	m.pending = []*executed{done}
	for range 2 {
		m.offer(3, done, m.signaturesOf(3, done))
		fabrictest.Must(t, m.verification()())
	}
	if len(done.endorsements) != 2 {
		t.Errorf("two superleaves made %d endorsements", len(done.endorsements))
	}
}

func TestPulledBlocksMustContinueTheLedgerAndWhatIsPending(t *testing.T) {
	m := newMember(t)
	s := m.from
	m.HandleBlocks(m.Members.Node(6), nil, joined(s.block(1, 6, 7)))
	m.wantHeight("after an answer to no question", 1)
	fabrictest.Must(t, m.pull(6, nil, s.block(2, 6, 7)))
	m.wantHeight("after a gap", 1)
	fabrictest.Must(t, m.pull(6, nil, s.stray(1, make([]byte, 32), stray)))
	m.wantHeight("after a block of another chain", 1)
	m.execute(1, "ab cd ef")
	fabrictest.Must(t, m.pull(6, nil, s.stray(1, s.states[0].Head, stray)))
	m.wantHeight("after a block that it has cut otherwise", 1)
	fabrictest.Must(t, m.pull(6, nil, s.block(1, 6, 7), s.block(2, 6, 7)))
	m.wantHeight("after good blocks", 3)
}

func TestAnswerEndsAtABlockThatDoesNotFollow(t *testing.T) {
	m := newMember(t)
	one := m.from.block(1, 6, 7)
	for name, next := range map[string]*common.Block{
		"hash": m.from.stray(2, make([]byte, 32), stray), "number": m.from.stray(3, chain.HeaderHash(one.Header), stray),
	} {
		if read, err := m.readBatch(m.Members.Node(6), nil, joined(one, next)); err == nil || len(read.blocks) != 1 {
			t.Errorf("after a wrong %s it has read %s: %v", name, read.summary(), err)
		}
	}
}

func TestPulledBlockMustMatchItsDataHash(t *testing.T) {
	m := newMember(t)
	m.from.blocks[0].Header.DataHash[0]++
	if read, err := m.readBatch(m.Members.Node(6), nil, joined(m.from.block(1, 6, 7))); err == nil {
		t.Errorf("it has read %s", read.summary())
	}
}

// The config may have removed the signers of what follows it.
func TestAnswerEndsAtAConfigBlock(t *testing.T) {
	m := newMember(t)
	config := m.from.stray(1, m.from.states[0].Head, m.from.Genesis.Data.Data[0])
	read, err := m.readBatch(m.Members.Node(6), nil, joined(config, m.from.stray(2, chain.HeaderHash(config.Header), stray)))
	if err != nil || len(read.blocks) != 1 || !read.full {
		t.Errorf("it has read %s, and asks for more: %t (%v)", read.summary(), read.full, err)
	}
}

func TestCheckpointIsTakenOnlyIfTheLedgerEndsInItsHead(t *testing.T) {
	m := newMember(t)
	s := m.from
	want := func(when string, number uint64) {
		t.Helper()
		if err := m.work(); err != nil || m.Durable.Cycle != number {
			t.Fatalf("%s it is at cycle %d: %v", when, m.Durable.Cycle, err)
		}
	}
	last := s.checkpoint(3, m.Domain, 6, 7)
	fabrictest.Must(t, m.pull(6, last))
	want("with a checkpoint beyond its blocks", 0)
	m.node.Apply(holdings.PruneEntry(&holdings.Checkpoint{Signed: last.Checkpoint}))
	want("with such a checkpoint in its log", 0)
	s.states[1].Height, s.states[1].Head = 1, make([]byte, 32)
	fabrictest.Must(t, m.pull(6, s.checkpoint(1, m.Domain, 6, 7)))
	want("with a checkpoint of another chain", 0)
	fabrictest.Must(t, m.pull(6, nil, s.block(1, 6, 7), s.block(2, 6, 7), s.block(3, 6, 7)))
	want("with the blocks", 3)
	if err := m.advance(unsigned(s.states[2]), m.Config); err != nil || m.Durable.Cycle != 3 {
		t.Fatalf("it went back to cycle %d: %v", m.Durable.Cycle, err)
	}
	if err := m.advance(unsigned(&cycle.State{Epoch: 1, Cycle: 4}), m.Config); !errors.Is(err, ErrNewEpoch) {
		t.Errorf("a checkpoint of the next epoch gave %v", err)
	}
}

func TestNodeHaltsOnlyWhenMoreThanFSuperleavesOfOneGroupContradictIt(t *testing.T) {
	m := newMember(t)
	fabrictest.Must(t, m.pull(6, nil, m.from.block(1, 6, 7)))
	other := m.from.stray(1, m.from.states[0].Head, stray)
	for _, witness := range []topology.NodeID{6, 6, 3} {
		fabrictest.Must(t, m.pull(witness, nil, other))
	}
	var fork *ForkError
	if err := m.pull(7, nil, other); !errors.As(err, &fork) || fork.Block != 1 {
		t.Errorf("the second witness of a group gave %v", err)
	}
}

func TestOneStrayLedgerHaltsNoNodeEvenWhereFIsZero(t *testing.T) {
	c := &Committer{View: localtest.NewChannel(t, []int{3}).Node(t, 1, 0).View, audit: newAudit()}
	c.catchUp = newCatchUp(c.Members)
	fork := &ForkError{Block: 1}
	if first, second := c.witness(c.Members.Node(2), fork), c.witness(c.Members.Node(3), fork); first != nil || second == nil {
		t.Errorf("the first witness gave %v, and the second %v", first, second)
	}
}

func TestOwnBlocksThatContradictTheLedgerHaltTheNode(t *testing.T) {
	m := newMember(t)
	fabrictest.Must(t, m.pull(6, nil, m.from.block(1, 6, 7)))
	done := m.execute(1, "xy")
	m.offer(3, done, m.signaturesOf(3, done))
	if fork := new(ForkError); !errors.As(m.work(), &fork) {
		t.Error("it went on")
	}
}

func TestLogForgetsACycleOnlyOnceMostOfItsNodesHaveTheBlocks(t *testing.T) {
	m := newMember(t)
	fabrictest.Must(t, m.pull(6, nil, m.from.block(1, 6, 7), m.from.block(2, 6, 7)))
	m.node.Pass(retainBeats * m.Beat)
	for _, height := range []uint64{2, 3} {
		m.HearStatus(m.Members.Node(2), &wire.Status{Height: height})
		if m.prune(); (m.Store.Pruned != nil) != (height == 3) {
			t.Errorf("with its sibling at height %d it has pruned up to %v", height, m.Store.Pruned)
		}
	}
}

// The channel has eight superleaves, of which six make a global quorum.
func TestGlobalCertificateNeedsTwoThirdsOfAllSuperleaves(t *testing.T) {
	m := newMember(t)
	hear := func(what string, from topology.NodeID, signed *wire.Blocks, attested uint64) {
		t.Helper()
		if m.HandleAttestation(m.Members.Node(from), signed.Checkpoint); m.Attested() != attested {
			t.Fatalf("after %s it has attested %d", what, m.Attested())
		}
	}
	of := func(number int, signers ...topology.NodeID) *wire.Blocks {
		return m.from.checkpoint(number, m.Domain, signers...)
	}
	m.attest()
	for _, id := range []topology.NodeID{3, 4, 5, 6} {
		hear("one of the first five signatures", id, of(0, id), 0)
	}
	hear("a second signature of one superleaf", 3, of(0, 3), 0)
	hear("such a signature through another", 7, of(0, 3), 0)
	hear("a signature on another checkpoint", 7, of(1, 7), 0)
	hear("a signature for another channel", 7, m.from.checkpoint(0, "other", 7), 0)
	hear("the sixth signature", 7, of(0, 7), 1)
	hear("a certificate of five superleaves", 7, of(1, 1, 2, 3, 4, 5, 6), 1)
	hear("a certificate of six", 7, of(1, 1, 3, 4, 5, 6, 7), 2)
}
