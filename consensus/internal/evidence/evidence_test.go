package evidence

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/internal/fabrictest"
	"github.com/rcanopus/rcanopus/internal/ledger"
	"github.com/rcanopus/rcanopus/internal/msptest"
	"github.com/rcanopus/rcanopus/internal/netgen"
	"github.com/rcanopus/rcanopus/internal/vfs"
	"github.com/rcanopus/rcanopus/internal/vfs/memfs"
)

const (
	folder = "/evidence"
	// nonces is how many envelopes the ledger has: nonce n is the second of block n.
	nonces = cachedBlocks + 1
)

func envelope(nonce uint64, data, signature string) []byte {
	signer := wire.Marshal(&common.SignatureHeader{Creator: []byte("client"), Nonce: fmt.Append(nil, nonce)})
	payload := wire.Marshal(&common.Payload{Header: &common.Header{SignatureHeader: signer}, Data: []byte(data)})
	return wire.Marshal(&common.Envelope{Payload: payload, Signature: []byte(signature)})
}

func rivals(count int) (all [][]byte) {
	for i := range count {
		all = append(all, envelope(1, fmt.Sprint("rival ", i), "signature"))
	}
	return all
}

func newLedger(tb testing.TB) chain.Ledger {
	network, err := netgen.Generate(netgen.Spec{Shape: [][]int{{1}}})
	fabrictest.Must(tb, err)
	blocks, err := ledger.Create(memfs.New(), "/ledger", network.Genesis, ledger.Options{})
	fabrictest.Must(tb, err)
	tb.Cleanup(func() { fabrictest.Must(tb, blocks.Close()) })
	for block, number := network.Genesis, uint64(1); number <= nonces; number++ {
		block = chain.NewBlock(number, chain.HeaderHash(block.Header), [][]byte{envelope(100+number, "other", "signature"), envelope(number, "first", "signature")})
		chain.SetMetadata(block, 0, chain.MetadataValue(0, nil), nil)
		fabrictest.Must(tb, blocks.Append(block))
	}
	return blocks
}

func examine(t *testing.T, k *Keeper, want int, repeats ...[]byte) {
	t.Helper()
	if count, err := k.Examine(repeats); count != want || err != nil {
		t.Fatalf("found %d equivocations, want %d: %v", count, want, err)
	}
}

// wantKept asks the keeper, and then one that has only its folder.
func wantKept(t *testing.T, k *Keeper, want ...[]byte) {
	t.Helper()
	for _, keeper := range []*Keeper{k, New(k.ledger, k.fs, folder)} {
		kept, err := keeper.List()
		if err != nil || !slices.EqualFunc(kept, want, func(piece chain.Equivocation, second []byte) bool {
			return slices.Equal(piece.Second, second) && piece.First == chain.Location{Block: 1, Index: 1}
		}) {
			t.Fatalf("the %d pieces are not the %d wanted: %v", len(kept), len(want), err)
		}
	}
}

func storing(tb testing.TB, content []byte) vfs.FS {
	disk := memfs.New()
	fabrictest.Must(tb, disk.MkdirAll(folder))
	fabrictest.Must(tb, vfs.WriteFileAtomic(disk, folder+"/00000000000000000007", content))
	return disk
}

func TestOnlyAnotherPayloadContradicts(t *testing.T) {
	k := New(newLedger(t), memfs.New(), folder)
	for _, nonce := range []uint64{1, 2, 3, 1, 3} {
		for want, sent := range map[Verdict][]byte{
			Absent:       envelope(nonces+nonce, "first", "signature"),
			Committed:    envelope(nonce, "first", "signed again"),
			Contradicted: envelope(nonce, "second", "signature"),
		} {
			if got, err := k.Judge(chain.KeyOf(sent), sent); got != want || err != nil || len(k.blocks) > cachedBlocks {
				t.Fatalf("nonce %d: verdict %d, want %d, with %d blocks cached: %v", nonce, got, want, len(k.blocks), err)
			}
		}
	}
}

func TestEquivocationCountsOnceEvenAcrossARestart(t *testing.T) {
	k, second := New(newLedger(t), memfs.New(), folder), envelope(1, "second", "signature")
	examine(t, k, 1, envelope(1, "first", "signature"), second, envelope(1, "second", "signed again"))
	examine(t, New(k.ledger, k.fs, folder), 0, second)
	wantKept(t, k, second)
}

func TestEvidenceIsBoundedAndTheNewestStays(t *testing.T) {
	k, all := New(newLedger(t), memfs.New(), folder), rivals(maxPieces+2)
	examine(t, k, len(all), all...)
	wantKept(t, k, all[:maxWrites]...)
	for _, rival := range all[maxWrites:] {
		examine(t, k, 1, rival)
	}
	wantKept(t, k, all[2:]...)

	large := func(letter string, bytes int) []byte { return envelope(1, strings.Repeat(letter, bytes), "signature") }
	last := large("b", maxBytes/2)
	examine(t, k, 3, large("a", maxBytes/2), last, large("c", maxBytes))
	wantKept(t, k, last)
}

func TestVersion1IsReadAndAnotherIsNamed(t *testing.T) {
	blocks, all := newLedger(t), rivals(2)
	k := New(blocks, storing(t, append([]byte{1}, all[0]...)), folder)
	fabrictest.Must(t, vfs.WriteFileAtomic(k.fs, folder+"/00000000000000000008.tmp", []byte("torn")))
	examine(t, k, 1, all...)
	wantKept(t, k, all...)

	_, err := New(blocks, storing(t, append([]byte{2}, all[0]...)), folder).List()
	msptest.WantError(t, err, "00000000000000000007 is not evidence of version 1")
}

func FuzzList(f *testing.F) {
	f.Add(append([]byte{1}, rivals(1)[0]...))
	f.Add([]byte{})
	blocks := newLedger(f)
	f.Fuzz(func(t *testing.T, content []byte) {
		kept, err := New(blocks, storing(t, content), folder).List()
		if readable := len(content) > 0 && content[0] == 1; readable != (err == nil) || len(kept) > 0 && !slices.Equal(kept[0].Second, content[1:]) {
			t.Fatalf("%q was read as %+v, %v", content, kept, err)
		}
	})
}
