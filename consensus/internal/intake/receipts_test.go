package intake

import (
	"context"
	"testing"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/consensus/internal/evidence"
	"github.com/rcanopus/rcanopus/consensus/internal/local/localtest"
	"github.com/rcanopus/rcanopus/internal/fabrictest"
	"github.com/rcanopus/rcanopus/internal/ledger"
	"github.com/rcanopus/rcanopus/internal/msptest"
	"github.com/rcanopus/rcanopus/internal/vfs/memfs"
)

// turnCame is the receipt of a batch that has counted.
type turnCame struct{}

func (turnCame) Wait(context.Context) error { return nil }

func TestOnlyTheTransactionThatTheLedgerHoldsIsAnsweredAsCommitted(t *testing.T) {
	channel, disk := localtest.NewChannel(t, []int{1}), memfs.New()
	blocks, err := ledger.Create(disk, "ledger", channel.Genesis, ledger.Options{})
	fabrictest.Must(t, err)
	defer func() { fabrictest.Must(t, blocks.Close()) }()
	draft := fabrictest.NewDraft(channel.Client.Signer, common.HeaderType_MESSAGE, channel.Channel, []byte("first"))
	draft.Spoil = func(payload *common.Payload) {
		payload.Header.SignatureHeader = msptest.Marshal(&common.SignatureHeader{Creator: draft.Signer.Serialize(), Nonce: []byte("nonce")})
	}
	first := msptest.Marshal(draft.Sign(t))
	draft.Data = []byte("second")
	rival, absent := msptest.Marshal(draft.Sign(t)), msptest.Marshal(fabrictest.Transaction(t, channel.Client.Signer, channel.Channel, nil))
	block := chain.NewBlock(1, chain.HeaderHash(channel.Genesis.Header), [][]byte{first})
	chain.SetMetadata(block, 0, chain.MetadataValue(0, nil), nil)
	fabrictest.Must(t, blocks.Append(block))

	in := New(blocks, evidence.New(blocks, disk, "evidence"), func() {})
	for _, c := range []struct {
		envelope []byte
		want     error
	}{{first, nil}, {rival, chain.ErrEquivocation}, {absent, chain.ErrDropped}} {
		key := chain.KeyOf(c.envelope)
		wantIs(t, blockReceipt{turnCame{}, in.keeper, key, c.envelope, chain.ErrDropped}.Wait(t.Context()), c.want)
		if in.committed(key, chain.Transaction{Envelope: c.envelope}) != (c.want == nil) {
			t.Errorf("a resend that should end in %v is answered at once: %t", c.want, c.want != nil)
		}
	}
}
