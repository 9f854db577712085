// Package chaintest cuts and signs blocks with a generated network's keys, for tests of whoever verifies them.
package chaintest

import (
	"testing"
	"time"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/blockmeta"
	"github.com/rcanopus/rcanopus/internal/fabrictest"
	"github.com/rcanopus/rcanopus/internal/merkle"
	"github.com/rcanopus/rcanopus/internal/msptest"
	"github.com/rcanopus/rcanopus/internal/netgen"
)

// Chain is a ledger in memory.
type Chain struct {
	*netgen.Network
	Blocks []*common.Block
	// Signers sign the next block. At first they are f+1 superleaves of the first group.
	Signers []*netgen.Identity
	// Current is the config in force, and LastConfig its block.
	Current    *channelconfig.Config
	LastConfig uint64

	tb testing.TB
}

// New makes a network of the shape GxSxN, and a chain that holds its genesis block.
func New(tb testing.TB, shape string) *Chain {
	tb.Helper()
	groups, err := netgen.ParseShape(shape)
	fabrictest.Must(tb, err)
	network, err := netgen.Generate(netgen.Spec{Shape: groups})
	fabrictest.Must(tb, err)
	return Of(tb, network, network.Channel)
}

// Of starts a channel that a network's orderers serve.
func Of(tb testing.TB, network *netgen.Network, channel string) *Chain {
	tb.Helper()
	genesis, err := netgen.GenesisBlock(channel, network.Config)
	fabrictest.Must(tb, err)
	c := &Chain{Network: network, Blocks: []*common.Block{genesis}, tb: tb}
	c.Current, err = channelconfig.FromBlock(genesis)
	fabrictest.Must(tb, err)
	c.Signers = c.Vouchers(network.Topology.Groups[0])
	return c
}

// Vouchers returns a node of each of f+1 superleaves of a group.
func (c *Chain) Vouchers(group *topology.Group) (nodes []*netgen.Identity) {
	for _, superleaf := range group.Superleaves[:group.Faults()+1] {
		nodes = append(nodes, c.Nodes[superleaf.Nodes[0].ID-1])
	}
	return nodes
}

// Encoded returns a marshalled block.
func (c *Chain) Encoded(number int) []byte { return msptest.Marshal(c.Blocks[number]) }

// Transactions returns new marshalled envelopes of the network's client.
func (c *Chain) Transactions(count int) (envelopes [][]byte) {
	for i := range count {
		envelopes = append(envelopes, msptest.Marshal(fabrictest.Transaction(c.tb, c.Client.Signer, c.Current.ChannelID(), []byte{byte(i)})))
	}
	return envelopes
}

// Cut returns the next block, and does not add it.
func (c *Chain) Cut(envelopes ...[]byte) *common.Block {
	number := uint64(len(c.Blocks))
	block, lastConfig := chain.NewBlock(number, chain.HeaderHash(c.Blocks[number-1].Header), envelopes), c.LastConfig
	if chain.IsConfigBlock(block) {
		lastConfig = number
	}
	value := chain.MetadataValue(lastConfig, blockmeta.Metadata{Cycle: 10 * number, Root: merkle.Root(envelopes)}.Encode())
	var signatures []*common.MetadataSignature
	for _, node := range c.Signers {
		header := chain.SignatureHeader(node.Signer.Serialize())
		signatures = append(signatures, &common.MetadataSignature{SignatureHeader: header, Signature: c.Sign(node, chain.SignedBytes(value, header, block.Header))})
	}
	chain.SetMetadata(block, lastConfig, value, signatures)
	return block
}

// Sign returns a member's signature.
func (c *Chain) Sign(member *netgen.Identity, message []byte) []byte {
	signature, err := member.Signer.Sign(message)
	fabrictest.Must(c.tb, err)
	return signature
}

// Add cuts the next block and adds it.
func (c *Chain) Add(envelopes ...[]byte) *common.Block {
	block := c.Cut(envelopes...)
	c.Blocks = append(c.Blocks, block)
	return block
}

// Reconfigure adds the config block of an edit that all admins approve.
func (c *Chain) Reconfigure(edit fabrictest.Edit) *common.Block {
	c.tb.Helper()
	approvers := []chain.Signer{c.Admin.Signer}
	for _, admin := range c.OrdererAdmins {
		approvers = append(approvers, admin.Signer)
	}
	update := fabrictest.ComputeUpdate(c.tb, c.Current.ChannelID(), c.Current.Proto(), edit)
	envelope, next, err := c.Current.ProposeUpdate(fabrictest.UpdateDraft(c.tb, update, approvers...).Sign(c.tb), c.Signers[0].Signer, time.Now())
	fabrictest.Must(c.tb, err)
	block := c.Add(envelope)
	c.Current, c.LastConfig = next, block.Header.Number
	return block
}

// RemoveFirstGroup adds the config block that does so. The second group signs from then on.
func (c *Chain) RemoveFirstGroup() *common.Block {
	c.tb.Helper()
	rest, err := topology.New(c.Topology.Groups[1:], c.Topology.Tuning)
	fabrictest.Must(c.tb, err)
	block := c.Reconfigure(func(root *common.ConfigGroup) { fabrictest.Must(c.tb, rest.Write(root, topology.WriteOptions{})) })
	c.Signers = c.Vouchers(rest.Groups[0])
	return block
}
