package client

import (
	"bytes"
	"os"
	"slices"
	"testing"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/client/clientpb"
	"github.com/rcanopus/rcanopus/internal/chaintest"
	"github.com/rcanopus/rcanopus/internal/fabrictest"
	"github.com/rcanopus/rcanopus/internal/merkle"
	"github.com/rcanopus/rcanopus/internal/msptest"
	"github.com/rcanopus/rcanopus/internal/netgen"
	"github.com/rcanopus/rcanopus/internal/proof"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func trusting(c *chaintest.Chain, number int) *Verifier { return must(NewVerifier(c.Encoded(number))) }

func prove(block *common.Block, index int, configBlocks ...[]byte) *clientpb.CommitProof {
	made := proto.CloneOf(must(proof.NewSource(block)).Prove(index))
	made.ConfigBlocks = configBlocks
	return made
}

// wantVerdict takes the reason for which a proof must fail, or "" if it must hold.
func wantVerdict(t *testing.T, v *Verifier, offered *clientpb.CommitProof, reason string) {
	t.Helper()
	_, err := v.VerifyProof(msptest.Marshal(offered))
	msptest.WantError(t, err, reason)
}

func TestEachEnvelopeOfABlockIsProved(t *testing.T) {
	c := chaintest.New(t, "2x4x1")
	v := trusting(c, 0)
	for _, group := range c.Topology.Groups {
		c.Signers = c.Vouchers(group)
		block := c.Add(c.Transactions(5)...)
		for i, envelope := range block.Data.Data {
			encoded := msptest.Marshal(prove(block, i))
			commit := must(v.VerifyProof(encoded))
			id, _ := chain.TxIDOf(envelope)
			if commit.TxID != id.String() || !bytes.Equal(msptest.Marshal(commit.Envelope), envelope) || !bytes.Equal(commit.Data, []byte{byte(i)}) ||
				commit.BlockNumber != block.Header.Number || commit.Cycle != 10*block.Header.Number ||
				!bytes.Equal(commit.BlockHash, chain.HeaderHash(block.Header)) || !bytes.Equal(commit.Proof(), encoded) {
				t.Fatalf("envelope %d of block %d is proved as %+v", i, block.Header.Number, commit)
			}
		}
	}
}

func flipLast(field []byte) { field[len(field)-1] ^= 1 }

func TestAlteringAnyFieldFailsWithTheReason(t *testing.T) {
	const (
		unsigned = "does not meet policy /Channel/Orderer/BlockValidation"
		unrooted = "do not lead to the root of block 2"
	)
	type p = *clientpb.CommitProof
	c := chaintest.New(t, "1x4x1")
	c.Reconfigure(fabrictest.SetBatchTimeout("2s"))
	c.Signers = c.Nodes[:3] // One more than the policy needs.
	block := c.Add(c.Transactions(5)...)
	inConfigBlock := func(change func(*common.Block)) func(p) {
		return func(p p) {
			changed := proto.CloneOf(c.Blocks[1])
			change(changed)
			p.ConfigBlocks[0] = msptest.Marshal(changed)
		}
	}
	tried := map[protoreflect.Name]bool{}
	for _, test := range []struct {
		field  protoreflect.Name
		change func(p)
		reason string
	}{
		{"", func(p) {}, ""},
		{"", func(p p) { p.ProtoReflect().SetUnknown([]byte{15 << 3, 1}) }, "fields that its version does not know"},
		{"version", func(p p) { p.Version = 2 }, "has version 2 and this program reads version 1"},
		{"envelope", func(p p) { flipLast(p.Envelope) }, unrooted},
		{"envelope", func(p p) { p.Envelope = block.Data.Data[3] }, unrooted},
		{"envelope", func(p p) { p.Envelope = nil }, "not a marshalled Envelope"},
		{"branch", func(p p) { p.Branch = p.Branch[1:] }, unrooted},
		{"branch", func(p p) { p.Branch = slices.Repeat(p.Branch, 11) }, "33 steps and may have 32"},
		{"sibling", func(p p) { flipLast(p.Branch[1].Sibling) }, unrooted},
		{"sibling", func(p p) { p.Branch[1].Sibling = nil }, "step 1 of its Merkle branch has a hash of 0 bytes"},
		{"left", func(p p) { p.Branch[0].Left = true }, unrooted},
		{"block_number", func(p p) { p.BlockNumber++ }, unsigned},
		{"block_number", func(p p) { p.BlockNumber = 0 }, "names the later block 1 as its last config block"},
		{"previous_hash", func(p p) { flipLast(p.PreviousHash) }, unsigned},
		{"data_hash", func(p p) { flipLast(p.DataHash) }, unsigned},
		{"metadata_value", func(p p) { flipLast(p.MetadataValue) }, unrooted},
		{"metadata_value", func(p p) { p.MetadataValue[len(p.MetadataValue)-33]++ }, unsigned}, // the cycle
		{"metadata_value", func(p p) { p.MetadataValue = chain.MetadataValue(1, nil) }, "not cut by RCanopus"},
		{"signatures", func(p p) { p.Signatures = nil }, "nobody signed"},
		{"signature", func(p p) { flipLast(p.Signatures[2].Signature) }, "signature 2: the signature does not match"},
		{"signature_header", func(p p) { p.Signatures[2].SignatureHeader = chain.SignatureHeader(c.Nodes[3].Signer.Serialize()) }, "signature 2: the signature does not match"},
		{"config_blocks", func(p p) { p.ConfigBlocks = nil }, "it names config block 1, and the newest that is known is 0"},
		{"config_blocks", func(p p) { p.ConfigBlocks[0] = msptest.Marshal(block) }, "block 2 is not a config block"},
		{"config_blocks", inConfigBlock(func(b *common.Block) { flipLast(b.Data.Data[0]) }), "do not match the data hash"},
		{"config_blocks", inConfigBlock(func(b *common.Block) { flipLast(b.Header.PreviousHash) }), "config block 1 does not follow from config block 0"},
	} {
		tried[test.field] = true
		offered := prove(block, 2, c.Encoded(1))
		test.change(offered)
		wantVerdict(t, trusting(c, 0), offered, test.reason)
	}
	for _, message := range []proto.Message{&clientpb.CommitProof{}, &clientpb.MerkleStep{}, &clientpb.BlockSignature{}} {
		for fields, i := message.ProtoReflect().Descriptor().Fields(), 0; i < fields.Len(); i++ {
			if !tried[fields.Get(i).Name()] {
				t.Errorf("no case alters %s", fields.Get(i).FullName())
			}
		}
	}
}

func TestNoByteOfAProofCanChange(t *testing.T) {
	c := chaintest.New(t, "1x1x1")
	v, encoded := trusting(c, 0), msptest.Marshal(prove(c.Add(c.Transactions(3)...), 1))
	must(v.VerifyProof(encoded))
	for i := range encoded {
		changed := bytes.Clone(encoded)
		changed[i] ^= 1
		if _, err := v.VerifyProof(changed); err == nil {
			t.Errorf("byte %d of %d does not matter", i, len(encoded))
		}
		if _, err := v.VerifyProof(encoded[:i]); err == nil {
			t.Errorf("%d of the %d bytes are enough", i, len(encoded))
		}
	}
}

func TestProofOfAnotherChannelOrNetworkFails(t *testing.T) {
	c := chaintest.New(t, "1x4x1")
	// The same orderers sign both channels, so the signatures alone would pass.
	sibling := chaintest.Of(t, c.Network, "other")
	offered := prove(sibling.Add(sibling.Transactions(2)...), 0)
	wantVerdict(t, trusting(sibling, 0), offered, "")
	wantVerdict(t, trusting(c, 0), offered, `the envelope is of channel "other", and the trusted config block of channel "demo"`)
	msptest.WantError(t, trusting(c, 0).Follow(msptest.Marshal(sibling.Reconfigure(fabrictest.SetBatchTimeout("2s")))), `names channel "other"`)

	stranger := chaintest.New(t, "1x4x1")
	wantVerdict(t, trusting(c, 0), prove(stranger.Add(stranger.Transactions(2)...), 0), "does not meet policy")
}

func TestTooFewSignersFail(t *testing.T) {
	c := chaintest.New(t, "2x4x3")
	for name, signers := range map[string][]*netgen.Identity{
		"one node":                   c.Nodes[:1],
		"one node twice":             {c.Nodes[0], c.Nodes[0]},
		"a whole superleaf":          c.Nodes[:3],
		"one superleaf of any group": {c.Nodes[0], c.Nodes[12]},
		"a node and an admin":        {c.Nodes[0], c.OrdererAdmins[1]},
	} {
		t.Run(name, func(t *testing.T) {
			c.Signers = signers
			wantVerdict(t, trusting(c, 0), prove(c.Cut(c.Transactions(1)...), 0), "collect th")
		})
	}
}

// A group certifies its input before anyone knows whether it counts, so neither
// that certificate nor a branch into the input shows a commit.
func TestLeftOutInputProvesNothing(t *testing.T) {
	c := chaintest.New(t, "3x4x1")
	v, leftOut := trusting(c, 0), c.Transactions(3)
	asIfCounted := prove(c.Cut(leftOut...), 1)
	committed := prove(c.Add(c.Transactions(3)...), 1)

	grafted := proto.CloneOf(committed)
	grafted.Envelope, grafted.Branch = asIfCounted.Envelope, asIfCounted.Branch
	wantVerdict(t, v, grafted, "do not lead to the root of block 1")
	grafted.MetadataValue = asIfCounted.MetadataValue
	wantVerdict(t, v, grafted, "the signature does not match")

	root := merkle.Root(leftOut)
	asIfCounted.Signatures = nil
	for _, node := range c.Nodes[:4] {
		asIfCounted.Signatures = append(asIfCounted.Signatures, &clientpb.BlockSignature{
			SignatureHeader: chain.SignatureHeader(node.Signer.Serialize()), Signature: c.Sign(node, statement("transaction-block", c.Channel, root[:])),
		})
	}
	wantVerdict(t, v, asIfCounted, "the signature does not match")
}

func TestBadSignatureInAStoredBlockStaysOutOfItsProofs(t *testing.T) {
	c := chaintest.New(t, "1x4x1")
	c.Signers = c.Nodes[:3]
	block := c.Add(c.Transactions(1)...)
	flipLast(block.Metadata.Metadata[common.BlockMetadataIndex_SIGNATURES])
	wantVerdict(t, trusting(c, 0), prove(block, 0), "")
}

func TestConfigChangesAreFollowedAndLeaversDistrusted(t *testing.T) {
	c := chaintest.New(t, "2x4x1")
	leavers := c.Signers
	early := prove(c.Add(c.Transactions(1)...), 0)
	c.Reconfigure(fabrictest.SetBatchTimeout("2s"))
	removal := c.RemoveFirstGroup()
	late := prove(c.Add(c.Transactions(1)...), 0, c.Encoded(2), c.Encoded(3))

	v := trusting(c, 0)
	_, err := v.VerifyProof(msptest.Marshal(prove(c.Blocks[4], 0)))
	wantKind(t, err, ErrUnknownConfig, "supply the config blocks")
	wantVerdict(t, v, prove(c.Blocks[4], 0, c.Encoded(3)), "has sequence 2, but the next is 1")
	wantVerdict(t, v, late, "")
	wantVerdict(t, v, early, "")
	wantVerdict(t, v, prove(removal, 0), "")
	// The proof that is kept leads from the trusted block, though the one that came did not.
	if kept := must(v.VerifyProof(msptest.Marshal(prove(c.Blocks[4], 0)))).Proof(); !bytes.Equal(kept, msptest.Marshal(late)) {
		t.Fatal("the kept proof lacks the config blocks")
	}

	resumed := must(NewVerifier(v.ConfigBlock()))
	wantVerdict(t, resumed, late, "")
	_, err = resumed.VerifyProof(msptest.Marshal(early))
	wantKind(t, err, ErrTooOld, "start from an earlier config block")
	c.Signers = leavers
	for _, v := range []*Verifier{v, resumed} {
		c.LastConfig = 3
		wantVerdict(t, v, prove(c.Cut(c.Transactions(1)...), 0), "does not meet policy")
		c.LastConfig = 2
		wantVerdict(t, v, prove(c.Cut(c.Transactions(1)...), 0), "it names config block 2, but the config in force there is that of block 3")
	}

	rival := chaintest.Of(t, c.Network, c.Channel)
	msptest.WantError(t, v.Follow(msptest.Marshal(rival.Reconfigure(fabrictest.SetBatchTimeout("3s")))), "config block 1 is not in the history")
}

func TestOrderersAloneCannotChangeTheConfig(t *testing.T) {
	c := chaintest.New(t, "1x4x1")
	config := c.Current.Proto()
	config.Sequence++
	fabrictest.SetBatchTimeout("2s")(config.ChannelGroup)
	update := fabrictest.UpdateDraft(t, fabrictest.ComputeUpdate(t, c.Channel, c.Config, fabrictest.SetBatchTimeout("2s")), c.Nodes[0].Signer).Sign(t)
	envelope := fabrictest.NewDraft(c.Nodes[0].Signer, common.HeaderType_CONFIG, c.Channel, msptest.Marshal(&common.ConfigEnvelope{Config: config, LastUpdate: update}))
	msptest.WantError(t, trusting(c, 0).VerifyBlock(c.Cut(msptest.Marshal(envelope.Sign(t)))), "the config transaction's last_update")
}

func TestOnlyAWholeConfigBlockIsTrusted(t *testing.T) {
	c := chaintest.New(t, "1x1x1")
	c.Add(c.Transactions(1)...)
	for reason, encoded := range map[string][]byte{
		"has no header": nil, "not a marshalled Block": c.Encoded(0)[:100], "block 1 is not a config block": c.Encoded(1),
	} {
		_, err := NewVerifier(encoded)
		msptest.WantError(t, err, reason)
	}
}

// FuzzVerifyProof starts from a proof by a real network, which also pins the format.
func FuzzVerifyProof(f *testing.F) {
	genesis, encoded := must(os.ReadFile("testdata/demo.block")), must(os.ReadFile("testdata/hello.proof"))
	v := must(NewVerifier(genesis))
	genuine := must(v.VerifyProof(encoded))
	for _, seed := range [][]byte{encoded, encoded[:len(encoded)/2], nil, []byte("{}"), msptest.Marshal(&clientpb.CommitProof{Version: proof.Version, Branch: []*clientpb.MerkleStep{{}}})} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, encoded []byte) {
		commit, err := v.VerifyProof(encoded)
		if err == nil && (!proto.Equal(commit.Envelope, genuine.Envelope) || !bytes.Equal(commit.BlockHash, genuine.BlockHash) || commit.Cycle != genuine.Cycle) {
			t.Fatalf("a changed proof holds: %+v", commit)
		}
	})
}
