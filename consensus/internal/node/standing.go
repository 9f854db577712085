package node

import (
	"cmp"
	"context"
	"errors"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/consensus/internal/commit"
	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/msp"
)

// standing is a node's place in a channel, by its ledger.
type standing struct {
	current cycle.Rules
	former  commit.Epoch
	state   *cycle.State
	// genesis is the hash of block 0.
	genesis []byte
	// self is the node in the current topology or, if it is leaving, in the former. It is nil if the node has no part.
	self *topology.Node
	// A leaver orders nothing. It serves blocks, hands on what it holds, and
	// stays in its superleaf's log until that has removed it (R12).
	leaving bool
}

// Locate returns a config's rules, and the node in its topology that has the signer's key, or nil.
func Locate(config *channelconfig.Config, signer chain.Signer) (cycle.Rules, *topology.Node, error) {
	rules, err := cycle.NewRules(config)
	if err != nil {
		return rules, nil, err
	}
	self, err := nodeOf(rules.Topology, signer)
	return rules, self, err
}

func nodeOf(members *topology.Topology, signer chain.Signer) (*topology.Node, error) {
	key, err := msp.PublicKey(signer.Serialize())
	if err != nil {
		return nil, err
	}
	return members.NodeByKey(key), nil
}

func readStanding(ledger chain.Ledger, signer chain.Signer) (s standing, err error) {
	first, err := ledger.Block(0)
	if err != nil {
		return s, err
	}
	s.genesis = chain.HeaderHash(first.Header)
	// A follower may append meanwhile.
	for again := true; again; again = s.current.Config.Sequence() != ledger.Config().Sequence() {
		if s.current, s.self, err = Locate(ledger.Config(), signer); err != nil {
			return s, err
		}
		if s.state, err = commit.Restore(ledger, s.current); err != nil {
			return s, err
		}
	}
	if s.former, err = commit.FormerEpoch(ledger, s.state, s.current.Topology); err != nil || s.self != nil || s.former.Topology == nil {
		return s, err
	}
	// If its ID has passed to another key, it could reach nobody.
	if was, err := nodeOf(s.former.Topology, signer); err == nil && was != nil && s.current.Topology.Node(was.ID) == nil {
		s.self, s.leaving = was, true
	}
	return s, nil
}

// own is the topology that lists the node.
func (s standing) own() cycle.Rules {
	if s.leaving {
		return s.former.Rules
	}
	return s.current
}

// other is the neighbouring epoch's, whose nodes get little. It has no topology in the first epoch.
func (s standing) other() cycle.Rules {
	if s.leaving {
		return s.current
	}
	return s.former.Rules
}

func (s standing) joining() bool {
	return s.state.Cycle+1 == s.state.EpochStart && s.former.Topology != nil && s.former.Topology.Superleaf(s.self.Superleaf.ID) == nil
}

// siblings lists the nodes that the superleaf's log is to have, and those that it had in the epoch before.
func (s standing) siblings() (nodes, former []topology.NodeID) {
	ids := func(superleaf *topology.Superleaf) (all []topology.NodeID) {
		for _, node := range superleaf.Nodes {
			all = append(all, node.ID)
		}
		return all
	}
	id := s.self.Superleaf.ID
	if s.former.Topology != nil && s.former.Topology.Superleaf(id) != nil {
		former = ids(s.former.Topology.Superleaf(id))
	}
	return ids(cmp.Or(s.current.Topology.Superleaf(id), s.self.Superleaf)), former
}

// awaitNewEpoch watches a ledger that a follower fills.
func awaitNewEpoch(ctx context.Context, ledger chain.Ledger, known cycle.Rules) error {
	for {
		grown := ledger.Grown()
		if config := ledger.Config(); config.Sequence() != known.Config.Sequence() {
			next, err := topology.FromConfig(config)
			if err != nil || !next.Equal(known.Topology) {
				return errors.Join(commit.ErrNewEpoch, err)
			}
			known.Config = config
		}
		select {
		case <-grown:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
