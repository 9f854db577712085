package merkle

import (
	"slices"
	"testing"
)

func TestEveryBranchLeadsToTheRootAndNoChangedOneDoes(t *testing.T) {
	var items [][]byte
	for count := 1; count <= 33; count++ {
		items = append(items, []byte{byte(count)})
		tree, root := NewTree(items), Root(items)
		for index, item := range items {
			branch := tree.Branch(index)
			if Climb(item, branch) != root || Climb([]byte("other"), branch) == root {
				t.Fatalf("the branch of item %d of %d does not tell it from another", index, count)
			}
			for i := range branch {
				turned, spoilt := slices.Clone(branch), slices.Clone(branch)
				turned[i].Left = !turned[i].Left
				spoilt[i].Sibling[31]++
				if Climb(item, turned) == root || Climb(item, spoilt) == root || Climb(item, branch[:i]) == root {
					t.Fatalf("step %d of the branch of item %d of %d does not matter", i, index, count)
				}
			}
		}
	}
}

func TestInnerNodeDoesNotPassForAnItem(t *testing.T) {
	items := [][]byte{{1}, {2}, {3}, {4}}
	tree := NewTree(items)
	children := slices.Concat(tree.levels[0][0][:], tree.levels[0][1][:])
	for _, item := range [][]byte{children, append([]byte{innerPrefix}, children...)} {
		if Climb(item, tree.Branch(0)[1:]) == Root(items) {
			t.Fatalf("%x passes for an item", item)
		}
	}
}
