package consensus_test

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/holdings"
	"github.com/rcanopus/rcanopus/consensus/internal/seat/seatpb"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/fabrictest"
)

// pinned checks that today's code writes the golden bytes, and returns them to be read.
func pinned(t *testing.T, name string, written []byte) []byte {
	t.Helper()
	want, err := hex.DecodeString(strings.Join(strings.Fields(golden[name]), ""))
	fabrictest.Must(t, err)
	if !bytes.Equal(written, want) {
		t.Errorf("%s is now written as %x", name, written)
	}
	return want
}

func wantRead[T any](t *testing.T, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("read %+v, want %+v", got, want)
	}
}

// The samples set every field, each to another value.
var (
	sampleLane      = cycle.Lane{Superleaf: 2, Birth: 0x0b17}
	sampleInstance  = holdings.Instance{Epoch: 1, Group: 3}
	sampleSignature = &wire.Signature{Node: 6, Value: []byte("sig")}
	sampleState     = &cycle.State{
		Epoch: 1, EpochStart: 5, Cycle: 7, Height: 4, Head: []byte("head"), LastConfig: 2,
		Cursors: cycle.Cursors{{Lane: sampleLane, Sequence: 8}}, Standings: []cycle.Standing{{Group: 3, Misses: 4, ExcludedFrom: 6, RejoinAt: 10}},
	}
	sampleCheckpoint = &wire.SignedCheckpoint{Checkpoint: sampleState.Encode(), Signatures: []*wire.Signature{sampleSignature}}
	sampleRecord     = &cycle.Value{
		Input:   &cycle.Input{Cycle: 9, Headers: []cycle.Header{sampleBlock().Header}, Rejoins: []cycle.Rejoin{{Group: 2, ExcludedFrom: 6}}},
		Reports: []cycle.Report{{Cycle: 8, Held: []topology.GroupID{1, 3}}}, LastInput: 9, LastReport: 8, Rejoin: 5, Dead: []topology.NodeID{4, 7},
	}
)

func sampleBlock() *cycle.TxBlock {
	block := cycle.NewTxBlock(cycle.Config, 3, [][]byte{[]byte("env")})
	block.Lane, block.Sequence, block.Signature = sampleLane, 9, sampleSignature
	return block
}

func TestValueAndCheckpointVersion1(t *testing.T) {
	record, err := cycle.DecodeValue(pinned(t, "record", sampleRecord.Encode()))
	fabrictest.Must(t, err)
	wantRead(t, record, sampleRecord)

	sample := &cycle.Value{
		Settlements: []cycle.Settlement{{Cycle: 8, Counted: []topology.GroupID{1, 3}}}, LastSettled: 8,
		Evidence: []*wire.Evidence{{Group: 3, Certificate: []byte("certificate")}},
	}
	decision, err := cycle.DecodeValue(pinned(t, "decision", sample.Encode()))
	fabrictest.Must(t, err)
	wantRead(t, decision.Encode(), sample.Encode())

	state, err := cycle.DecodeState(pinned(t, "checkpoint", sampleState.Encode()))
	fabrictest.Must(t, err)
	wantRead(t, state, sampleState)
}

func TestStatementsVersion1(t *testing.T) {
	wantRead(t, []cycle.Kind{cycle.Ordinary, cycle.Config, cycle.Barrier}, []cycle.Kind{0, 1, 2})
	pinned(t, "block statement", sampleBlock().Statement("demo"))
	pinned(t, "checkpoint statement", cycle.CheckpointStatement("demo", []byte("checkpoint")))
}

func TestLogEntriesAndSnapshotVersion1(t *testing.T) {
	certificate := wire.Marshal(&seatpb.Certificate{
		Sequence: 4, Previous: []byte("previous"), Value: sampleRecord.Encode(),
		Arrivals: []*seatpb.Arrival{{Superleaf: 2, Birth: 7}}, Seals: []*seatpb.Seal{{Node: 6, Signature: []byte("seal")}},
	})
	seat := holdings.SeatState{Serial: 5, State: []byte("seat")}
	submit := pinned(t, "submit entry", holdings.SubmitEntry(6, 0x1d, cycle.NewTxBlock(cycle.Ordinary, 3, [][]byte{[]byte("ab"), []byte("c")})))
	own := cycle.Lane{Superleaf: 1, Birth: 1}
	applied := holdings.New(own)
	for _, entry := range [][]byte{
		submit,
		pinned(t, "hold entry", holdings.HoldEntry(sampleBlock(), 11)),
		pinned(t, "record entry", holdings.RecordEntry(&holdings.Record{Instance: sampleInstance, Sequence: 4, Raw: certificate})),
		pinned(t, "seat entry", holdings.SeatEntry(sampleInstance, seat)),
		pinned(t, "adopt entry", holdings.AdoptEntry(sampleLane, 8)),
		pinned(t, "attested entry", holdings.AttestedEntry(sampleCheckpoint)),
	} {
		fabrictest.Must(t, applied.Apply(entry))
	}
	wantRead(t, fmt.Sprintf("%s", applied.InLine(own, 1).Envelopes), "[ab c]")
	// Pruning drops the submitted block. With one entry of each kind left, the snapshot has a fixed order.
	pruned := *sampleState
	pruned.Cursors = cycle.Cursors{{Lane: own, Sequence: 1}}
	prune := holdings.PruneEntry(&holdings.Checkpoint{Signed: &wire.SignedCheckpoint{Checkpoint: pruned.Encode()}})
	fabrictest.Must(t, applied.Apply(pinned(t, "prune entry", prune)))

	restored, err := holdings.Restore(own, pinned(t, "snapshot", bytes.Join(applied.Snapshot(), nil)))
	fabrictest.Must(t, err)
	for _, store := range []*holdings.Store{applied, restored} {
		sequence, submitted := store.Submitted(6, 0x1d)
		header := sampleBlock().Header
		wantRead(t, []uint64{store.Last, sequence, store.Newest(sampleInstance).Sequence}, []uint64{1, 1, 4})
		wantRead(t, []bool{submitted, store.Keeps(header, 11), store.Keeps(header, 12), store.Block(header).Intact()}, []bool{true, true, false, true})
		wantRead(t, store.Newest(sampleInstance).Value, sampleRecord)
		wantRead(t, store.Seat(sampleInstance), seat)
		wantRead(t, store.Pruned.State, &pruned)
		wantRead(t, store.Attested.State, sampleState)
	}
}

func TestMessagesVersion1(t *testing.T) {
	records, lanes := []*wire.RecordRef{sampleInstance.At(4)}, []*wire.Cursor{sampleLane.At(8)}
	messages := []*wire.Message{
		{Kind: &wire.Message_Raft{Raft: &wire.Raft{}}},
		{Kind: &wire.Message_Seat{Seat: sampleInstance.Ref()}},
		{Kind: &wire.Message_Status{Status: &wire.Status{
			Epoch: 1, Cycle: 2, Height: 3, Head: []byte("head"), Monitor: true, Records: records, Lanes: lanes, Silent: []uint32{5},
			Subscription: &wire.Subscription{Shares: []uint32{6}}, Safe: sampleLane.At(7), Trouble: "why", Attested: 9,
		}}},
		{Kind: &wire.Message_Record{Record: records[0]}},
		{Kind: &wire.Message_TransactionBlock{TransactionBlock: sampleBlock().SignedHeader()}},
		{Kind: &wire.Message_Fetch{Fetch: &wire.Fetch{RecordsAfter: records, LanesAfter: lanes, Headers: []*wire.Header{sampleBlock().Wire()}}}},
		{Kind: &wire.Message_Signatures{Signatures: &wire.Signatures{Cycle: 2, Again: true}}},
		{Kind: &wire.Message_BlockRequest{BlockRequest: &wire.BlockRequest{From: 3}}},
		{Kind: &wire.Message_Blocks{Blocks: &wire.Blocks{Height: 4, Checkpoint: sampleCheckpoint}}},
		{Kind: &wire.Message_Attestation{Attestation: sampleCheckpoint}},
	}
	checkMessages(t, "messages", messages...)
	errand := &wire.Errand{Id: 0x1d, ConfigSequence: 3}
	checkMessages(t, "errands", &wire.Message{Kind: &wire.Message_Forward{Forward: errand}}, &wire.Message{Kind: &wire.Message_Forwarded{Forwarded: errand}})
}

func checkMessages(t *testing.T, name string, messages ...*wire.Message) {
	var written []byte
	for _, message := range messages {
		written = wire.Frame(message, written) // each is the tail of the next
	}
	frame := pinned(t, name, written)
	for _, want := range slices.Backward(messages) {
		var message wire.Message
		var err error
		if frame, err = wire.Open(frame, &message); err != nil || !proto.Equal(&message, want) {
			t.Fatalf("read %v, want %v: %v", &message, want, err)
		}
	}
}

// Two releases that differed in R8's order, R9's keys or R10's blocks would fork a ledger.
func TestCycleMakesTheBlocksOfVersion1(t *testing.T) {
	network := generate(t, []int{1}, []int{1})
	job := cycle.Job{
		State: cycle.Initial(network.Topology, 1, []byte("genesis"), 0), Rules: cycle.Rules{Config: edited(t, network, unchanged), Topology: network.Topology},
		Outcome:   cycle.Outcome{Counted: []topology.GroupID{1, 2}, Inputs: []*cycle.Input{{Cycle: 1}, {Cycle: 1}}},
		Committed: func(chain.Key) (bool, error) { return false, nil },
	}
	blocks := map[cycle.Header]*cycle.TxBlock{}
	for i := range 8 {
		block := cycle.NewTxBlock(cycle.Ordinary, 0, [][]byte{{'a' + byte(i)}, []byte("again")})
		block.Lane, block.Sequence = cycle.Lane{Superleaf: topology.SuperleafID(i + 1), Birth: 1}, 1
		input := job.Outcome.Inputs[i/4]
		input.Headers, blocks[block.Header] = append(input.Headers, block.Header), block
	}
	ordered, _ := job.Outcome.Order(nil)
	for _, header := range ordered {
		job.Ordered = append(job.Ordered, blocks[header])
	}
	result, err := cycle.Execute(job)
	fabrictest.Must(t, err)
	block := result.Blocks[0]
	pinned(t, "order", bytes.Join(block.Data.Data, nil))
	pinned(t, "signed block", chain.SignedBytes(block.MetadataValue, []byte("signer"), block.Header))

	signer := wire.Marshal(&common.SignatureHeader{Creator: []byte("creator"), Nonce: []byte("nonce")})
	payload := wire.Marshal(&common.Payload{Header: &common.Header{SignatureHeader: signer}})
	key := chain.KeyOf(wire.Marshal(&common.Envelope{Payload: payload}))
	pinned(t, "key", key[:])
}
