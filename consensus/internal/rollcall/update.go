package rollcall

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/rcanopus/rcanopus/consensus/topology"
)

const (
	// leaverTimeouts is for how many leader timeouts a leaver's word holds up the next change. No update can
	// remove a leaver, so one that lies would otherwise fix the members for good.
	leaverTimeouts = 60
	// maxNamed bounds the nodes that one refusal names.
	maxNamed = 12
)

// CheckUpdate refuses a topology that the nodes' own words speak against: a protocol that not all
// members run, or a change before the last one has finished. The latter matches chain.ErrUnavailable.
func (e *Endpoint) CheckUpdate(ctx context.Context, next *topology.Topology) error {
	members := e.config.Members
	upgrades := next.Protocol() > members.Protocol()
	if !upgrades && members.SameMembers(next) {
		return nil
	}
	asked := e.leavers()
	for _, superleaf := range members.Superleaves() {
		if upgrades || e.changed(superleaf) {
			asked = append(asked, superleaf.Nodes...)
		}
	}
	heard, err := e.callRoll(ctx, asked, func(roll) bool { return false })
	if err != nil {
		return err
	}
	if upgrades {
		if err := heard.checkProtocol(members, next.Protocol()); err != nil {
			return err
		}
	}
	if open := e.unfinished(heard, next, time.Since(e.began)); len(open) > 0 {
		return notYet{fmt.Errorf("the last change of members has not finished: %s; keep its nodes running and connected, and send the update again; "+
			"if a member never finishes, remove it or its superleaf", List(open))}
	}
	return nil
}

func (r roll) checkProtocol(members *topology.Topology, wanted topology.Protocol) error {
	var behind []string
	for _, node := range members.Nodes() {
		if r[node.ID].protocol < wanted {
			behind = append(behind, fmt.Sprintf("%q at %q", node.Name, node.Address))
		}
	}
	if len(behind) == 0 {
		return nil
	}
	return fmt.Errorf("protocol %d would leave members behind, which run an older program, are down or cannot be reached: %s; "+
		"upgrade, start or remove each, and send the update again", wanted, List(behind))
}

// leavers lists the nodes that the last change removed.
func (e *Endpoint) leavers() []*topology.Node {
	if e.config.Former == nil {
		return nil
	}
	return slices.DeleteFunc(e.config.Former.Nodes(), func(node *topology.Node) bool { return e.config.Members.Node(node.ID) != nil })
}

// changed tells whether the last change added a superleaf, or gave it other nodes.
func (e *Endpoint) changed(superleaf *topology.Superleaf) bool {
	if e.config.Former == nil {
		return false
	}
	old := e.config.Former.Superleaf(superleaf.ID)
	return old == nil || !SameNodes(old, superleaf)
}

// unfinished says what a change to next must wait for, when the last change has some age. Silence holds
// nothing up, and neither does the word of a member that next removes, or that had no part in the last change.
func (e *Endpoint) unfinished(heard roll, next *topology.Topology, age time.Duration) (open []string) {
	var speakers []*topology.Node
	if age < leaverTimeouts*e.config.Members.Tuning.LeaderTimeout {
		speakers = e.leavers()
	}
	for _, superleaf := range e.config.Members.Superleaves() {
		if e.changed(superleaf) && e.canSettle(heard, superleaf) {
			speakers = append(speakers, staying(superleaf, next)...)
		}
	}
	for _, node := range speakers {
		switch said, answered := heard[node.ID]; {
		case !answered || said.finished(e.config.Change):
		case said.change < e.config.Change:
			open = append(open, fmt.Sprintf("%q has yet to learn of it", node.Name))
		default:
			open = append(open, fmt.Sprintf("%q %s", node.Name, said.duty))
		}
	}
	for _, group := range e.config.Members.Groups {
		if e.config.Former != nil && e.config.Former.Group(group.ID) == nil && !e.config.Active(group.ID) && heard.canWork(group, next) {
			open = append(open, fmt.Sprintf("group %q has yet to join the cycles", group.Name))
		}
	}
	return open
}

// canSettle tells whether enough nodes run for a superleaf's log to reach its new nodes: most of
// those, and most of the old ones. If none of the old ones stays, the new ones can found another log.
func (e *Endpoint) canSettle(heard roll, superleaf *topology.Superleaf) bool {
	old := e.config.Former.Superleaf(superleaf.ID)
	return heard.mostAnswered(superleaf.Nodes) && (old == nil || Replaces(old, superleaf) || heard.mostAnswered(old.Nodes))
}

// canWork tells whether a quorum of a group runs, without the superleaves that next removes.
func (r roll) canWork(group *topology.Group, next *topology.Topology) bool {
	running := 0
	for _, superleaf := range group.Superleaves {
		if len(staying(superleaf, next)) > 0 && r.mostAnswered(superleaf.Nodes) {
			running++
		}
	}
	return running >= group.Quorum()
}

func staying(superleaf *topology.Superleaf, next *topology.Topology) []*topology.Node {
	return slices.DeleteFunc(slices.Clone(superleaf.Nodes), func(node *topology.Node) bool { return next.Node(node.ID) == nil })
}

// SameNodes tells whether two forms of a superleaf have the same node IDs, and so the same voters in their log.
func SameNodes(old, next *topology.Superleaf) bool {
	return slices.EqualFunc(old.Nodes, next.Nodes, func(a, b *topology.Node) bool { return a.ID == b.ID })
}

// Replaces tells whether the next form of a superleaf keeps none of its nodes.
func Replaces(old, next *topology.Superleaf) bool {
	return !slices.ContainsFunc(old.Nodes, func(was *topology.Node) bool {
		return slices.ContainsFunc(next.Nodes, func(is *topology.Node) bool { return is.ID == was.ID })
	})
}

// List joins the first few of what a refusal has to say of nodes.
func List(all []string) string {
	if more := len(all) - maxNamed; more > 0 {
		all = append(all[:maxNamed:maxNamed], fmt.Sprintf("%d more", more))
	}
	return strings.Join(all, ", ")
}
