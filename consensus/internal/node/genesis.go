package node

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"

	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/local"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/vfs"
)

// genesisVersion is the first byte of the file that names the chain of a folder's logs.
const genesisVersion = 1

// claimFolder refuses a folder whose logs belong to another chain of the same name, and else notes whose they are.
func claimFolder(files vfs.FS, dir string, genesis []byte) error {
	path, own := filepath.Join(dir, "genesis"), append([]byte{genesisVersion}, genesis...)
	switch noted, err := vfs.ReadFile(files, path); {
	case errors.Is(err, fs.ErrNotExist):
		if err := files.MkdirAll(dir); err != nil {
			return err
		}
		return vfs.WriteFileAtomic(files, path, own)
	case err != nil:
		return err
	case len(noted) != len(own) || noted[0] != genesisVersion:
		return fmt.Errorf("%q is damaged, or a later release wrote it; run that release, or delete the file", path)
	case !bytes.Equal(noted, own):
		return fmt.Errorf("the logs in %q belong to a chain whose genesis block has hash %x, and the ledger's has %x; "+
			"put the old ledger back, or remove the channel on this node and join it again", dir, noted[1:], genesis)
	}
	return nil
}

// otherChain says which nodes have another genesis block, if the channel cannot commit without them.
func (h *health) otherChain() string {
	var others []string
	var theirs []byte
	for _, node := range h.Nearest {
		if genesis := h.node.otherGenesis(node); genesis != nil {
			others, theirs = append(others, node.Name), genesis
		}
	}
	if len(others) == 0 {
		return ""
	}
	groups := 0
	for _, group := range h.Members.Groups {
		works := count(group.Superleaves, h.sharesChain) >= group.Quorum()
		if works {
			groups++
		}
		if group == h.Group && (!works || !h.sharesChain(h.Superleaf)) {
			groups = 0
			break
		}
	}
	if groups >= cycle.Majority(len(h.Members.Groups)) {
		return ""
	}
	return fmt.Sprintf("its genesis block has hash %x, and %s have another, such as %x; remove the channel wherever it has the wrong block, and join the right one",
		h.Genesis, local.Names(others), theirs)
}

func (h *health) sharesChain(superleaf *topology.Superleaf) bool {
	return count(superleaf.Nodes, func(node *topology.Node) bool { return h.node.otherGenesis(node) == nil }) >= cycle.Majority(len(superleaf.Nodes))
}
