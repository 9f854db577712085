package consensus

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/node"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

// maxNamed bounds the nodes that one refusal names.
const maxNamed = 12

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
	if err := topology.CheckChange(before, after); err != nil || before.SameMembers(after) {
		return err
	}
	return checkQuorum(before, after, ready)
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

// checkQuorum refuses a change of members after which the nodes that are ready could not commit (R12).
func checkQuorum(before, after *topology.Topology, ready func(chain.Member) bool) error {
	roll := rollCall{before: before, ready: ready}
	if shortfall := roll.shortfall(after); shortfall != "" {
		names := roll.absent[:min(len(roll.absent), maxNamed)]
		if more := len(roll.absent) - len(names); more > 0 {
			names = append(names, fmt.Sprintf("%d more", more))
		}
		return fmt.Errorf("after this update the channel could not commit: %s; not ready: %s; "+
			"start each with the listed key, join it to the channel, let it catch up and send the update again, or change fewer nodes at once",
			shortfall, strings.Join(names, ", "))
	}
	return nil
}

// rollCall counts the superleaves and groups that will work.
type rollCall struct {
	before *topology.Topology
	ready  func(chain.Member) bool
	absent []string
}

// shortfall says which quorum would be missing, or "".
func (r *rollCall) shortfall(after *topology.Topology) string {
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

// works tells whether most of a superleaf's nodes are ready, and most of its old ones, which must agree to the change.
func (r *rollCall) works(superleaf *topology.Superleaf) bool {
	works := r.mostReady(superleaf)
	if old := r.before.Superleaf(superleaf.ID); works && old != nil {
		// A node that keeps its ID and changes its address or key keeps its log too.
		nodes := slices.Clone(old.Nodes)
		for i, was := range nodes {
			if index := slices.IndexFunc(superleaf.Nodes, func(is *topology.Node) bool { return is.ID == was.ID }); index >= 0 {
				nodes[i] = superleaf.Nodes[index]
			}
		}
		works = r.mostReady(&topology.Superleaf{Nodes: nodes})
	}
	return works
}

func (r *rollCall) mostReady(superleaf *topology.Superleaf) bool {
	count := 0
	for _, member := range superleaf.Nodes {
		if r.ready(node.Describe(member)) {
			count++
		} else if name := fmt.Sprintf("%q at %q", member.Name, member.Address); !slices.Contains(r.absent, name) {
			r.absent = append(r.absent, name)
		}
	}
	return count >= cycle.Majority(len(superleaf.Nodes))
}
