package migrate

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer/etcdraft"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/internal/configtx"
	"github.com/rcanopus/rcanopus/internal/datadir"
	"github.com/rcanopus/rcanopus/internal/fabrictest"
	"github.com/rcanopus/rcanopus/internal/ledger"
	"github.com/rcanopus/rcanopus/internal/msptest"
	"github.com/rcanopus/rcanopus/internal/netgen"
	"github.com/rcanopus/rcanopus/internal/stockledger/stocktest"
	"github.com/rcanopus/rcanopus/internal/vfs"
	"github.com/rcanopus/rcanopus/internal/vfs/memfs"
)

const (
	channel   = "demo"
	blockPath = "/switch.block"
)

var must = fabrictest.Must

// stockChain is a channel of three Raft or four BFT consenters. Its ledgers are
// in memory, and the locks that show a running stock orderer are in dir.
type stockChain struct {
	*netgen.Network
	t      *testing.T
	dir    string
	disk   vfs.FS
	out    bytes.Buffer
	config *common.Config
	blocks []*common.Block
}

// newStockChain lets edits change the config of block 0.
func newStockChain(t *testing.T, consensusType string, edits ...fabrictest.Edit) *stockChain {
	shape := map[string][]int{"etcdraft": {3}, "BFT": {1, 1, 1, 1}}[consensusType]
	network, err := netgen.Generate(netgen.Spec{Shape: [][]int{shape}, PeerProtocol: consensusType})
	must(t, err)
	c := &stockChain{Network: network, t: t, dir: t.TempDir(), disk: memfs.New(), config: network.Config}
	root := c.config.ChannelGroup
	group := root.Groups[ordererGroup]
	delete(group.Values, "KafkaBrokers")
	fabrictest.SetOrdererValue("Capabilities", &common.Capabilities{Capabilities: map[string]*common.Capability{"V2_0": {}}})(root)
	if consensusType == "etcdraft" {
		delete(group.Values, "Orderers")
		group.Policies["BlockValidation"] = group.Policies["Writers"]
		var raft etcdraft.ConfigMetadata
		for i := range c.Nodes {
			raft.Consenters = append(raft.Consenters, &etcdraft.Consenter{Host: "127.0.0.1", Port: uint32(7050 + 10*i)})
		}
		fabrictest.SetOrdererValue(consensusTypeValue, &orderer.ConsensusType{Type: consensusType, Metadata: msptest.Marshal(&raft)})(root)
	}
	c.reconfigure(edits...)
	return c
}

// reconfigure appends a config block. No step replays the updates of history, so it has none.
func (c *stockChain) reconfigure(edits ...fabrictest.Edit) {
	for _, edit := range edits {
		edit(c.config.ChannelGroup)
	}
	c.config.Sequence++
	block, err := netgen.GenesisBlock(channel, c.config)
	must(c.t, err)
	c.order(block.Data.Data...)
}

func (c *stockChain) setState(state orderer.ConsensusType_State) {
	var err error
	c.config, err = withState(c.config, state)
	must(c.t, err)
	c.reconfigure()
}

// order appends a block that all consenters sign.
func (c *stockChain) order(envelopes ...[]byte) {
	block := chain.NewBlock(0, nil, envelopes)
	if height := len(c.blocks); height > 0 {
		block = chain.NewBlock(uint64(height), chain.HeaderHash(c.blocks[height-1].Header), envelopes)
		c.signAs(block, c.Nodes...)
	}
	c.blocks = append(c.blocks, block)
}

func (c *stockChain) signAs(block *common.Block, signers ...*netgen.Identity) {
	value := chain.MetadataValue(0, []byte("stock"))
	var signatures []*common.MetadataSignature
	for _, signer := range signers {
		header := chain.SignatureHeader(signer.Signer.Serialize())
		signature, err := signer.Signer.Sign(chain.SignedBytes(value, header, block.Header))
		must(c.t, err)
		signatures = append(signatures, &common.MetadataSignature{SignatureHeader: header, Signature: signature})
	}
	chain.SetMetadata(block, 0, value, signatures)
}

func (c *stockChain) transaction() []byte {
	return msptest.Marshal(fabrictest.Transaction(c.t, c.Client.Signer, channel, nil))
}

// node returns the steps on the files of one orderer.
func (c *stockChain) node(index int) Node {
	location := filepath.Join(c.dir, fmt.Sprint("node", index))
	return Node{Run: Run{Channel: channel, Out: &c.out}, Stock: location, Data: datadir.Dir{Disk: c.disk, Location: location}}
}

func (c *stockChain) lockPath(index int) string {
	return filepath.Join(c.node(index).Stock, "index", "LOCK")
}

// store gives a stopped consenter a ledger in two files.
func (c *stockChain) store(index int, blocks []*common.Block) {
	half := len(blocks) / 2
	stocktest.Write(c.t, c.disk, c.node(index).Stock, channel, stocktest.Encode(blocks[:half]...), stocktest.Encode(blocks[half:]...))
	must(c.t, os.MkdirAll(filepath.Dir(c.lockPath(index)), 0o700))
	must(c.t, os.WriteFile(c.lockPath(index), nil, 0o600))
}

// stop enters maintenance mode, and gives every consenter the whole chain.
func (c *stockChain) stop() {
	c.setState(orderer.ConsensusType_STATE_MAINTENANCE)
	for i := range c.Nodes {
		c.store(i, c.blocks)
	}
}

// plan keeps the nodes and their superleaves, at ports from firstPort on.
func (c *stockChain) plan(firstPort int) *configtx.Plan {
	text := "Groups:\n- Name: main\n  Superleaves:\n"
	for _, superleaf := range c.Topology.Superleaves() {
		text += fmt.Sprintf("  - Name: %s\n    MSPID: %s\n    Nodes:\n", superleaf.Name, superleaf.MSPID)
		for _, node := range superleaf.Nodes {
			must(c.t, os.WriteFile(filepath.Join(c.dir, node.Name+".pem"), node.Certificate, 0o600))
			text += fmt.Sprintf("    - {Name: %[1]s, Address: '127.0.0.1:%[2]d', Identity: %[1]s.pem}\n", node.Name, firstPort+10*int(node.ID-1))
		}
	}
	path := filepath.Join(c.dir, "topology.yaml")
	must(c.t, os.WriteFile(path, []byte(text), 0o600))
	plan, err := configtx.ReadPlan(path)
	must(c.t, err)
	return plan
}

// prepare has a majority of the administrators make a switch block.
func (c *stockChain) prepare(path string) {
	c.t.Helper()
	update := filepath.Join(c.t.TempDir(), "update")
	for i, admin := range c.OrdererAdmins[:len(c.OrdererAdmins)/2+1] {
		want := map[bool]string{true: "more administrators"}[i < len(c.OrdererAdmins)/2]
		msptest.WantError(c.t, c.node(0).Prepare(c.t.Context(), c.plan(7050), 0, Admin{admin.Signer, update}, path), want)
	}
}

func (c *stockChain) sign(index int, path string) error {
	return c.node(index).Sign(c.t.Context(), path, c.Nodes[index].Signer, "")
}

// signedSwitch takes the channel up to the step "switch".
func (c *stockChain) signedSwitch() {
	c.t.Helper()
	c.stop()
	c.prepare(blockPath)
	for i := range c.Nodes {
		must(c.t, c.sign(i, blockPath))
	}
}

func (c *stockChain) copyFile(from, to string) {
	content, err := vfs.ReadFile(c.disk, from)
	must(c.t, err)
	must(c.t, vfs.WriteFileAtomic(c.disk, to, content))
}

// openSwitched checks, as the orderer and a peer would, that a node has the stock chain and then the switch block.
func (c *stockChain) openSwitched(index int) *ledger.Ledger {
	c.t.Helper()
	stored, err := ledger.Open(c.disk, c.node(index).Data.Ledger(channel), ledger.Options{})
	must(c.t, err)
	c.t.Cleanup(func() { _ = stored.Close() })
	if stored.Height() != uint64(len(c.blocks)+1) || !stored.Config().HasOrdererCapability(channelconfig.RCanopusCapability) || !stored.Config().Maintenance() {
		c.t.Fatalf("the ledger has %d blocks after %d stock ones, or does not end with a switch in maintenance mode", stored.Height(), len(c.blocks))
	}
	for number, want := range c.blocks {
		got, err := stored.Block(uint64(number))
		must(c.t, err)
		got.Metadata.Metadata = got.Metadata.Metadata[:len(want.Metadata.Metadata)]
		if !bytes.Equal(stocktest.Encode(got), stocktest.Encode(want)) {
			c.t.Fatalf("block %d is not the stock ledger's", number)
		}
	}
	last, err := stored.Block(stored.Height() - 1)
	must(c.t, err)
	before, err := channelconfig.New(channel, c.config)
	must(c.t, err)
	must(c.t, before.VerifyBlockSignatures(last))
	_, err = before.CheckConfigTransaction(last.Data.Data[0])
	must(c.t, err)
	return stored
}
