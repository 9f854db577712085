package merkle

import "slices"

// MaxBranchSteps is the height of a tree with more leaves than a block can have.
const MaxBranchSteps = 32

// Step leads from a node to its parent.
type Step struct {
	Sibling Hash
	// Left says that the sibling is the left child.
	Left bool
}

// Tree keeps every level, so that many branches cost one pass over the items.
type Tree struct{ levels [][]Hash }

// NewTree takes at least one item.
func NewTree(items [][]byte) *Tree {
	levels := [][]Hash{Leaves(items)}
	for top := levels[0]; len(top) > 1; levels = append(levels, top) {
		top = parents(slices.Clone(top))
	}
	return &Tree{levels}
}

// Branch returns the steps from an item up to the root.
func (t *Tree) Branch(index int) (branch []Step) {
	for _, level := range t.levels {
		if sibling := index ^ 1; sibling < len(level) {
			branch = append(branch, Step{Sibling: level[sibling], Left: sibling < index})
		}
		index /= 2
	}
	return branch
}

// Climb returns the root that a branch leads to from an item. A branch shows
// that the item is a leaf, but not which: a root does not fix the leaves' count.
func Climb(item []byte, branch []Step) Hash {
	node := Leaves([][]byte{item})[0]
	for _, step := range branch {
		if step.Left {
			node = inner(step.Sibling, node)
		} else {
			node = inner(node, step.Sibling)
		}
	}
	return node
}
