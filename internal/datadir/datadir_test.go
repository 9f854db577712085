package datadir

import (
	"reflect"
	"testing"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/internal/msptest"
	"github.com/rcanopus/rcanopus/internal/stockledger/stocktest"
	"github.com/rcanopus/rcanopus/internal/vfs"
	"github.com/rcanopus/rcanopus/internal/vfs/memfs"
)

func stockFile(height uint64) (file []byte) {
	for number := range height {
		file = append(file, stocktest.Encode(chain.NewBlock(number, nil, [][]byte{{1}}))...)
	}
	return file
}

func TestCheckStock(t *testing.T) {
	d := Dir{Disk: memfs.New(), Location: "/data"}
	msptest.WantError(t, d.CheckStock(), "")

	stocktest.Write(t, d.Disk, d.Location, "one", stockFile(3))
	stocktest.Write(t, d.Disk, d.Location, "two", stockFile(2))
	msptest.WantError(t, d.CheckStock(), `["one" "two"], which this orderer neither serves nor changes; move each over with "rcanopus migrate"`)
	for _, inside := range []string{"/data/chains", "/data/chains/one", "/data/chains/new"} {
		msptest.WantError(t, Dir{Disk: d.Disk, Location: inside}.CheckStock(), "is inside a stock Fabric orderer's ledger")
	}

	msptest.WantError(t, d.WriteNote("one", Switched, BlockID{Number: 3, Hash: []byte{1}}), "")
	msptest.WantError(t, d.WriteNote("two", Signed, BlockID{Number: 2, Hash: []byte{2}}), "")
	msptest.WantError(t, d.CheckStock(), `channels ["two"]`)
	msptest.WantError(t, d.WriteNote("two", Switched, BlockID{Number: 2, Hash: []byte{2}}), "")
	msptest.WantError(t, d.CheckStock(), "")

	stocktest.Write(t, d.Disk, d.Location, "one", stockFile(4))
	msptest.WantError(t, d.CheckStock(), "has 4 blocks, but the channel switched to RCanopus at block 3")
}

func TestNotes(t *testing.T) {
	d := Dir{Disk: memfs.New(), Location: "/data"}
	if found, err := d.ReadNote("one", Signed); found != nil || err != nil {
		t.Fatalf("got %v and %v before any note", found, err)
	}
	written := &BlockID{Number: 7, Hash: []byte{0, 0xab}}
	msptest.WantError(t, d.WriteNote("one", Signed, *written), "")
	if found, err := d.ReadNote("one", Signed); !reflect.DeepEqual(found, written) || err != nil {
		t.Fatalf("got %v and %v, want %v", found, err, written)
	}
	msptest.WantError(t, vfs.WriteFileAtomic(d.Disk, "/data/rcanopus/migrations/one/signed", []byte("version 2 block 7 hash 00ab\n")), "")
	_, err := d.ReadNote("one", Signed)
	msptest.WantError(t, err, "from a later release")
}
