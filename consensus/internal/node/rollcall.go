package node

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/rollcall"
	"github.com/rcanopus/rcanopus/consensus/internal/transport"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

var _ chain.RollCaller = (*Chain)(nil)

var rollCallHead = wire.Head(&wire.Message{Kind: &wire.Message_RollCall{RollCall: &wire.RollCall{}}})

// rollCall is the state of one life's roll calls. It is nil until the node has read its log.
type rollCall = atomic.Pointer[rollcall.Endpoint]

// receiveRollCall takes a message from a node of this epoch's topology or of the neighbouring one.
func (n *node) receiveRollCall(from *topology.Node, message []byte) {
	if endpoint := n.rollCall.Load(); endpoint != nil {
		if err := endpoint.Receive(from, message); err != nil {
			n.view.Logger.Debugf("Dropped a message from %s: %v", from.Name, err)
		}
	}
}

// beginRollCalls has a node make and answer roll calls until end is called.
func (c *Chain) beginRollCalls(n *node) (end func()) {
	endpoint := rollcall.New(rollcall.Config{
		Self: n.self, Members: n.current.Topology, Former: n.former.Topology, Change: n.former.End,
		Send: func(to topology.NodeID, class transport.Class, message []byte) {
			n.Transmit(to, class, rollCallHead, message)
		},
		Duty: func() rollcall.Duty {
			if n.leaving {
				return c.leaverDuty(n.standing)
			}
			return n.memberDuty()
		},
		Birth:  func() uint64 { return n.log.Load().Status().Birth },
		Active: n.groupIsActive,
		Review: func(ctx context.Context, sequence uint64, envelope []byte) ([]byte, error) {
			return c.review(ctx, n, sequence, envelope)
		},
	})
	n.rollCall.Store(endpoint)
	ctx, cancel := context.WithCancel(c.ctx)
	var leaving sync.WaitGroup
	if n.leaving && c.leaverDuty(n.standing) != rollcall.Finished {
		leaving.Go(func() {
			if endpoint.AwaitRelease(ctx, n.handedOver) == nil {
				c.release(n.former.End)
				c.config.Logger.Info("This node has finished leaving; it may be stopped, and the channel removed from it")
			}
		})
	}
	return func() {
		cancel()
		endpoint.Close()
		leaving.Wait()
	}
}

func (c *Chain) release(change uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.released = change
	c.announce()
}

func (c *Chain) leaverDuty(s standing) rollcall.Duty {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case c.released == s.former.End:
		return rollcall.Finished
	case s.current.Topology.Superleaf(s.self.Superleaf.ID) == nil:
		return rollcall.HandsOn
	}
	return rollcall.KeepsVote
}

func (n *node) memberDuty() rollcall.Duty {
	log := n.log.Load().Status()
	left := func(id topology.NodeID) bool { return n.current.Topology.Node(id) == nil }
	// A sibling that has no vote yet speaks for itself, so that a dead one holds nothing up.
	siblingLacksVote := len(log.Voters) < len(n.self.Superleaf.Nodes) || len(log.Learners) > 0
	switch {
	case !slices.Contains(log.Voters, n.self.ID):
		return rollcall.AwaitsVote
	case log.Settled || siblingLacksVote && !slices.ContainsFunc(log.Voters, left):
		return rollcall.Finished
	}
	return rollcall.AwaitsLeavers
}

func (n *node) handedOver() bool {
	n.Lock()
	defer n.unlockUnchanged()
	return n.courier.HandedOver()
}

func (n *node) groupIsActive(id topology.GroupID) bool {
	n.Lock()
	defer n.unlockUnchanged()
	return n.view.Durable.Standing(id).Active(n.view.Durable.Cycle + 1)
}

// AwaitRelease implements chain.RollCaller. It goes by the ledger, as the node may be between two lives.
func (c *Chain) AwaitRelease(ctx context.Context) error {
	for {
		c.mu.Lock()
		changed := c.changed
		c.mu.Unlock()
		s, unreadable := readStanding(c.config.Ledger, c.config.Signer)
		if unreadable != nil || !s.leaving || c.leaverDuty(s) == rollcall.Finished {
			return nil //nolint:nilerr // a node that cannot read its ledger is of no use to the members
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return fmt.Errorf("this node %s", c.leaverDuty(s))
		}
	}
}

// CheckUpdate implements chain.RollCaller.
func (c *Chain) CheckUpdate(ctx context.Context, current, next *channelconfig.Config) error {
	before, beforeErr := cycle.NewRules(current)
	after, afterErr := cycle.NewRules(next)
	if err := errors.Join(beforeErr, afterErr); err != nil {
		return err
	}
	n, err := c.awaitLife(ctx, before)
	if err != nil {
		return err
	}
	err = n.rollCall.Load().CheckUpdate(ctx, after.Topology)
	if warning := topology.UpdateWarning(current, next); warning != "" && err == nil {
		c.config.Logger.Warn(warning)
	}
	return err
}

// review runs a front end's checks on a CONFIG envelope, and signs that it has passed them.
func (c *Chain) review(ctx context.Context, n *node, sequence uint64, envelope []byte) (signature []byte, err error) {
	config := c.config.Ledger.Config()
	if config.Sequence() != sequence || !n.view.Protocol.NeedsApprovals {
		return nil, rollcall.ErrOtherConfig
	}
	rules, err := cycle.NewRules(config)
	if err != nil || !rules.Topology.Equal(n.current.Topology) {
		return nil, rollcall.ErrOtherConfig
	}
	if err := c.WaitReady(); err != nil {
		return nil, err
	}
	next, err := rules.Next(envelope)
	if err == nil && c.config.CheckUpdate != nil {
		err = c.config.CheckUpdate(ctx, c.config.Ledger, config, next.Config)
	}
	if err == nil {
		err = n.rollCall.Load().CheckUpdate(ctx, next.Topology)
	}
	if err != nil {
		return nil, err
	}
	return n.view.Keys.Sign(cycle.ApprovalStatement(n.view.Domain, sequence, envelope))
}

// withApprovals returns a CONFIG envelope with the approvals that it needs in order to count.
// One that commit will drop in any case needs none.
func (c *Chain) withApprovals(ctx context.Context, tx chain.Transaction) ([]byte, error) {
	rules, err := cycle.NewRules(c.config.Ledger.Config())
	if err != nil {
		return nil, err
	}
	if !cycle.ProtocolOf(rules.Topology).NeedsApprovals || rules.Config.Sequence() != tx.ConfigSequence {
		return tx.Envelope, nil
	}
	if next, invalid := rules.Next(tx.Envelope); invalid != nil || !rules.NeedsReadyNodes(next) {
		return tx.Envelope, nil //nolint:nilerr // its receipt tells of an invalid one
	}
	outdated := func() bool { return c.config.Ledger.Config().Sequence() != tx.ConfigSequence }
	n, err := c.awaitLife(ctx, rules)
	var approvals []cycle.Approval
	if err == nil {
		statement := cycle.ApprovalStatement(n.view.Domain, tx.ConfigSequence, tx.Envelope)
		approvals, err = n.rollCall.Load().Approvals(ctx, rollcall.Request{
			Sequence: tx.ConfigSequence, Envelope: tx.Envelope,
			Valid: func(node *topology.Node, signature []byte) bool {
				return n.view.Keys.Verify(node.ID, statement, signature) == nil
			},
			GiveUp: func() bool { return outdated() || c.WaitReady() != nil },
		})
	}
	switch trouble := c.WaitReady(); {
	case outdated():
		return tx.Envelope, nil
	case trouble != nil:
		return nil, trouble
	case err != nil:
		return nil, err
	}
	return cycle.WithApprovals(tx.Envelope, approvals), nil
}
