package ledger

import (
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"slices"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"

	"github.com/rcanopus/rcanopus/internal/vfs"
	"github.com/rcanopus/rcanopus/internal/vfs/memfs"
)

const blocksPerAppend = 3

// atEveryChange runs a test once for each change that it makes to the disk, with a fault there.
// Fake time proves that no goroutine outlives Close.
func atEveryChange(t *testing.T, test func(t *testing.T, arm func(disk *spy, fault func() error), step uint64)) {
	config()
	for step, reached := uint64(0), true; reached && !t.Failed(); step++ {
		reached = false
		synctest.Test(t, func(t *testing.T) {
			t.Cleanup(func() {
				if t.Failed() {
					t.Logf("the fault was at change %d", step)
				}
			})
			test(t, func(disk *spy, fault func() error) {
				changes := uint64(0)
				disk.setHook(func(op, _ string) error {
					if op == "read" {
						return nil
					}
					if changes++; changes != step+1 {
						return nil
					}
					reached = true
					return fault()
				})
			}, step)
		})
	}
}

// live makes a ledger, restarts it halfway, and returns the height that it had promised when something failed.
func live(disk vfs.FS, blocks []*common.Block) (height int) {
	l, err := Create(disk, dir, blocks[0], small())
	if err != nil {
		return 0
	}
	for height = 1; height < len(blocks); height += blocksPerAppend {
		if height == 1+3*blocksPerAppend {
			_ = l.Close()
			if l, err = Open(disk, dir, small()); err != nil {
				return height
			}
		}
		if l.Append(blocks[height:height+blocksPerAppend]...) != nil {
			break
		}
	}
	_ = l.Close()
	return height
}

func TestCrashAtEveryChange(t *testing.T) {
	blocks := testChain(1 + 6*blocksPerAppend)
	for seed := range uint64(6) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			atEveryChange(t, func(t *testing.T, arm func(*spy, func() error), step uint64) {
				disk := &spy{FS: memfs.New()}
				found := disk.FS
				arm(disk, func() error {
					found = disk.Crash(rand.New(rand.NewPCG(seed, step)))
					return nil
				})
				promised := live(disk, blocks)
				l, err := Open(found, dir, small())
				if promised == 0 && errors.Is(err, fs.ErrNotExist) {
					l, err = Create(found, dir, blocks[0], small())
				}
				check(t, err)
				defer l.Close()
				height := int(l.Height())
				if height < promised || height > promised+blocksPerAppend || (height-1)%blocksPerAppend != 0 {
					t.Fatalf("the height is %d after %d were promised", height, promised)
				}
				expect(t, l, blocks, height)
				check(t, errors.Join(l.Append(blocks[height:]...), l.Close()))
				reopenAndExpect(t, found.Crash(nil), blocks, len(blocks))
			})
		})
	}
}

func TestFaultAtEveryChangeLeavesTheLedgerAsItWas(t *testing.T) {
	blocks := testChain(1 + 6*blocksPerAppend)
	for name, fault := range map[string]func(*memfs.FS) error{
		"one error": func(*memfs.FS) error { return syscall.EIO },
		"full disk": func(disk *memfs.FS) error { disk.SetFull(true); return nil },
		"dead disk": func(disk *memfs.FS) error { disk.SetFailing(true); return nil },
	} {
		t.Run(name, func(t *testing.T) {
			atEveryChange(t, func(t *testing.T, arm func(*spy, func() error), _ uint64) {
				disk := &spy{FS: memfs.New()}
				mend := func() {
					disk.SetFull(false)
					disk.SetFailing(false)
				}
				l := build(t, disk, blocks[:1], small())
				defer l.Close()
				arm(disk, func() error { return fault(disk.FS) })
				for some := range slices.Chunk(blocks[1:], blocksPerAppend) {
					height := int(l.Height())
					if err := l.Append(some...); err != nil {
						disk.SetFailing(false)
						expect(t, l, blocks, height)
						mend()
						check(t, errors.Join(l.Append(some[0]), l.Append(some[1:]...)))
					}
				}
				disk.setHook(nil)
				mend()
				expect(t, l, blocks, len(blocks))
				check(t, l.Close())
				reopenAndExpect(t, disk.Crash(nil), blocks, len(blocks))
			})
		})
	}
}

func TestBlockWhoseSyncFailedDoesNotComeBack(t *testing.T) {
	disk, blocks := &spy{FS: memfs.New()}, testChain(3)
	l := build(t, disk, blocks[:2], small())
	disk.setHook(func(op, _ string) error {
		if op == "sync" || op == "truncate" {
			return syscall.EIO
		}
		return nil
	})
	if err := l.Append(blocks[2]); !errors.Is(err, syscall.EIO) {
		t.Fatalf("got %v", err)
	}
	disk.setHook(nil)
	check(t, l.Close())
	reopenAndExpect(t, disk, blocks, 2)
}

func TestLedgerStartsAndServesOnAFullDisk(t *testing.T) {
	disk, blocks := memfs.New(), testChain(60)
	check(t, build(t, disk, blocks[:30], small()).Close())
	disk.SetFull(true)
	l, err := Open(disk, dir, small())
	check(t, err)
	defer l.Close()
	if err := l.Append(blocks[30]); !errors.Is(err, syscall.ENOSPC) || !strings.Contains(err.Error(), "has room") {
		t.Errorf("got %v", err)
	}
	expect(t, l, blocks, 30)
	disk.SetFull(false)
	for _, block := range blocks[30:] {
		check(t, l.Append(block))
	}
	expect(t, l, blocks, 60)
	if err := l.index.Load().awaitMove(); err != nil {
		t.Errorf("the index is not written again: %v", err)
	}
}
