package ledger

import (
	"encoding/binary"
	"errors"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/syndtr/goleveldb/leveldb"
	"github.com/syndtr/goleveldb/leveldb/util"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/internal/vfs"
	"github.com/rcanopus/rcanopus/internal/vfs/memfs"
)

var lookupDir = filepath.Join(dir, storeName)

// copyTree copies a ledger as a killed process leaves it.
func copyTree(t testing.TB, from, to *memfs.FS) *memfs.FS {
	for _, folder := range []string{dir, lookupDir} {
		names, _ := from.List(folder)
		for _, name := range names {
			if data, err := vfs.ReadFile(from, filepath.Join(folder, name)); err == nil {
				check(t, errors.Join(to.MkdirAll(folder), vfs.WriteFileAtomic(to, filepath.Join(folder, name), data)))
			}
		}
	}
	return to
}

func noStore() Options {
	o := small()
	o.IndexBatchKeys = 0
	return o
}

func expectDamage(t *testing.T, err error, file string) *DamageError {
	t.Helper()
	var damage *DamageError
	if !errors.As(err, &damage) || damage.File != file || errors.Is(err, fs.ErrNotExist) || !strings.Contains(err.Error(), "restore") {
		t.Fatalf("got %v, want damage in %s with a remedy", err, file)
	}
	return damage
}

func TestEveryChangedByteIsReportedAndNothingIsTrimmed(t *testing.T) {
	disk, blocks := memfs.New(), testChain(8)
	check(t, build(t, disk, blocks, noStore()).Close())
	paths := segmentPaths(disk)
	if len(paths) != 2 {
		t.Fatalf("the test needs two segments, not %d", len(paths))
	}
	for _, path := range paths {
		size := len(must(vfs.ReadFile(disk, path)))
		for offset := range size - recordHeaderBytes { // The seal holds no data.
			rewrite(t, disk, path, flip(offset))
			_, err := Open(disk, dir, noStore())
			if at := int(expectDamage(t, err, path).Offset); at > offset || offset-at > recordHeaderBytes+proto.Size(blocks[7]) {
				t.Fatalf("damage at %d was reported at %d", offset, at)
			}
			rewrite(t, disk, path, flip(offset))
		}
	}
	reopenAndExpect(t, disk, blocks, 8)
}

func TestTornAppendIsTrimmedAtEveryLength(t *testing.T) {
	disk, blocks := memfs.New(), testChain(4)
	l := build(t, disk, blocks[:2], noStore())
	path := segmentPaths(disk)[0]
	before := must(vfs.ReadFile(disk, path))
	check(t, errors.Join(l.Append(blocks[2:]...), l.Close()))
	whole := must(vfs.ReadFile(disk, path))
	for size := len(before) - recordHeaderBytes; size < len(whole)-recordHeaderBytes; size++ {
		rewrite(t, disk, path, func([]byte) []byte { return whole[:size] })
		reopenAndExpect(t, disk, blocks, 2)
		if !slices.Equal(must(vfs.ReadFile(disk, path)), before) {
			t.Fatalf("a file cut to %d bytes was not put back as it had been", size)
		}
	}
}

func TestDamagedOldBlockIsNeverServed(t *testing.T) {
	disk, blocks := memfs.New(), testChain(30)
	check(t, build(t, disk, blocks, small()).Close())
	path := segmentPaths(disk)[1]
	rewrite(t, disk, path, flip(segmentHeaderBytes+recordHeaderBytes+100))
	first, _ := parseSegmentName(filepath.Base(path))
	l := must(Open(disk, dir, small()))
	defer l.Close()
	_, err := l.RawBlock(first)
	if at := expectDamage(t, err, path).Offset; at != segmentHeaderBytes {
		t.Errorf("the damage was reported at %d", at)
	}
	if next := must(l.Block(first + 1)); !proto.Equal(next, blocks[first+1]) {
		t.Error("the next block is wrong")
	}
}

func TestLostBlocksAreReported(t *testing.T) {
	original := memfs.New()
	check(t, build(t, original, testChain(30), small()).Close())
	paths := segmentPaths(original)
	middle, last := paths[2], paths[len(paths)-1]
	other := memfs.New()
	check(t, build(t, other, testChain(30), small()).Close())
	halve := func(data []byte) []byte { return data[:len(data)/2] }
	for name, c := range map[string]struct {
		path      string
		keepIndex bool
		change    func([]byte) []byte // Nil removes the file.
	}{
		"first file":            {paths[0], false, nil},
		"middle file":           {middle, false, nil},
		"last file":             {last, true, nil},
		"last file and index":   {last, false, nil},
		"half a middle file":    {middle, false, halve},
		"half the last file":    {last, true, halve},
		"emptied file":          {middle, false, func(data []byte) []byte { return data[:segmentHeaderBytes] }},
		"another ledger's file": {middle, false, func([]byte) []byte { return must(vfs.ReadFile(other, middle)) }},
	} {
		t.Run(name, func(t *testing.T) {
			disk := copyTree(t, original, memfs.New())
			if !c.keepIndex {
				check(t, disk.RemoveAll(lookupDir))
			}
			if c.change == nil {
				check(t, disk.Remove(c.path))
			} else {
				rewrite(t, disk, c.path, c.change)
			}
			_, err := Open(disk, dir, small())
			_ = expectDamage(t, err, c.path)
		})
	}
}

func TestLaterFormatIsRefused(t *testing.T) {
	disk := memfs.New()
	check(t, build(t, disk, testChain(1), small()).Close())
	rewrite(t, disk, segmentPaths(disk)[0], func(data []byte) []byte {
		data[11]++
		binary.BigEndian.PutUint32(data[20:], checksum(data[:20]))
		return data
	})
	if _, err := Open(disk, dir, small()); err == nil || !strings.Contains(err.Error(), "format version 2") {
		t.Errorf("got %v", err)
	}
}

func TestDamagedIndexIsRebuilt(t *testing.T) {
	original, blocks := memfs.New(), testChain(60)
	check(t, build(t, original, blocks[:40], small()).Close())
	l := must(Open(original, dir, small())) // Now there is a table as well as a journal.
	for _, block := range blocks[40:] {
		check(t, l.Append(block))
	}
	check(t, l.Close())
	try := func(change func(*memfs.FS)) {
		disk := copyTree(t, original, memfs.New())
		change(disk)
		reopenAndExpect(t, disk, blocks, 60)
		reopenAndExpect(t, disk, blocks, 60)
	}
	try(func(disk *memfs.FS) { check(t, disk.RemoveAll(lookupDir)) })
	try(func(disk *memfs.FS) {
		check(t, errors.Join(disk.RemoveAll(dir), build(t, disk, testChain(20), small()).Close()))
		for _, path := range segmentPaths(original) { // Beside the index of another ledger.
			check(t, vfs.WriteFileAtomic(disk, path, must(vfs.ReadFile(original, path))))
		}
	})
	for _, name := range must(original.List(lookupDir)) {
		path := filepath.Join(lookupDir, name)
		try(func(disk *memfs.FS) { check(t, disk.Remove(path)) })
		size := len(must(vfs.ReadFile(original, path)))
		for offset := 0; offset < size; offset += size/25 + 1 {
			try(func(disk *memfs.FS) { rewrite(t, disk, path, flip(offset)) })
			try(func(disk *memfs.FS) { rewrite(t, disk, path, func(data []byte) []byte { return data[:offset] }) })
		}
	}
}

func TestIndexIsRebuiltWhileInUse(t *testing.T) {
	disk, blocks := memfs.New(), testChain(40)
	l := build(t, disk, blocks, small())
	defer l.Close()
	x := l.index.Load()
	check(t, errors.Join(x.awaitMove(), x.store.db.CompactRange(util.Range{})))
	for _, name := range must(disk.List(lookupDir)) {
		if strings.HasSuffix(name, ".ldb") {
			rewrite(t, disk, filepath.Join(lookupDir, name), flip(10))
		}
	}
	expect(t, l, blocks, 40)
	if l.index.Load() == x {
		t.Error("the damage was not met")
	}
}

// A crash can tear one unsynced write out of the journal, and keep later ones.
func TestHoleInTheIndexIsFilled(t *testing.T) {
	disk, blocks := memfs.New(), testChain(40)
	l := build(t, disk, blocks[:10], small())
	early := l.state.Load().head
	check(t, l.Append(blocks[10:]...))
	x := l.index.Load()
	var hole leveldb.Batch
	hole.Put(numberKey(headPrefix, early.height), early.encode())
	lost := nameOf(keyPrefix, chain.KeyOf(blocks[12].Data.Data[0]))
	hole.Delete(lost[:])
	check(t, errors.Join(x.awaitMove(), x.store.db.Write(&hole, nil), l.Close()))
	reopenAndExpect(t, disk, blocks, 40)
	l = must(Open(disk, dir, small()))
	defer l.Close()
	if heads := len(l.index.Load().headKeys); heads != 1 {
		t.Errorf("the store still has %d heads", heads)
	}
}

func FuzzSegment(f *testing.F) {
	seed := memfs.New()
	check(f, build(f, seed, testChain(3), noStore()).Close())
	path := segmentPaths(seed)[0]
	whole := must(vfs.ReadFile(seed, path))
	f.Add(whole)
	f.Add(whole[:len(whole)-100])
	f.Fuzz(func(t *testing.T, data []byte) {
		disk := memfs.New()
		check(t, errors.Join(disk.MkdirAll(dir), vfs.WriteFileAtomic(disk, path, data)))
		l, err := Open(disk, dir, noStore())
		if err != nil {
			if errors.Is(err, fs.ErrNotExist) || !slices.Equal(must(vfs.ReadFile(disk, path)), data) {
				t.Fatalf("a refused file was changed, or passed for no ledger: %v", err)
			}
			return
		}
		defer l.Close()
		expect(t, l, testChain(3), int(l.Height()))
	})
}

func FuzzIndexValues(f *testing.F) {
	f.Add(head{height: 9, lastConfig: 2, last: position{4, 24}, end: position{4, 900}}.encode())
	f.Add([]byte("MANIFEST-000007"))
	f.Fuzz(func(t *testing.T, raw []byte) {
		if h, ok := decodeHead(raw); ok {
			if again, _ := decodeHead(h.encode()); again != h || h.end.offset < 0 || h.last.offset < 0 {
				t.Fatalf("%v came back as %v", h, again)
			}
		}
		if fd, ok := parseLevelName(string(raw)); ok && fd.String() != string(raw) {
			t.Fatalf("%q was read as %v", raw, fd)
		}
	})
}
