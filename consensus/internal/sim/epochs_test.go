package sim

// What the rig needs for a network whose members change. Its Topology is then
// all that may ever be a member, and each epoch has a part of that.

import (
	"fmt"
	"slices"
	"time"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/ledger"
	"github.com/rcanopus/rcanopus/internal/netgen"
)

// roster lists nodes by ID, which count from 1 across the shape.
type roster []topology.NodeID

func upTo(last topology.NodeID) (all roster) {
	for id := range last {
		all = append(all, id+1)
	}
	return all
}

func (r roster) without(ids ...topology.NodeID) roster {
	return slices.DeleteFunc(slices.Clone(r), func(id topology.NodeID) bool { return slices.Contains(ids, id) })
}

// part returns the topology of some of the nodes.
func (f *fixture) part(nodes roster, tuning topology.Tuning) *topology.Topology {
	var groups []*topology.Group
	for _, whole := range f.Topology.Groups {
		group := &topology.Group{ID: whole.ID, Name: whole.Name, Path: whole.Path}
		for _, superleaf := range whole.Superleaves {
			kept := *superleaf
			kept.Nodes = slices.DeleteFunc(slices.Clone(kept.Nodes), func(node *topology.Node) bool { return !slices.Contains(nodes, node.ID) })
			if len(kept.Nodes) > 0 {
				group.Superleaves = append(group.Superleaves, &kept)
			}
		}
		if len(group.Superleaves) > 0 {
			groups = append(groups, group)
		}
	}
	return f.arranged(groups, tuning)
}

// arranged returns a topology under the fixture's protocol.
func (f *fixture) arranged(groups []*topology.Group, tuning topology.Tuning) *topology.Topology {
	return must(must(topology.New(groups, tuning)).WithProtocol(f.Topology.Protocol()))
}

func upgraded(members *topology.Topology) *topology.Topology {
	return must(members.WithProtocol(topology.Protocol2))
}

// foundedBy returns a fixture whose genesis block lists only some of the nodes.
func (f *fixture) foundedBy(founders roster) *fixture {
	return f.startingWith(f.part(founders, f.Topology.Tuning))
}

func (f *fixture) startingWith(members *topology.Topology) *fixture {
	network := *f.Network
	network.Config = proto.CloneOf(f.Config)
	writeTopology(members)(network.Config.ChannelGroup)
	network.Genesis = must(netgen.GenesisBlock(f.Channel, network.Config))
	return &fixture{Network: &network, config: must(channelconfig.FromBlock(network.Genesis)), founders: members}
}

func writeTopology(members *topology.Topology) func(*common.ConfigGroup) {
	return func(root *common.ConfigGroup) { must(0, members.Write(root, topology.WriteOptions{})) }
}

// members is the topology after the chain's last block.
func (c *cluster) members() *topology.Topology {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.history.epochs[len(c.history.epochs)-1]
}

func (c *cluster) consenters() processes {
	members := c.members()
	return c.all.where(func(p *process) bool { return members.Node(p.ID) != nil })
}

// onboard stands in for a join with the latest config block. A node needs that if the genesis block lets it commit
// alone, for it would ask nobody. Any other starts from the genesis block here, which is harder.
func (p *process) onboard(fresh *ledger.Ledger) error {
	c := p.cluster
	if len(c.founders.Superleaves()) > 1 || c.founders.Node(p.ID) == nil {
		return nil
	}
	var blocks []*common.Block
	c.mu.Lock()
	for _, block := range c.history.blocks[1:] {
		blocks = append(blocks, proto.CloneOf(block.Block))
	}
	changed := len(c.history.epochs) > 1
	c.mu.Unlock()
	if !changed {
		return nil
	}
	for !chain.IsConfigBlock(blocks[len(blocks)-1]) {
		blocks = blocks[:len(blocks)-1]
	}
	return fresh.Append(blocks...)
}

// follow stands in for the front end's follower: it copies blocks for as long as the node is no member.
func (p *process) follow(l *life) {
	for c := p.cluster; ; {
		select {
		case <-l.ctx.Done():
			return
		case <-time.After(50 * time.Millisecond):
		}
		for {
			var next *common.Block
			height := l.ledger.Height()
			c.mu.Lock()
			if blocks := c.history.blocks; height < uint64(len(blocks)) && blocks[height-1].members.Node(p.ID) == nil {
				next = proto.CloneOf(blocks[height].Block)
			}
			c.mu.Unlock()
			if next == nil || (checkedLedger{l.ledger, p, l}).Append(next) != nil {
				break
			}
		}
	}
}

// proposeTopology sends the update to a topology through a node, unless that is in force.
func (c *cluster) proposeTopology(next *topology.Topology, via *process) *submission {
	c.mu.Lock()
	current := c.history.config
	c.mu.Unlock()
	if c.members().Equal(next) {
		return nil
	}
	// A front end builds an update on its own ledger.
	if !via.up() || via.life.ledger.Config().Sequence() != current.Sequence() {
		return nil
	}
	c.logf("an update is to make the members %v", names(next))
	update := c.newTransaction(c.configUpdate(c.t, current, writeTopology(next)))
	return c.enqueue(&submission{transaction: update, via: via, config: true, builtOn: current.Sequence()})
}

func names(members *topology.Topology) (all []string) {
	for _, node := range members.Nodes() {
		all = append(all, node.Name)
	}
	return all
}

// changeTo tries until a topology is in force.
func (c *cluster) changeTo(next *topology.Topology) {
	var tried time.Time
	turn := 0
	c.await(fmt.Sprintf("the members are %v", names(next)), func() bool {
		if time.Since(tried) > 2*time.Second {
			honest := c.honest()
			if turn++; c.proposeTopology(next, honest[turn%len(honest)]) != nil {
				tried = time.Now()
			}
		}
		return c.members().Equal(next)
	})
}
