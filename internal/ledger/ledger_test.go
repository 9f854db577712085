package ledger

import (
	"errors"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/internal/netgen"
	"github.com/rcanopus/rcanopus/internal/vfs"
	"github.com/rcanopus/rcanopus/internal/vfs/memfs"
)

func TestLifeOnRealDisk(t *testing.T) {
	path, blocks := filepath.Join(t.TempDir(), "demo"), testChain(30)
	if _, err := Open(vfs.OS, path, small()); !errors.Is(err, fs.ErrNotExist) {
		t.Fatalf("Open of no ledger gave %v", err)
	}
	l := must(Create(vfs.OS, path, blocks[0], small()))
	for some := range slices.Chunk(blocks[1:25], 4) {
		check(t, l.Append(some...))
	}
	expect(t, l, blocks, 25)
	if _, err := Open(vfs.OS, path, small()); !errors.Is(err, vfs.ErrLocked) {
		t.Errorf("a second Open gave %v", err)
	}
	check(t, errors.Join(l.Close(), l.Close()))
	_, readErr := l.Block(0)
	_, _, findErr := l.Find(chain.Key{})
	for _, err := range []error{readErr, findErr, l.Append(blocks[25])} {
		if !errors.Is(err, ErrClosed) {
			t.Errorf("a closed ledger gave %v", err)
		}
	}
	if _, err := Create(vfs.OS, path, blocks[0], small()); !errors.Is(err, fs.ErrExist) {
		t.Errorf("Create over a ledger gave %v", err)
	}
	l = must(Open(vfs.OS, path, small()))
	defer l.Close()
	check(t, l.Append(blocks[25:]...))
	expect(t, l, blocks, 30)
}

func TestAppendRefusesBlocksThatDoNotFit(t *testing.T) {
	blocks := testChain(4)
	l := build(t, memfs.New(), blocks[:2], small())
	defer l.Close()
	altered := proto.CloneOf(blocks[3])
	altered.Data.Data[0] = transaction(99)
	for reason, bad := range map[string]*common.Block{
		"no header":     nil,
		"needs block 3": blocks[2],
		"previous hash": chain.NewBlock(3, chain.HeaderHash(blocks[1].Header), blocks[3].Data.Data),
		"data hash":     altered,
	} {
		if err := l.Append(blocks[2], bad); err == nil || !strings.Contains(err.Error(), reason) {
			t.Errorf("got %v, want an error with %q", err, reason)
		}
		expect(t, l, blocks, 2)
	}
	if _, err := Create(memfs.New(), dir, chain.NewBlock(0, nil, [][]byte{transaction(1)}), small()); err == nil {
		t.Error("a genesis block without a config was taken")
	}
}

func TestConfigFollowsConfigBlocks(t *testing.T) {
	disk, o := memfs.New(), Options{Logger: quiet, IndexBatchKeys: 2}
	next := proto.CloneOf(network().Config)
	next.Sequence = 7
	blocks := []*common.Block{network().Genesis}
	blocks = append(blocks, after(blocks[0], must(netgen.GenesisBlock("demo", next)).Data.Data...))
	blocks = append(blocks, after(blocks[1], transaction(1)))
	l := must(Create(disk, dir, blocks[0], o))
	if err := l.Append(blocks[1], after(blocks[1], tinyGenesis().Data.Data...)); err == nil || l.Config().Sequence() != 0 {
		t.Fatalf("a broken config gave %v, and sequence %d", err, l.Config().Sequence())
	}
	check(t, l.Append(blocks[1:]...))
	for range 2 {
		if got := l.Config().Sequence(); got != 7 {
			t.Errorf("the sequence is %d, want 7", got)
		}
		check(t, l.Close())
		l = must(Open(disk, dir, o))
	}
	check(t, l.Close())
}

func TestStockLedgerIsLeftAlone(t *testing.T) {
	for _, name := range []string{"blockfile_000000", "chains"} {
		disk := memfs.New()
		check(t, errors.Join(disk.MkdirAll(dir), vfs.WriteFileAtomic(disk, filepath.Join(dir, name), []byte("stock"))))
		_, openErr := Open(disk, dir, small())
		_, createErr := Create(disk, dir, tinyGenesis(), small())
		for _, err := range []error{openErr, createErr} {
			if err == nil || errors.Is(err, fs.ErrNotExist) || !strings.Contains(err.Error(), "stock Fabric") {
				t.Errorf("got %v", err)
			}
		}
		if names := must(disk.List(dir)); len(names) != 1 {
			t.Errorf("the folder now holds %q", names)
		}
	}
}

func TestAppendSyncsOnceAndSmallLedgerOpensNoStore(t *testing.T) {
	disk, blocks, o := &spy{FS: memfs.New()}, testChain(20), small()
	o.SegmentBytes, o.IndexBatchKeys = 0, 0
	l := build(t, disk, blocks[:1], o)
	syncs := 0
	disk.setHook(func(op, _ string) error {
		if op == "sync" {
			syncs++
		}
		return nil
	})
	check(t, errors.Join(l.Append(blocks[1:10]...), l.Append(blocks[10:]...), l.Close()))
	if names := must(disk.List(dir)); syncs != 2 || slices.Contains(names, storeName) {
		t.Errorf("%d syncs for two appends, and the files %q", syncs, names)
	}
}

func TestStartReadsOnlyTheNewestBlocks(t *testing.T) {
	disk, blocks := memfs.New(), testChain(300)
	l := build(t, disk, blocks, small())
	check(t, l.index.Load().awaitMove())
	killed, reads := &spy{FS: memfs.New()}, 0
	copyTree(t, disk, killed.FS)
	check(t, l.Close())
	killed.setHook(func(op, path string) error {
		if op == "read" && strings.HasSuffix(path, segmentSuffix) {
			reads++
		}
		return nil
	})
	l = must(Open(killed, dir, small()))
	defer l.Close()
	if reads > 30 {
		t.Errorf("start-up made %d reads of block files", reads)
	}
	expect(t, l, blocks, 300)
}

func TestCacheIsBoundedAndEmptiesWhenIdle(t *testing.T) {
	blocks := testChain(1)
	for i := range 3 {
		blocks = append(blocks, after(blocks[i], make([]byte, cacheBytes/3)))
	}
	config()
	synctest.Test(t, func(t *testing.T) {
		disk := memfs.New()
		l := build(t, disk, blocks, small())
		defer l.Close()
		disk.SetFailing(true)
		for n, cached := range []bool{false, false, true, true} {
			if got, err := l.Block(uint64(n)); cached != (err == nil) || cached && !proto.Equal(got, blocks[n]) {
				t.Errorf("block %d gave %v on a dead disk; cached should be %v", n, err, cached)
			}
		}
		time.Sleep(cacheIdle)
		synctest.Wait()
		if _, err := l.RawBlock(3); err == nil {
			t.Error("an idle ledger keeps its cache")
		}
	})
}

func TestReadersFollowTheWriterOnASlowDisk(t *testing.T) {
	blocks := testChain(100)
	config()
	synctest.Test(t, func(t *testing.T) {
		disk := memfs.New()
		l := build(t, disk, blocks[:1], small())
		defer l.Close()
		disk.SetSyncDelay(time.Millisecond)
		var readers sync.WaitGroup
		for range 3 {
			readers.Go(func() {
				for n := uint64(1); n < uint64(len(blocks)); n++ {
					if grown := l.Grown(); n >= l.Height() {
						<-grown
					}
					block, err := l.Block(n / 2)
					at, _, findErr := l.Find(chain.KeyOf(blocks[n].Data.Data[0]))
					if !proto.Equal(block, blocks[n/2]) || at.Block != n {
						t.Errorf("at block %d: %v, %v, %v", n, at, err, findErr)
					}
				}
			})
		}
		for _, block := range blocks[1:] {
			check(t, l.Append(block))
		}
		readers.Wait()
	})
}

// filled appends blocks of 500 transactions, numbered from 0, to a ledger on the real disk.
func filled(b *testing.B, more func() bool) *Ledger {
	o := Options{Logger: quiet, ParseConfig: small().ParseConfig}
	block := tinyGenesis()
	l := must(Create(vfs.OS, b.TempDir(), block, o))
	b.Cleanup(func() { check(b, l.Close()) })
	for n := 0; more(); {
		envelopes := make([][]byte, 500)
		for i := range envelopes {
			envelopes[i], n = transaction(n), n+1
		}
		block = after(block, envelopes...)
		check(b, l.Append(block))
	}
	return l
}

func BenchmarkAppend500(b *testing.B) { filled(b, b.Loop) }

func BenchmarkFindAbsentAmongAMillion(b *testing.B) {
	blocks := 0
	l := filled(b, func() bool { blocks++; return blocks <= 2000 })
	for n := -1; b.Loop(); n-- {
		if _, found, err := l.Find(chain.KeyOf(transaction(n))); found || err != nil {
			b.Fatal(found, err)
		}
	}
}
