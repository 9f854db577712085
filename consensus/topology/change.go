package topology

import (
	"cmp"
	"fmt"
)

// CheckChange tells whether one topology may follow another. A log belongs to
// its superleaf and a lane to its group, so neither can move.
func CheckChange(old, next *Topology) error {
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
	return nil
}

// SameMembers tells whether two topologies differ at most in their tuning.
func (t *Topology) SameMembers(other *Topology) bool {
	retuned := *other
	retuned.Tuning = t.Tuning
	return t.Equal(&retuned)
}
