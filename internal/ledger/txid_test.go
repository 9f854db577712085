package ledger

import (
	"errors"
	"fmt"
	"io/fs"
	"testing"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/internal/vfs"
	"github.com/rcanopus/rcanopus/internal/vfs/memfs"
)

// abc is the SHA-256 of "abc": the ID of nonce "a" and creator "bc".
const abc = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad"

func claiming(id, creator, nonce string) []byte {
	return must(proto.Marshal(&common.Envelope{Payload: must(proto.Marshal(&common.Payload{Header: &common.Header{
		ChannelHeader:   must(proto.Marshal(&common.ChannelHeader{Type: int32(common.HeaderType_MESSAGE), TxId: id})),
		SignatureHeader: must(proto.Marshal(&common.SignatureHeader{Creator: []byte(creator), Nonce: []byte(nonce)})),
	}}))}))
}

func TestForgedTxIDDoesNotShadowTheRealOne(t *testing.T) {
	disk, blocks := memfs.New(), testChain(1)
	blocks = append(blocks, after(blocks[0], claiming(abc, "forger", "n"), claiming(abc, "abc", "")))
	l := build(t, disk, blocks, small())
	want := func(place chain.Location, wantFound bool) {
		t.Helper()
		if at, found, err := l.FindID(must(chain.ParseTxID(abc))); err != nil || found != wantFound || at != place {
			t.Fatalf("FindID gave %v, %v, %v; want %v, %v", at, found, err, place, wantFound)
		}
	}
	want(chain.Location{}, false)
	for n := 2; n < 20; n++ {
		blocks = append(blocks, after(blocks[n-1], claiming(abc, "forger", fmt.Sprint(n)), claiming(abc, "bc", "a")))
		check(t, l.Append(blocks[n]))
		want(chain.Location{Block: 2, Index: 1}, true)
	}

	// A store from before TxIDs were indexed is made again.
	x, id := l.index.Load(), nameOf(idPrefix, must(chain.ParseTxID(abc)))
	check(t, errors.Join(x.awaitMove(), x.store.db.Delete(id[:], nil), x.store.db.Put([]byte{originPrefix}, segmentHeader(l.folder.id), nil), l.Close()))
	l = must(Open(disk, dir, small()))
	defer l.Close()
	want(chain.Location{Block: 2, Index: 1}, true)
}

func TestWalkReadsWhatOpenWouldAndChangesNothing(t *testing.T) {
	disk, blocks := memfs.New(), testChain(30)
	walk := func() (count int, err error) {
		err = Walk(disk, dir, func(block *common.Block) error {
			if !proto.Equal(block, blocks[count]) {
				t.Fatalf("block %d is wrong", count)
			}
			count++
			return nil
		})
		return count, err
	}
	if _, err := walk(); !errors.Is(err, fs.ErrNotExist) {
		t.Fatalf("without a ledger: %v", err)
	}
	l := build(t, disk, blocks[:27], small())
	check(t, l.Append(blocks[27:]...))
	if count, err := walk(); err != nil || count != 30 {
		t.Fatalf("an open ledger of 30 blocks gave %d and %v", count, err)
	}
	check(t, l.Close())

	paths := segmentPaths(disk)
	last := paths[len(paths)-1]
	rewrite(t, disk, last, func(data []byte) []byte { return data[:len(data)-recordHeaderBytes-1] })
	torn := len(must(vfs.ReadFile(disk, last)))
	if count, err := walk(); err != nil || count != 27 || len(must(vfs.ReadFile(disk, last))) != torn {
		t.Fatalf("a torn Append after 27 blocks gave %d and %v, or was trimmed", count, err)
	}
	rewrite(t, disk, paths[1], flip(100))
	_, err := walk()
	_ = expectDamage(t, err, paths[1])
}
