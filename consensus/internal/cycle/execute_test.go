package cycle

import (
	"errors"
	"slices"
	"testing"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"pgregory.net/rapid"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/blockmeta"
	"github.com/rcanopus/rcanopus/internal/fabrictest"
	"github.com/rcanopus/rcanopus/internal/merkle"
	"github.com/rcanopus/rcanopus/internal/msptest"
)

// replica commits cycles in which every group counts, as a node does.
type replica struct {
	state *State
	rules Rules
	keys  map[chain.Key]bool
}

func newReplica() *replica {
	return &replica{testChannel().genesis(), testChannel().rules, map[chain.Key]bool{}}
}

func (r *replica) job(ordered ...*TxBlock) Job {
	cursors := slices.Clone(r.state.Cursors)
	for _, block := range ordered {
		cursors.Advance(block.Header)
	}
	return Job{
		State: r.state, Rules: r.rules, Outcome: Outcome{Counted: upTo(3)}, Ordered: ordered, Cursors: cursors,
		Committed: func(key chain.Key) (bool, error) { return r.keys[key], nil },
	}
}

// commit also checks what must hold of every cycle's blocks.
func (r *replica) commit(t rapid.TB, ordered ...*TxBlock) *Result {
	t.Helper()
	before := r.state.Encode()
	result := must(Execute(r.job(ordered...)))
	equal(t, "the state passed in", r.state.Encode(), before)
	height, head, keys := r.state.Height, r.state.Head, map[chain.Key]struct{}{}
	for i, block := range result.Blocks {
		equal(t, "number", block.Header.Number, height)
		equal(t, "previous hash", block.Header.PreviousHash, head)
		equal(t, "data hash", block.Header.DataHash, chain.DataHash(block.Data.Data))
		metadata := blockmeta.Metadata{Cycle: r.state.Cycle + 1, Root: merkle.Root(block.Data.Data)}
		if i == len(result.Blocks)-1 {
			metadata.Checkpoint = result.State.Encode()
		}
		equal(t, "signed metadata", block.MetadataValue, chain.MetadataValue(block.LastConfig, metadata.Encode()))
		height, head = height+1, chain.HeaderHash(block.Header)
		for _, envelope := range block.Data.Data {
			keys[chain.KeyOf(envelope)], r.keys[chain.KeyOf(envelope)] = struct{}{}, true
		}
	}
	equal(t, "height", result.State.Height, height)
	equal(t, "head", result.State.Head, head)
	equal(t, "keys", result.Keys, keys)
	r.state, r.rules = result.State, result.Rules
	return result
}

func wantBlocks(t rapid.TB, result *Result, want ...[][]byte) {
	t.Helper()
	equal(t, "blocks", len(result.Blocks), len(want))
	for i, block := range result.Blocks {
		if !slices.EqualFunc(block.Data.Data, want[i], slices.Equal) {
			t.Fatalf("block %d of the cycle has the wrong envelopes: %d, for %d", i, len(block.Data.Data), len(want[i]))
		}
	}
}

func TestEmptyCycleAndBarrierMakeNoBlockButMoveTheCheckpoint(t *testing.T) {
	r := newReplica()
	wantBlocks(t, r.commit(t))
	wantBlocks(t, r.commit(t, placed(Barrier, 1, 1, []byte{0})))
	equal(t, "cycle", r.state.Cycle, 2)
	equal(t, "cursors", r.state.Cursors, Cursors{{Lane{1, 1}, 1}})
}

// The second replica starts each cycle from the first one's checkpoint, as a node that caught up does.
func TestEachKeyCommitsOnceInOrderAndReplicasCutTheSameBlocks(t *testing.T) {
	var pool [][]byte
	for range 20 {
		pool = append(pool, testChannel().transaction(t, 1))
	}
	rapid.Check(t, func(t *rapid.T) {
		first, second := newReplica(), newReplica()
		seen, sequence := map[int]bool{}, uint64(0)
		for _, blocks := range rapid.SliceOfN(rapid.SliceOfN(rapid.SliceOfN(rapid.IntRange(0, len(pool)-1), 1, 5), 0, 4), 1, 4).Draw(t, "cycles") {
			var ordered []*TxBlock
			var fresh [][]byte
			offered := 0
			for _, indexes := range blocks {
				var envelopes [][]byte
				for _, index := range indexes {
					if envelopes = append(envelopes, pool[index]); !seen[index] {
						seen[index], fresh = true, append(fresh, pool[index])
					}
				}
				sequence++
				ordered, offered = append(ordered, placed(Ordinary, 1, sequence, envelopes...)), offered+len(envelopes)
			}
			second.state = must(DecodeState(first.state.Encode()))
			result := first.commit(t, ordered...)
			wantBlocks(t, result, slices.Collect(slices.Chunk(fresh, blockEnvelopes))...)
			equal(t, "duplicates", len(result.Repeats), offered-len(fresh))
			second.commit(t, ordered...)
			equal(t, "the second replica's checkpoint", second.state.Encode(), first.state.Encode())
		}
	})
}

func TestKeyIsCreatorAndNonceWhateverThePayloadOrTxID(t *testing.T) {
	c := testChannel()
	sign := func(nonce, txID, data string) []byte {
		draft := fabrictest.NewDraft(c.Client.Signer, common.HeaderType_MESSAGE, c.Channel, []byte(data))
		draft.Header.TxId = txID
		draft.Spoil = func(payload *common.Payload) {
			payload.Header.SignatureHeader = msptest.Marshal(&common.SignatureHeader{Creator: c.Client.Signer.Serialize(), Nonce: []byte(nonce)})
		}
		return msptest.Marshal(draft.Sign(t))
	}
	first, equivocation, sameTxID := sign("n1", "a", "pay Ann"), sign("n1", "b", "pay Bob"), sign("n2", "a", "pay Ann")
	result := newReplica().commit(t, placed(Ordinary, 1, 1, first), placed(Ordinary, 2, 1, equivocation, sameTxID))
	wantBlocks(t, result, [][]byte{first, sameTxID})
	equal(t, "the evidence", result.Repeats, [][]byte{equivocation})
}

func TestFailedLookupCommitsNothing(t *testing.T) {
	c, broken := testChannel(), errors.New("the index is unreadable")
	for _, block := range []*TxBlock{placed(Ordinary, 1, 1, c.transaction(t, 1)), placed(Config, 1, 1, c.update(t, limitEnvelopes(1<<19)))} {
		job := newReplica().job(block)
		job.Committed = func(chain.Key) (bool, error) { return false, broken }
		if result, err := Execute(job); result != nil || !errors.Is(err, broken) {
			t.Fatalf("kind %d: got %v, %v", block.Kind, result, err)
		}
	}
}

func TestFirstValidConfigIsTheLastBlockOfItsCycle(t *testing.T) {
	c, r := testChannel(), newReplica()
	winner, loser := c.update(t, limitEnvelopes(1<<19)), c.update(t, limitEnvelopes(1<<18))
	early, late := c.transaction(t, 1), c.transaction(t, 1)
	result := r.commit(t,
		placed(Ordinary, 1, 1, early), placed(Config, 1, 2, c.transaction(t, 1)),
		placed(Config, 2, 1, winner), placed(Config, 3, 1, loser), placed(Ordinary, 4, 1, late))
	wantBlocks(t, result, [][]byte{early, late}, [][]byte{winner})
	equal(t, "last config of each block, and of the state", []uint64{result.Blocks[0].LastConfig, result.Blocks[1].LastConfig, r.state.LastConfig}, []uint64{0, 2, 2})
	equal(t, "the new limit", r.rules.Config.BatchSize().AbsoluteMaxBytes, 1<<19)
	equal(t, "epoch and cycle", []uint64{r.state.Epoch, r.state.Cycle}, []uint64{0, 1})
	equal(t, "cursors", r.state.Cursors, Cursors{{Lane{1, 1}, 2}, {Lane{2, 1}, 1}, {Lane{3, 1}, 1}, {Lane{4, 1}, 1}})

	result = r.commit(t, placed(Config, 3, 2, loser), placed(Config, 4, 2, winner))
	wantBlocks(t, result)
	equal(t, "stale configs", result.Invalid, 2)
}

func TestConfigWithAnInvalidTopologyOrChangeMakesNoBlock(t *testing.T) {
	c := testChannel()
	renumbered := must(topology.New(c.Topology.Groups, c.Topology.Tuning))
	renumbered.Node(4).ID = 9
	for _, edit := range []fabrictest.Edit{
		func(root *common.ConfigGroup) { delete(root.Groups["Orderer"].Values, "KafkaBrokers") },
		setTopology(t, renumbered.Groups, renumbered.Tuning),
	} {
		result := newReplica().commit(t, placed(Config, 1, 1, c.update(t, edit)))
		wantBlocks(t, result)
		equal(t, "invalid", result.Invalid, 1)
	}
}

func TestEnvelopesOfAnOlderConfigAreCheckedAgain(t *testing.T) {
	c, r := testChannel(), newReplica()
	const limit = 64 << 10
	update, inTime, tooLate, small := c.update(t, limitEnvelopes(limit)), c.transaction(t, limit), c.transaction(t, limit), c.transaction(t, 1)
	wantBlocks(t, r.commit(t, placed(Config, 1, 1, update), placed(Ordinary, 2, 1, inTime)), [][]byte{inTime}, [][]byte{update})

	result := r.commit(t, placed(Ordinary, 2, 2, tooLate, small, []byte("no envelope")))
	wantBlocks(t, result, [][]byte{small})
	equal(t, "invalid", result.Invalid, 2)
	equal(t, "last config", result.Blocks[0].LastConfig, 2)
}

func TestTopologyChangeEndsTheEpochAndVoidsTheOldWindow(t *testing.T) {
	c, r := testChannel(), newReplica()
	r.commit(t)
	tuning := c.Topology.Tuning
	tuning.PipelineDepth = 2
	update := c.update(t, setTopology(t, c.Topology.Groups, tuning))
	result := r.commit(t, placed(Config, 1, 1, update))
	wantBlocks(t, result, [][]byte{update})
	equal(t, "the block's cycle", result.Cycle, 2)
	equal(t, "epoch, its start and the last void cycle", []uint64{r.state.Epoch, r.state.EpochStart, r.state.Cycle}, []uint64{1, 6, 5})
	equal(t, "standings", r.state.Standings, c.genesis().Standings)
	equal(t, "cursors", r.state.Cursors, Cursors{{Lane{1, 1}, 1}})
	equal(t, "depth", r.rules.Topology.Tuning.PipelineDepth, 2)
	equal(t, "the next cycle", r.commit(t).Cycle, 6)
}
