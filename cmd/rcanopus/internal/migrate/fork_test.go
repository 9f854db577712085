package migrate

import (
	"fmt"
	"math/rand/v2"
	"os"
	"testing"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/internal/msptest"
	"github.com/rcanopus/rcanopus/internal/vfs"
	"github.com/rcanopus/rcanopus/internal/vfs/memfs"
)

func TestConsenterSignsOnlyAtTheEndOfItsOwnStoppedLedger(t *testing.T) {
	c := newStockChain(t, "etcdraft")
	c.stop()
	c.prepare(blockPath)

	running, err := vfs.OS.Lock(c.lockPath(1))
	must(t, err)
	wantError(t, c.sign(1, blockPath), "still running")
	wantError(t, c.node(1).Switch(t.Context(), blockPath), "still running")
	must(t, running.Close())
	must(t, os.Remove(c.lockPath(1)))
	wantError(t, c.sign(1, blockPath), "not a copy")

	c.store(1, c.blocks[:1])
	wantError(t, c.sign(1, blockPath), "has only 1 blocks")
	c.setState(orderer.ConsensusType_STATE_NORMAL)
	c.store(1, c.blocks)
	wantError(t, c.sign(1, blockPath), "would fork the channel")

	c.blocks = c.blocks[:1]
	c.setState(orderer.ConsensusType_STATE_MAINTENANCE)
	c.store(2, c.blocks)
	wantError(t, c.sign(2, blockPath), "follows a block of hash")
}

func TestConsenterSignsOneBlockOfANumber(t *testing.T) {
	c := newStockChain(t, "etcdraft")
	c.signedSwitch()
	c.prepare("/rival.block")
	c.disk = c.disk.(*memfs.FS).Crash(nil)
	wantError(t, c.sign(0, "/rival.block"), "has signed another switch block 2")
	must(t, c.sign(0, blockPath))
	wantError(t, c.node(0).Switch(t.Context(), blockPath, "/rival.block"), "are different blocks")
	must(t, c.node(0).Switch(t.Context(), blockPath))
	wantError(t, c.node(0).Switch(t.Context(), "/rival.block"), "holds a ledger without this switch block")

	// After a cancellation, the old block fits nowhere and a new one may be signed.
	c.setState(orderer.ConsensusType_STATE_NORMAL)
	c.stop()
	wantError(t, c.node(0).Data.CheckStock(), "two histories")
	wantError(t, c.node(0).Switch(t.Context(), blockPath), "two histories")
	wantError(t, c.node(1).Switch(t.Context(), blockPath), "would fork the channel")
	wantError(t, c.sign(0, blockPath), "left from a cancelled migration")
	must(t, c.disk.RemoveAll(c.node(0).Data.Ledger(channel)))
	c.prepare("/second.block")
	for i := range c.Nodes {
		must(t, c.sign(i, "/second.block"))
	}
	must(t, c.disk.MkdirAll(c.node(0).Data.Consensus(channel)))
	wantError(t, c.node(0).Switch(t.Context(), "/second.block"), "is left from the switch at block 2")
	must(t, c.disk.RemoveAll(c.node(0).Data.Consensus(channel)))
	must(t, c.node(0).Switch(t.Context(), "/second.block"))
	must(t, c.node(0).Data.CheckStock())
	c.openSwitched(0)
}

func TestSwitchNeedsEveryConsenter(t *testing.T) {
	for _, consensusType := range []string{"etcdraft", "BFT"} {
		t.Run(consensusType, func(t *testing.T) {
			c := newStockChain(t, consensusType)
			c.stop()
			c.prepare(blockPath)
			for i := 1; i < len(c.Nodes); i++ {
				must(t, c.sign(i, blockPath))
			}
			wantError(t, c.node(1).Switch(t.Context(), blockPath), `stock consenters, ["127.0.0.1:7050"]`)

			refusals := map[string][3]string{
				"etcdraft": {"one key signs for", "not an orderer organisation", "name it with --consenter"},
				"BFT":      {"not that of a consenter", "not that of a consenter", "not that of a consenter"},
			}[consensusType]
			wantError(t, c.node(0).Sign(t.Context(), blockPath, c.Nodes[1].Signer, "127.0.0.1:7050"), refusals[0])
			wantError(t, c.node(0).Sign(t.Context(), blockPath, c.Client.Signer, "127.0.0.1:7050"), refusals[1])
			wantError(t, c.node(0).Sign(t.Context(), blockPath, c.OrdererAdmins[0].Signer, ""), refusals[2])

			must(t, c.sign(0, blockPath))
			file, err := c.node(0).readBlockFile(blockPath)
			must(t, err)
			var slot common.Metadata
			must(t, proto.Unmarshal(file.Metadata.Metadata[0], &slot))
			slot.Signatures[0].Signature = slot.Signatures[1].Signature
			file.Metadata.Metadata[0] = msptest.Marshal(&slot)
			raw := msptest.Marshal(file.Block)
			must(t, vfs.WriteFileAtomic(c.disk, "/forged.block", raw))
			wantError(t, c.node(1).Switch(t.Context(), "/forged.block"), "signature for consenter 127.0.0.1:7050 is refused")
			must(t, vfs.WriteFileAtomic(c.disk, "/short.block", raw[:len(raw)/2]))
			wantError(t, c.node(1).Switch(t.Context(), "/short.block"), "not a whole config block")
			wantError(t, c.node(1).Data.CheckStock(), "rcanopus migrate")
		})
	}
}

// fusedDisk loses its power at one of the operations that make something durable.
type fusedDisk struct {
	*memfs.FS
	left  int
	rng   *rand.Rand
	after *memfs.FS
}

func (d *fusedDisk) burn() {
	if d.left--; d.left == 0 {
		d.after = d.Crash(d.rng)
	}
}

func (d *fusedDisk) Rename(from, to string) error { d.burn(); return d.FS.Rename(from, to) }
func (d *fusedDisk) SyncDir(dir string) error     { d.burn(); return d.FS.SyncDir(dir) }

func (d *fusedDisk) Create(path string) (vfs.File, error) {
	d.burn()
	file, err := d.FS.Create(path)
	return fusedFile{file, d}, err
}

type fusedFile struct {
	vfs.File
	disk *fusedDisk
}

func (f fusedFile) Sync() error { f.disk.burn(); return f.File.Sync() }

func TestStepsSurviveAPowerCutAnywhere(t *testing.T) {
	c := newStockChain(t, "etcdraft")
	c.order(c.transaction())
	c.stop()
	c.prepare(blockPath)
	must(t, c.sign(0, blockPath))
	must(t, c.sign(1, blockPath))
	c.copyFile(blockPath, "/unsigned.block")
	cuts := 0
	for finished := false; !finished; {
		cuts++
		for seed := range uint64(2) {
			must(t, c.disk.RemoveAll(c.node(2).Data.Root()))
			must(t, c.disk.SyncDir(c.node(2).Stock))
			c.copyFile("/unsigned.block", blockPath)
			fused := &fusedDisk{FS: c.disk.(*memfs.FS), left: cuts, rng: rand.New(rand.NewPCG(seed, uint64(cuts)))}
			c.disk = fused
			steps := []func() error{func() error { return c.sign(2, blockPath) }, func() error { return c.node(2).Switch(t.Context(), blockPath) }}
			for len(steps) > 0 && steps[0]() == nil {
				steps = steps[1:]
			}
			if c.disk, finished = fused.after, fused.after == nil; finished {
				c.disk = fused.FS
			}
			t.Run(fmt.Sprintf("cut %d seed %d", cuts, seed), func(t *testing.T) {
				if visible, _ := c.node(2).hasLedger(); visible || c.node(2).Data.CheckStock() == nil {
					must(t, c.openSwitched(2).Close())
				}
				for _, step := range steps {
					must(t, step())
				}
				must(t, c.node(2).Data.CheckStock())
				must(t, c.openSwitched(2).Close())
			})
		}
	}
	if cuts < 15 {
		t.Fatalf("only %d operations were cut", cuts)
	}
}
