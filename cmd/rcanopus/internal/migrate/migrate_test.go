package migrate

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	mspproto "github.com/hyperledger/fabric-protos-go-apiv2/msp"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/fabrictest"
	"github.com/rcanopus/rcanopus/internal/msptest"
	"github.com/rcanopus/rcanopus/internal/stockledger/stocktest"
	"github.com/rcanopus/rcanopus/internal/vfs"
	"github.com/rcanopus/rcanopus/internal/vfs/memfs"
)

var wantError = msptest.WantError

func TestAllNodesGetOneChainWithEveryOddity(t *testing.T) {
	for _, consensusType := range []string{"etcdraft", "BFT"} {
		t.Run(consensusType, func(t *testing.T) {
			c := newStockChain(t, consensusType)
			twice := c.transaction()
			odd := [][]byte{twice, {0xff, 0xff}, {}, twice, msptest.Marshal(&common.Envelope{Payload: []byte("unsigned")})}
			c.order(odd...)
			c.order(twice)
			c.blocks[2].Metadata.Metadata = c.blocks[2].Metadata.Metadata[:4]
			c.stop()
			c.prepare(blockPath)

			// Each signs a copy of its own. The last node is new, and has only the block files.
			var copies []string
			for i := range c.Nodes {
				copies = append(copies, fmt.Sprint(blockPath, i))
				c.copyFile(blockPath, copies[i])
				must(t, c.sign(i, copies[i]))
			}
			c.store(len(c.Nodes), c.blocks)
			must(t, os.Remove(c.lockPath(len(c.Nodes))))
			var first []byte
			for i := range len(c.Nodes) + 1 {
				wantError(t, c.node(i).Data.CheckStock(), "rcanopus migrate")
				slices.Reverse(copies)
				must(t, c.node(i).Switch(t.Context(), copies...))
				must(t, c.node(i).Data.CheckStock())
				stored := c.openSwitched(i)
				raw, err := stored.RawBlock(stored.Height() - 1)
				if must(t, err); i == 0 {
					first = raw
				} else if !bytes.Equal(raw, first) {
					t.Fatalf("node %d has another switch block than node 0", i)
				}
				if at, found, err := stored.Find(chain.KeyOf(twice)); !found || at != (chain.Location{Block: 1}) {
					t.Fatalf("the repeated transaction is at %v (%v, %v), want its first place", at, found, err)
				}
			}
		})
	}
}

func TestHistoryMayHoldWhatRCanopusRefuses(t *testing.T) {
	addIdemix := func(root *common.ConfigGroup) {
		root.Groups["Application"].Groups["Anonymous"] = &common.ConfigGroup{
			Values: map[string]*common.ConfigValue{"MSP": {Value: msptest.Marshal(&mspproto.MSPConfig{Type: 1})}},
		}
	}
	var raft []byte
	c := newStockChain(t, "etcdraft", addIdemix, func(root *common.ConfigGroup) {
		raft = root.Groups[ordererGroup].Values[consensusTypeValue].Value
	}, fabrictest.SetOrdererValue(consensusTypeValue, &orderer.ConsensusType{Type: "kafka"}))
	c.order(c.transaction())
	c.reconfigure(func(root *common.ConfigGroup) { root.Groups[ordererGroup].Values[consensusTypeValue].Value = raft })
	c.stop()
	for range 2 { // The second run reads the config from the import.
		wantError(t, c.node(0).Prepare(t.Context(), c.plan(7050), 0, Admin{Signer: c.OrdererAdmins[0].Signer}, blockPath), "uses Idemix")
	}
	c.reconfigure(func(root *common.ConfigGroup) { delete(root.Groups["Application"].Groups, "Anonymous") })
	c.signedSwitch()
	must(t, c.node(0).Switch(t.Context(), blockPath))
	c.openSwitched(0)
}

func TestImportRefusesAForgedOrDamagedBlock(t *testing.T) {
	c := newStockChain(t, "BFT")
	for range 3 {
		c.order(c.transaction())
	}
	node := 0
	for reason, spoil := range map[string]func(*common.Block){
		"do not match the data hash": func(block *common.Block) { block.Data.Data[0][20]++ },
		"names the previous hash":    func(block *common.Block) { block.Header.PreviousHash[0]++; c.signAs(block, c.Nodes...) },
		"does not meet policy":       func(block *common.Block) { c.signAs(block, c.Nodes[0], c.Client) },
	} {
		node++
		blocks := append(slices.Clone(c.blocks[:3]), proto.CloneOf(c.blocks[3]))
		spoil(blocks[3])
		c.store(node, blocks)
		err := c.node(node).Import(t.Context())
		for _, part := range []string{reason, "blockfile_000001", fmt.Sprint("offset ", len(stocktest.Encode(blocks[2]))), "restore"} {
			wantError(t, err, part)
		}
		c.store(node, c.blocks)
		c.out.Reset()
		if must(t, c.node(node).Import(t.Context())); !strings.Contains(c.out.String(), "Verified 4 blocks of channel \"demo\", 1 of them in this run") {
			t.Fatalf("the import of the mended ledger did not go on from block 3: %s", &c.out)
		}
	}
}

func TestTornTailPassesOnlyBesideARunningOrderer(t *testing.T) {
	c := newStockChain(t, "etcdraft")
	c.stop()
	c.prepare(blockPath)
	stocktest.Write(t, c.disk, c.node(1).Stock, channel, stocktest.Encode(c.blocks[0]), append(stocktest.Encode(c.blocks[1]), 100, 2))
	wantError(t, c.node(1).Import(t.Context()), "torn tail")
	wantError(t, c.sign(1, blockPath), "torn tail")
	running, err := vfs.OS.Lock(c.lockPath(1))
	must(t, err)
	defer running.Close()
	must(t, c.node(1).Import(t.Context()))
}

func TestImportResumesOnlyTheSameChain(t *testing.T) {
	c := newStockChain(t, "etcdraft")
	for range batchBlocks + 2 {
		c.order([]byte("filler"))
	}
	c.store(0, c.blocks)
	interrupted, cancel := context.WithCancel(t.Context())
	cancel()
	wantError(t, c.node(0).Import(interrupted), "run the same command again")
	must(t, c.node(0).Import(t.Context()))
	if !regexp.MustCompile(`Verified 256 blocks, .* MiB \(9\d%\)`).Match(c.out.Bytes()) {
		t.Fatalf("no progress was shown after the first batch: %s", &c.out)
	}

	c.blocks = c.blocks[:len(c.blocks)-1]
	c.store(0, c.blocks)
	wantError(t, c.node(0).Import(t.Context()), "an earlier import ends with block 258")
	c.order([]byte("another history"))
	c.store(0, c.blocks)
	wantError(t, c.node(0).Import(t.Context()), "an earlier import ends with block 258")
}

func TestDryRunsWriteNothing(t *testing.T) {
	c := newStockChain(t, "etcdraft")
	dry := func(step func(Node) error) {
		t.Helper()
		node, disk := c.node(2), c.disk.(*memfs.FS)
		node.DryRun, node.Data.Location = true, "/elsewhere"
		before := disk.Usage("/")
		c.out.Reset()
		must(t, step(node))
		if _, err := disk.List("/elsewhere"); err == nil || disk.Usage("/") != before || !strings.Contains(c.out.String(), "Dry run") {
			t.Fatalf("the dry run wrote something, or did not say so: %s", &c.out)
		}
	}
	c.store(2, c.blocks)
	dry(func(n Node) error { return n.Import(t.Context()) })
	dry(func(n Node) error {
		return n.Prepare(t.Context(), c.plan(7050), 0, Admin{Signer: c.OrdererAdmins[0].Signer}, blockPath)
	})
	c.stop()
	c.prepare(blockPath)
	dry(func(n Node) error { return n.Sign(t.Context(), blockPath, c.Nodes[2].Signer, "") })
	for i := range c.Nodes {
		must(t, c.sign(i, blockPath))
	}
	dry(func(n Node) error { return n.Switch(t.Context(), blockPath) })
}

func TestPeersMustFindTheSwitch(t *testing.T) {
	// Below V3_0 a channel may have global addresses alone, which the nodes' own then replace.
	c := newStockChain(t, "etcdraft", func(root *common.ConfigGroup) {
		root.Values["Capabilities"].Value = root.Groups[ordererGroup].Values["Capabilities"].Value
		root.Values["OrdererAddresses"] = &common.ConfigValue{Value: msptest.Marshal(&common.OrdererAddresses{Addresses: []string{"127.0.0.1:7050"}})}
		delete(root.Groups[ordererGroup].Groups["Orderer1MSP"].Values, "Endpoints")
	})
	c.stop()
	admin := Admin{Signer: c.OrdererAdmins[0].Signer}
	wantError(t, c.node(0).Prepare(t.Context(), c.plan(7060), 0, admin, blockPath), "serves none of those endpoints")
	must(t, c.node(0).Prepare(t.Context(), c.plan(7030), 0, admin, blockPath))
}

func TestAdministratorMustNotLockItselfOut(t *testing.T) {
	c := newStockChain(t, "etcdraft", func(root *common.ConfigGroup) {
		delete(root.Groups[ordererGroup].Groups["Orderer1MSP"].Policies, "Readers")
	})
	c.store(0, c.blocks)
	node := c.node(0)
	node.DryRun = true
	wantError(t, node.Prepare(t.Context(), c.plan(7050), 0, Admin{Signer: c.OrdererAdmins[0].Signer}, blockPath), "/Channel/Orderer/Readers")
}

func TestAdministratorsSignOnlyTheirOwnUpdate(t *testing.T) {
	c := newStockChain(t, "BFT")
	c.stop()
	prepare := func(admin, firstPort int, update string) error {
		return c.node(0).Prepare(t.Context(), c.plan(firstPort), 0, Admin{c.OrdererAdmins[admin].Signer, update}, blockPath)
	}
	update := filepath.Join(c.dir, "update")
	wantError(t, prepare(0, 7050, ""), "add --update FILE")
	for range 2 {
		wantError(t, prepare(0, 7050, update), `1 in all, which do not meet ["/Channel/Orderer/Admins"]`)
	}
	wantError(t, prepare(1, 7060, update), "holds another update")
}

func TestPrepareRefusals(t *testing.T) {
	c := newStockChain(t, "etcdraft")
	admin := Admin{Signer: c.OrdererAdmins[0].Signer}
	c.store(0, c.blocks)
	wantError(t, c.node(0).Prepare(t.Context(), c.plan(7050), 0, admin, blockPath), "outside maintenance mode")
	c.stop()
	wantError(t, c.node(0).Prepare(t.Context(), c.plan(7050), 0, Admin{Signer: c.Admin.Signer}, blockPath), "not an orderer organisation")
	must(t, c.node(0).Prepare(t.Context(), c.plan(7060), 0, admin, "/moved.block"))
	if !strings.Contains(c.out.String(), `Warning: the endpoints ["127.0.0.1:7050"]`) {
		t.Fatalf("no warning of the endpoint that loses its node: %s", &c.out)
	}

	// A block that may be signed by now is neither made again nor replaced.
	c.prepare(blockPath)
	must(t, c.sign(1, blockPath))
	before, err := vfs.ReadFile(c.disk, blockPath)
	must(t, err)
	must(t, c.node(0).Prepare(t.Context(), c.plan(7050), 0, admin, blockPath))
	wantError(t, c.node(0).Prepare(t.Context(), c.plan(7060), 0, admin, blockPath), "another topology")
	wantError(t, c.node(0).Prepare(t.Context(), c.plan(7050), topology.Protocol1, admin, blockPath), "is a switch to protocol 2")
	if after, err := vfs.ReadFile(c.disk, blockPath); err != nil || !bytes.Equal(before, after) {
		t.Fatalf("the block's file has changed (%v)", err)
	}
}
