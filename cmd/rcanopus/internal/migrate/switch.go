package migrate

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/internal/datadir"
	"github.com/rcanopus/rcanopus/internal/ledger"
)

// Switch gives RCanopus a ledger of the stock blocks and the switch block. The
// files are copies of that block, which between them hold every consenter's signature.
// A node that is new to the channel may use a copy of a consenter's "chains" folder.
func (n Node) Switch(ctx context.Context, paths ...string) error {
	var files []blockFile
	for _, path := range paths {
		file, err := n.readBlockFile(path)
		if err != nil {
			return err
		}
		files = append(files, file)
	}
	if release, err := n.holdStopped(); err == nil {
		defer release()
	} else if !errors.Is(err, errNoLock) {
		return err
	}
	id := idOf(files[0].Header)
	published, err := n.hasLedger()
	if published {
		err = n.checkPublished(id)
	} else if err == nil {
		err = n.buildLedger(ctx, files)
	}
	if err != nil {
		return err
	}
	if n.DryRun {
		n.sayDry("this node can switch at block %d.", id.Number)
		return nil
	}
	if err := n.publish(id, published); err != nil {
		return fmt.Errorf("cannot put the ledger in its place: %w; mend that, and run the same command again", err)
	}
	n.say("Channel %q switches at block %d in %q. Next: start the RCanopus orderer on it, and once all run, \"migrate finish\".", n.Channel, id.Number, n.Data.Location)
	return nil
}

// buildLedger completes the import, unless an interrupted run has.
func (n Node) buildLedger(ctx context.Context, files []blockFile) error {
	id := idOf(files[0].Header)
	if err := n.checkNoStaleVotes(id); err != nil {
		return err
	}
	im, err := n.openImport()
	if err != nil {
		return err
	}
	defer im.close()
	if bytes.Equal(im.head, id.Hash) {
		return errors.Join(n.Data.CheckNotGrown(n.Stock, n.Channel, id.Number), im.close())
	}
	if err := im.catchUp(ctx); err != nil {
		return err
	}
	s, err := im.follow(files...)
	if err != nil {
		return err
	}
	if missing := s.unsigned(); len(missing) > 0 {
		return fmt.Errorf("the switch block lacks the signatures of %d of the %d stock consenters, %q, and any of them may hold a later block; "+
			"run \"migrate sign\" there. If one is lost for good, start the stock orderers, remove it from the channel, and prepare a new block",
			len(missing), len(s.consenters), missing)
	}
	block := s.block()
	if err := s.before.VerifyBlockSignatures(block); err != nil {
		return fmt.Errorf("peers would refuse the switch block: %w; have each consenter sign a fresh copy with its orderer's own MSP", err)
	}
	im.batch = append(im.batch, block)
	return errors.Join(im.flush(), im.close())
}

// checkNoStaleVotes refuses what the consenter stored when it ran after another switch block.
func (n Node) checkNoStaleVotes(id datadir.BlockID) error {
	earlier, err := n.Data.ReadNote(n.Channel, datadir.Switched)
	if earlier == nil || bytes.Equal(earlier.Hash, id.Hash) {
		return err
	}
	dir := n.Data.Consensus(n.Channel)
	if _, err := n.Data.Disk.List(dir); !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%q is left from the switch at block %d; if that migration was cancelled, remove the folder", dir, earlier.Number)
	}
	return nil
}

// checkPublished accepts a ledger that an earlier run made with the same block.
func (n Node) checkPublished(id datadir.BlockID) error {
	dir := n.Data.Ledger(n.Channel)
	found, err := n.Data.ReadNote(n.Channel, datadir.Switched)
	if err == nil && (found == nil || !bytes.Equal(found.Hash, id.Hash)) {
		found, err = n.blockAt(dir, id.Number)
	}
	if err != nil {
		return err
	}
	if found == nil || !bytes.Equal(found.Hash, id.Hash) {
		return fmt.Errorf("%q already holds a ledger without this switch block, and was left unchanged; give the block that it was switched with, "+
			"or, if it is left from a cancelled migration, remove it and %q", dir, n.Data.Consensus(n.Channel))
	}
	return n.Data.CheckNotGrown(n.Stock, n.Channel, id.Number)
}

func (n Node) blockAt(dir string, number uint64) (*datadir.BlockID, error) {
	stored, err := ledger.Open(n.Data.Disk, dir, ledger.Options{})
	if err != nil {
		return nil, err
	}
	defer stored.Close()
	if number >= stored.Height() {
		return nil, nil
	}
	block, err := stored.Block(number)
	if err != nil {
		return nil, err
	}
	return &datadir.BlockID{Number: number, Hash: chain.HeaderHash(block.Header)}, nil
}

// publish shows the orderer the whole ledger in one step. The note comes last, since it lets the orderer start.
func (n Node) publish(id datadir.BlockID, moved bool) error {
	disk, from, to := n.Data.Disk, n.Data.Import(n.Channel), n.Data.Ledger(n.Channel)
	if !moved {
		if err := disk.MkdirAll(filepath.Dir(to)); err != nil {
			return err
		}
		if err := disk.Rename(from, to); err != nil {
			return err
		}
	}
	if err := disk.SyncDir(filepath.Dir(to)); err != nil {
		return err
	}
	return n.Data.WriteNote(n.Channel, datadir.Switched, id)
}
