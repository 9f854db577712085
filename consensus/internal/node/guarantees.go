package node

import (
	"cmp"
	"context"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

var _ chain.Guarantees = (*Chain)(nil)

// Barrier implements chain.Guarantees.
func (c *Chain) Barrier(ctx context.Context) (uint64, error) { return c.intake.Barrier(ctx) }

// Equivocations implements chain.Guarantees.
func (c *Chain) Equivocations() ([]chain.Equivocation, error) { return c.keeper.List() }

// examine keeps the evidence among a cycle's duplicates. Failing to must not stop the ledger.
func (c *Chain) examine(repeats [][]byte) {
	count, err := c.keeper.Examine(repeats)
	c.meter.equivocations.Add(float64(count))
	if err != nil {
		c.config.Logger.Warnf("Cannot keep the evidence of a client's equivocation: %v", err)
	}
}

// Membership implements chain.Guarantees.
func (c *Chain) Membership() (chain.Membership, error) {
	n, err := c.member()
	if err != nil {
		return chain.Membership{}, err
	}
	n.Lock()
	defer n.unlockUnchanged()
	return n.membership(), nil
}

// member returns the running node, unless it has left the channel.
func (c *Chain) member() (*node, error) {
	n, trouble := c.now()
	if n == nil || n.leaving {
		return nil, cmp.Or(trouble, unavailable(errNotRunning))
	}
	return n, nil
}

func (n *node) membership() chain.Membership {
	view := n.view
	membership := chain.Membership{Epoch: view.Epoch, Cycle: view.Durable.Cycle}
	if cycle.HasConvergence(view.Members) {
		membership.ConvergenceQuorum = topology.Quorum(len(view.Members.Superleaves()))
	}
	for _, group := range view.Members.Groups {
		described := chain.Group{
			Name: group.Name, Quorum: group.Quorum(), Faults: group.Faults(), Active: view.Durable.Standing(group.ID).Active(view.Durable.Cycle + 1),
		}
		for _, superleaf := range group.Superleaves {
			var members []chain.Member
			for _, node := range superleaf.Nodes {
				member := Describe(node)
				member.Dead = view.Dead(node)
				members = append(members, member)
			}
			described.Superleaves = append(described.Superleaves, chain.Superleaf{Name: superleaf.Name, Nodes: members})
		}
		membership.Groups = append(membership.Groups, described)
	}
	if attested := view.Store.Attested; attested != nil && attested.State.Epoch == view.Epoch {
		membership.Certificate = &chain.QuorumCertificate{Checkpoint: attested.Signed.Checkpoint, Signatures: map[uint32][]byte{}}
		if view.Protocol.NamesGenesis {
			membership.Certificate.GenesisHash = view.Genesis
		}
		for _, signature := range attested.Signed.Signatures {
			membership.Certificate.Signatures[signature.Node] = signature.Value
		}
	}
	return membership
}

// Describe returns a node as the front end knows it.
func Describe(node *topology.Node) chain.Member {
	return chain.Member{ID: uint32(node.ID), Name: node.Name, MSPID: node.Superleaf.MSPID, Address: node.Address, PublicKey: node.PublicKey}
}
