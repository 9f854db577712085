package stockledger

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/internal/stockledger/stocktest"
	"github.com/rcanopus/rcanopus/internal/vfs/memfs"
)

const (
	location = "/stock"
	channel  = "demo"
)

func makeBlocks(count int) (blocks []*common.Block) {
	var previous []byte
	for number := range count {
		block := chain.NewBlock(uint64(number), previous, [][]byte{bytes.Repeat([]byte{byte(number)}, 100), {}, []byte("last")})
		chain.SetMetadata(block, 0, chain.MetadataValue(0, nil), nil)
		blocks, previous = append(blocks, block), chain.HeaderHash(block.Header)
	}
	return blocks
}

func open(tb testing.TB, files ...[]byte) *Ledger {
	tb.Helper()
	disk := memfs.New()
	stocktest.Write(tb, disk, location, channel, files...)
	l, err := Open(disk, location, channel)
	if err != nil {
		tb.Fatal(err)
	}
	return l
}

func read(l *Ledger, from uint64) (blocks []*common.Block, err error) {
	for record, err := range l.Records(from) {
		if err != nil {
			return blocks, err
		}
		blocks = append(blocks, record.Block)
	}
	return blocks, nil
}

func sameBlocks(a, b []*common.Block) bool {
	return slices.EqualFunc(a, b, func(a, b *common.Block) bool { return proto.Equal(a, b) })
}

func wantDamage(t *testing.T, err error, file, offset int, torn bool) {
	t.Helper()
	damage, ok := errors.AsType[*DamageError](err)
	if !ok || damage.File != stocktest.Path(location, channel, file) || damage.Offset != int64(offset) || damage.Torn != torn {
		t.Fatalf("want damage in file %d at offset %d, torn %v; got %v", file, offset, torn, err)
	}
	remedy := map[bool]string{true: "start the stock orderers", false: "restore the whole folder"}[torn]
	for _, part := range []string{damage.File, fmt.Sprint("offset ", offset), remedy} {
		if !strings.Contains(err.Error(), part) {
			t.Fatalf("%q lacks %q", err, part)
		}
	}
}

func TestReadsFromEveryBlockAcrossFiles(t *testing.T) {
	blocks := makeBlocks(9)
	l := open(t, nil, stocktest.Encode(blocks[:4]...), stocktest.Encode(blocks[4]), stocktest.Encode(blocks[5:]...), nil)
	for from := range len(blocks) + 1 {
		if got, err := read(l, uint64(from)); err != nil || !sameBlocks(got, blocks[from:]) {
			t.Errorf("from block %d: got %d blocks and %v", from, len(got), err)
		}
	}
	if height, err := l.Height(); height != 9 || err != nil {
		t.Errorf("got height %d and %v, want 9", height, err)
	}
	for record, err := range l.Records(8) {
		if want := int64(len(stocktest.Encode(blocks...))); err != nil || record.End != want || l.Size() != want {
			t.Errorf("the last record ends at %d of %d bytes, want %d (%v)", record.End, l.Size(), want, err)
		}
	}
}

func TestCutInsideARecord(t *testing.T) {
	blocks := makeBlocks(4)
	whole, start := stocktest.Encode(blocks[:3]...), len(stocktest.Encode(blocks[:2]...))
	for size := start + 1; size < len(whole); size++ {
		l := open(t, whole[:size])
		got, err := read(l, 0)
		wantDamage(t, err, 0, start, true)
		if height, err := l.Height(); !sameBlocks(got, blocks[:2]) || height != 2 || err != nil {
			t.Fatalf("cut at %d: got %d blocks, height %d and %v; want the 2 whole blocks", size, len(got), height, err)
		}
		_, err = read(open(t, whole[:size], stocktest.Encode(blocks[3])), 0)
		wantDamage(t, err, 0, start, false)
	}
}

func TestDamageIsNotTakenForATornTail(t *testing.T) {
	blocks := makeBlocks(4)
	first, rest := stocktest.Encode(blocks[0]), stocktest.Encode(blocks[2:]...)
	body, _ := protowire.ConsumeBytes(stocktest.Encode(blocks[1]))
	withLength := func(length int) []byte { return append(protowire.AppendVarint(nil, uint64(length)), body...) }
	for name, middle := range map[string][]byte{
		"a length past the end":  withLength(1 << 20),
		"a length above the cap": withLength(maxRecordBytes + 1),
		"a length too long":      withLength(len(body) + 1),
		"a length too short":     withLength(len(body) - 1),
		"an endless length":      bytes.Repeat([]byte{0xff}, 11),
		"zeros":                  make([]byte, 64),
		"a missing block":        nil,
		"a repeated block":       first,
	} {
		t.Run(name, func(t *testing.T) {
			l := open(t, slices.Concat(first, middle, rest))
			_, err := read(l, 0)
			wantDamage(t, err, 0, len(first), false)
			_, err = l.Height()
			wantDamage(t, err, 0, len(first), false)
		})
	}
}

func TestOpenNamesWhatIsMissing(t *testing.T) {
	disk := memfs.New()
	stocktest.Write(t, disk, location, channel, nil, nil, nil)
	if _, err := Open(disk, location, "other"); err == nil || !strings.Contains(err.Error(), `but of ["demo"]`) {
		t.Errorf("got %v, want the channels that are there", err)
	}
	if err := disk.Remove(stocktest.Path(location, channel, 1)); err != nil {
		t.Fatal(err)
	}
	_, err := Open(disk, location, channel)
	wantDamage(t, err, 1, 0, false)
}

// FuzzRecords checks that any two files give blocks in order, each as its bytes say, and then their end or a place.
func FuzzRecords(f *testing.F) {
	blocks := makeBlocks(3)
	f.Add(stocktest.Encode(blocks[:2]...), stocktest.Encode(blocks[2]))
	f.Add([]byte{}, stocktest.Encode(blocks...)[:300])
	f.Add([]byte{7, 0, 0, 0, 0xff, 0xff, 0xff, 0x7f}, []byte{0x80})
	f.Fuzz(func(t *testing.T, first, second []byte) {
		l := open(t, first, second)
		got, err := read(l, 0)
		for number, block := range got {
			if block.Header.Number != uint64(number) {
				t.Fatalf("block %d came in place %d", block.Header.Number, number)
			}
		}
		again := stocktest.Encode(got...)
		if reread, err := read(open(t, again), 0); err != nil || !sameBlocks(reread, got) || int64(len(again)) > l.Size() {
			t.Fatalf("%d blocks from %d bytes encode to %d bytes, which give %d blocks and %v", len(got), l.Size(), len(again), len(reread), err)
		}
		damage, located := errors.AsType[*DamageError](err)
		if err != nil && (!located || damage.Offset >= int64(max(len(first), len(second)))) {
			t.Fatalf("the error names no place in the files: %v", err)
		}
		if height, heightErr := l.Height(); (err == nil || IsTorn(err)) && (heightErr != nil || height != uint64(len(got))) {
			t.Fatalf("read %d blocks, but the height is %d (%v)", len(got), height, heightErr)
		}
	})
}
