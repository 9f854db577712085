package consensus

import (
	"errors"
	"fmt"
	"slices"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/node"
	"github.com/rcanopus/rcanopus/consensus/internal/rollcall"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

func (c *consenter) CheckConfig(config *channelconfig.Config) error {
	_, err := c.runnable(config)
	return err
}

func (c *consenter) CheckUpdate(current, next *channelconfig.Config, ready func(chain.Member) bool) error {
	after, err := c.runnable(next)
	if err != nil {
		return err
	}
	before, err := topology.FromConfig(current)
	if err != nil {
		return err
	}
	if err := topology.CheckProposal(before, after); err != nil {
		return err
	}
	if after.Protocol() != before.Protocol() && !before.SameMembers(after) {
		return errors.New("an update that changes the protocol may not change the members too; split it in two")
	}
	if !(cycle.Rules{Config: current, Topology: before}).NeedsReadyNodes(cycle.Rules{Config: next, Topology: after}) {
		return nil
	}
	if err := checkQuorum(before, after, ready); err != nil {
		return err
	}
	return checkSuperleaves(before, after, ready)
}

// runnable returns a config's topology, if this process could run it.
func (c *consenter) runnable(config *channelconfig.Config) (*topology.Topology, error) {
	members, err := topology.FromConfig(config)
	if err != nil {
		return nil, err
	}
	if certificate := c.host.ClientCertificate(); len(members.Nodes()) > 1 && (certificate == nil || len(certificate.Certificate) == 0) {
		return nil, errors.New("the channel has other orderers, which talk only over TLS; set General.TLS.Enabled")
	}
	return members, nil
}

func (c *consenter) IsMember(config *channelconfig.Config) bool {
	_, self, err := node.Locate(config, c.host.Signer)
	return err == nil && self != nil
}

func (c *consenter) Members(config *channelconfig.Config) ([]chain.Member, error) {
	members, err := topology.FromConfig(config)
	if err != nil {
		return nil, err
	}
	var all []chain.Member
	for _, member := range members.Nodes() {
		all = append(all, node.Describe(member))
	}
	return all, nil
}

// checkQuorum refuses an update after which the nodes that are ready could not commit (R12).
func checkQuorum(before, after *topology.Topology, ready func(chain.Member) bool) error {
	roll := readiness{before: before, ready: ready}
	if shortfall := roll.shortfall(after); shortfall != "" {
		return fmt.Errorf("after this update the channel could not commit: %s; not ready: %s; "+
			"start each with the listed key, join it to the channel, let it catch up and send the update again, or change fewer nodes at once",
			shortfall, rollcall.List(roll.absent))
	}
	return nil
}

// checkSuperleaves refuses a change of nodes that a superleaf's log could not carry out, even if the channel could do without it.
func checkSuperleaves(before, after *topology.Topology, ready func(chain.Member) bool) error {
	for _, superleaf := range after.Superleaves() {
		old, roll := before.Superleaf(superleaf.ID), readiness{before: before, ready: ready}
		switch {
		case old == nil || rollcall.SameNodes(old, superleaf):
		case !roll.mostReady(superleaf.Nodes):
			return fmt.Errorf("superleaf %q of group %q can change its nodes only once most of the new set are ready; not ready: %s; "+
				"start each with the listed key, join it to the channel, let it catch up and send the update again",
				superleaf.Name, superleaf.Group.Name, rollcall.List(roll.absent))
		case !rollcall.Replaces(old, superleaf) && !roll.mostReady(oldNodes(old, superleaf)):
			return fmt.Errorf("superleaf %q of group %q can change its nodes only while most of the old ones run; not ready: %s; "+
				"start them or, if they are lost for good, replace all of its nodes in one update",
				superleaf.Name, superleaf.Group.Name, rollcall.List(roll.absent))
		}
	}
	return nil
}

// readiness counts the superleaves and groups that will work.
type readiness struct {
	before *topology.Topology
	ready  func(chain.Member) bool
	absent []string
}

// shortfall says which quorum would be missing, or "".
func (r *readiness) shortfall(after *topology.Topology) string {
	var broken []string
	superleaves, staying, stayingWork := 0, 0, false
	for _, group := range after.Groups {
		working := 0
		for _, superleaf := range group.Superleaves {
			if r.works(superleaf) {
				working++
			}
		}
		if superleaves += working; working < group.Quorum() {
			broken = append(broken, fmt.Sprintf("group %q would have %d working superleaves of %d, and needs %d", group.Name, working, len(group.Superleaves), group.Quorum()))
		}
		if r.before.Group(group.ID) != nil { // only such a group is active, and can let the new ones in
			staying, stayingWork = staying+1, stayingWork || working >= group.Quorum()
		}
	}
	groups, all := len(after.Groups), len(after.Superleaves())
	switch {
	case len(broken) == 0:
		return ""
	case groups-len(broken) < cycle.Majority(groups) || staying > 0 && !stayingWork:
		return broken[0]
	case superleaves < topology.Quorum(all):
		return fmt.Sprintf("%s, and to do without it takes %d of all %d superleaves, of which %d would work", broken[0], topology.Quorum(all), all, superleaves)
	}
	return ""
}

// works tells whether most of a superleaf's nodes are ready, and most of its old ones.
// Without those it loses its log, and votes again only once the rest have accepted its return.
func (r *readiness) works(superleaf *topology.Superleaf) bool {
	old := r.before.Superleaf(superleaf.ID)
	return r.mostReady(superleaf.Nodes) && (old == nil || r.mostReady(oldNodes(old, superleaf)))
}

// oldNodes lists those that hold a superleaf's log. A node that keeps its ID keeps its log too, under its next address and key.
func oldNodes(old, next *topology.Superleaf) []*topology.Node {
	nodes := slices.Clone(old.Nodes)
	for i, was := range nodes {
		if index := slices.IndexFunc(next.Nodes, func(is *topology.Node) bool { return is.ID == was.ID }); index >= 0 {
			nodes[i] = next.Nodes[index]
		}
	}
	return nodes
}

func (r *readiness) mostReady(nodes []*topology.Node) bool {
	count := 0
	for _, member := range nodes {
		if r.ready(node.Describe(member)) {
			count++
		} else if name := fmt.Sprintf("%q at %q", member.Name, member.Address); !slices.Contains(r.absent, name) {
			r.absent = append(r.absent, name)
		}
	}
	return count >= cycle.Majority(len(nodes))
}
