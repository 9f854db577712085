package topology

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"
)

// CheckChange tells whether one topology may follow another. A log belongs to
// its superleaf and a lane to its group, so neither can move.
func CheckChange(old, next *Topology) error {
	if next.Protocol() < old.Protocol() {
		return fmt.Errorf("the channel runs protocol %d and cannot go back to %d; keep the orderer capabilities %q", old.protocol, next.protocol, old.protocol.capabilities())
	}
	for _, node := range next.Nodes() {
		if before := old.Superleaf(node.Superleaf.ID); before != nil && before.Group.ID != node.Superleaf.Group.ID {
			return fmt.Errorf("superleaf %q (ID %d) would move from group %q to group %q; remove it, and add one with a new ID",
				before.Name, before.ID, before.Group.Name, node.Superleaf.Group.Name)
		}
		before := cmp.Or(old.NodeByKey(node.PublicKey), old.Node(node.ID))
		if before != nil && (before.ID != node.ID || before.Superleaf.ID != node.Superleaf.ID) {
			return fmt.Errorf("node %q (ID %d) would change its ID or its superleaf; remove it in one update, and add it in another", before.Name, before.ID)
		}
	}
	if old.Protocol().commitsIgnoredEdits() {
		return nil
	}
	return checkOrderersEdit(old, next)
}

// CheckProposal is CheckChange for an update that is not ordered yet. Under
// every protocol it refuses an edit of the Orderers value that nodes would ignore.
func CheckProposal(old, next *Topology) error {
	return cmp.Or(CheckChange(old, next), checkOrderersEdit(old, next))
}

// SameMembers tells whether two topologies differ at most in their protocol, tuning, names and paths.
func (t *Topology) SameMembers(other *Topology) bool {
	return slices.EqualFunc(t.Nodes(), other.Nodes(), sameMember)
}

// Equal tells whether two topologies differ in nothing.
func (t *Topology) Equal(other *Topology) bool {
	return t.Tuning == other.Tuning && t.Protocol() == other.Protocol() && slices.EqualFunc(t.Nodes(), other.Nodes(), func(x, y *Node) bool {
		return sameMember(x, y) && x.labels() == y.labels()
	})
}

// sameMember covers superleaves and groups too: none is empty, and an Identity holds the MSP ID.
func sameMember(x, y *Node) bool {
	return x.ID == y.ID && x.Superleaf.ID == y.Superleaf.ID && x.Superleaf.Group.ID == y.Superleaf.Group.ID &&
		x.Address == y.Address && bytes.Equal(x.Identity, y.Identity)
}

func (n *Node) labels() [4]string {
	return [...]string{n.Name, n.Superleaf.Name, n.Superleaf.Group.Name, n.Superleaf.Group.Path}
}
