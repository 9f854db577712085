package wal

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/rcanopus/rcanopus/internal/vfs"
	"github.com/rcanopus/rcanopus/internal/vfs/memfs"
)

const (
	testDir  = "wal"
	testPath = testDir + "/" + liveName
)

var sample = []string{"base", "first update", "the second update", "the last"}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func parts(record string) [][]byte { return [][]byte{[]byte(record)} }

func open(fs vfs.FS, dir string) (l *Log, records []string, err error) {
	l, err = Open(fs, dir, func(record []byte) error {
		records = append(records, string(record))
		return nil
	})
	return l, records, err
}

// expect opens a log, and checks its records.
func expect(t testing.TB, fs vfs.FS, dir string, want ...string) *Log {
	t.Helper()
	l, records, err := open(fs, dir)
	must(t, err)
	if !slices.Equal(records, want) {
		t.Fatalf("got %d records %.40q, want %d %.40q", len(records), records, len(want), want)
	}
	return l
}

// write replaces a log's records.
func write(l *Log, records ...string) error {
	draft, err := l.Draft(parts(records[0]))
	if err == nil {
		err = l.Replace(draft, parts(records[1]))
	}
	for _, record := range records[2:] {
		if err == nil {
			err = l.Append(parts(record))
		}
	}
	return err
}

func image(t testing.TB, records ...string) []byte {
	t.Helper()
	fs := memfs.New()
	must(t, write(expect(t, fs, testDir), records...))
	data, err := vfs.ReadFile(fs, testPath)
	must(t, err)
	return data
}

func diskWith(t testing.TB, data []byte) *memfs.FS {
	t.Helper()
	fs := memfs.New()
	must(t, fs.MkdirAll(testDir))
	must(t, vfs.WriteFileAtomic(fs, testPath, data))
	return fs
}

// recordAt returns which record of the sample has an offset, and where it starts. The file's header is record -1.
func recordAt(offset int) (index, start int) {
	index, end := -1, segmentHeaderSize
	for offset >= end {
		index++
		start, end = end, end+recordHeaderSize+len(sample[index])
	}
	return index, start
}

func expectDamage(t *testing.T, data []byte, offset int) {
	t.Helper()
	fs := diskWith(t, data)
	_, _, err := open(fs, testDir)
	if !errors.Is(err, ErrDamaged) || !strings.Contains(err.Error(), fmt.Sprintf("%q is damaged at offset %d:", testPath, offset)) ||
		!strings.Contains(err.Error(), "move the file away") {
		t.Fatalf("got %v, want damage at offset %d", err, offset)
	}
	if after, err := vfs.ReadFile(fs, testPath); err != nil || !bytes.Equal(after, data) {
		t.Fatalf("the damaged file was changed (%v)", err)
	}
}

func expectTrimmed(t *testing.T, data []byte, want ...string) {
	t.Helper()
	fs := diskWith(t, data)
	l := expect(t, fs, testDir, want...)
	must(t, l.Append(parts("+")))
	if usage := fs.Usage(testDir); usage != l.Size() {
		t.Fatalf("the file has %d bytes, and the log %d", usage, l.Size())
	}
	expect(t, fs.Crash(nil), testDir, append(slices.Clone(want), "+")...)
}

func TestRecordsOfAllSizesOnTheRealDisk(t *testing.T) {
	dir := t.TempDir()
	l := expect(t, vfs.OS, dir)
	must(t, write(l, sample...))
	var mixed [][]byte
	for i, size := range append([]int{1, directBytes, 0, 3 * directBytes, 7}, slices.Repeat([]int{directBytes - 1}, 20)...) {
		mixed = append(mixed, bytes.Repeat([]byte{byte(i)}, size))
	}
	must(t, l.Append(mixed))
	if err := l.Append(nil); err == nil {
		t.Error("an empty record is accepted")
	}
	must(t, l.Close())
	must(t, expect(t, vfs.OS, dir, append(slices.Clone(sample), string(slices.Concat(mixed...)))...).Close())
}

func TestEveryCut(t *testing.T) {
	data := image(t, sample...)
	for length := range data {
		if index, _ := recordAt(length); index < sealedRecords {
			fs := diskWith(t, data[:length])
			l, _, err := open(fs, testDir)
			must(t, err)
			if kept, err := vfs.ReadFile(fs, l.CutShort); err != nil || !bytes.Equal(kept, data[:length]) || l.Size() != 0 {
				t.Fatalf("a file cut at %d was not set aside: %v", length, err)
			}
		} else {
			expectTrimmed(t, data[:length], sample[:index]...)
		}
	}
}

func TestEveryFlippedByte(t *testing.T) {
	whole := image(t, sample...)
	for offset := range whole {
		data := bytes.Clone(whole)
		data[offset] ^= 0x10
		if index, start := recordAt(offset); index < len(sample)-1 {
			expectDamage(t, data, start)
		} else {
			expectTrimmed(t, data, sample[:index]...)
		}
	}
}

func TestDamageFarFromTheNextRecord(t *testing.T) {
	start := len(image(t, "a", "b"))
	for size := bufferBytes - 2*recordHeaderSize; size <= bufferBytes; size += 5 {
		data := image(t, "a", "b", strings.Repeat("c", size), "d")
		data[start] ^= 1
		expectDamage(t, data, start)
	}
}

func TestTornRecordThatHoldsALog(t *testing.T) {
	data := image(t, "a", "b", string(image(t, sample...)))
	clear(data[len(image(t, "a", "b")):][:recordHeaderSize])
	expectTrimmed(t, data, "a", "b")
}

func TestLaterVersionIsRefused(t *testing.T) {
	data := image(t, sample...)
	binary.BigEndian.PutUint32(data[8:], formatVersion+1)
	binary.BigEndian.PutUint32(data[20:], crc32.Checksum(data[:20], castagnoli))
	if _, _, err := open(diskWith(t, data), testDir); err == nil || errors.Is(err, ErrDamaged) || !strings.Contains(err.Error(), "version 2") {
		t.Fatalf("got %v", err)
	}
}

// fuse is a disk that fails for good just before one of its syncs.
type fuse struct {
	*memfs.FS
	syncsLeft *int
}

type fusedFile struct {
	vfs.File
	fuse
}

func (f fuse) burn() {
	if *f.syncsLeft--; *f.syncsLeft < 0 {
		f.SetFailing(true)
	}
}

func (f fuse) SyncDir(dir string) error {
	f.burn()
	return f.FS.SyncDir(dir)
}

func (f fuse) Create(path string) (vfs.File, error) {
	file, err := f.FS.Create(path)
	return fusedFile{file, f}, err
}

func (f fusedFile) Sync() error {
	f.burn()
	return f.File.Sync()
}

func TestCrashBeforeEverySync(t *testing.T) {
	long := strings.Repeat("long ", directBytes/4)
	states := [][]string{nil, {"a", "b"}, {"a", "b", long}, {"a", "b", long, "c"}, {long, "d"}, {long, "d", "e"}}
	for seed := range uint64(300) {
		fs := memfs.New()
		l := expect(t, fuse{fs, new(int(seed % 9))}, testDir)
		done := 0
		for _, state := range states[1:] {
			if (len(state) == 2 && write(l, state...) != nil) || (len(state) > 2 && l.Append(parts(state[len(state)-1])) != nil) {
				break
			}
			done++
		}
		fs = fs.Crash(rand.New(rand.NewPCG(seed, 0)))
		l, records, err := open(fs, testDir)
		if err != nil || (!slices.Equal(records, states[done]) && !slices.Equal(records, states[done+1])) {
			t.Fatalf("seed %d: after step %d the log has %.10q (%v)", seed, done, records, err)
		}
		if usage := fs.Usage(testDir); usage != l.Size() {
			t.Fatalf("seed %d: the folder has %d bytes, and the log %d", seed, usage, l.Size())
		}
	}
}

func TestFullDiskLosesNothing(t *testing.T) {
	fs := diskWith(t, image(t, sample...))
	l := expect(t, fs, testDir, sample...)
	fs.SetFull(true)
	for _, err := range []error{l.Append(parts(strings.Repeat("x", 10000))), write(l, "a", "b")} {
		if !errors.Is(err, syscall.ENOSPC) {
			t.Errorf("got %v", err)
		}
	}
	must(t, l.Close())
	fs.SetFull(false)
	expect(t, fs, testDir, sample...)
}

func TestFolderKeepsNoDraftsAndFewOldLogs(t *testing.T) {
	fs := memfs.New()
	l := expect(t, fs, testDir)
	for number := range uint64(5) {
		must(t, write(l, sample...))
		_, err := l.SetAside(number)
		must(t, err)
	}
	_, err := l.Draft(parts("never used"))
	must(t, err)
	must(t, l.Close())
	names, err := fs.List(testDir)
	must(t, err)
	names = slices.DeleteFunc(names, func(name string) bool { return name == lockName })
	if want := []string{"aside-0000000000000002", "aside-0000000000000003", "aside-0000000000000004"}; !slices.Equal(names, want) {
		t.Fatalf("the folder has %v", names)
	}
	expect(t, fs, testDir)
}

func FuzzOpen(f *testing.F) {
	whole := image(f, sample...)
	for _, data := range [][]byte{nil, whole, whole[:len(whole)-3], whole[:50], append(bytes.Clone(whole), make([]byte, 40)...)} {
		f.Add(data)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		switch l, records, err := open(diskWith(t, data), testDir); {
		case err == nil && l.CutShort == "":
			expectTrimmed(t, data, records...)
		case err != nil && !strings.Contains(err.Error(), testPath):
			t.Fatalf("the error does not name the file: %v", err)
		}
	})
}
