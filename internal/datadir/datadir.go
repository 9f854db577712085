// Package datadir is the layout of an orderer's FileLedger.Location, as far as
// the orderer and "rcanopus migrate" share it. All that they write is under
// LOCATION/rcanopus, a name that a stock orderer does not use:
//
//	ledgers/CHANNEL/
//	consensus/CHANNEL/
//	migrations/CHANNEL/ledger/    an unfinished import, which the orderer never opens
//	migrations/CHANNEL/signed     the switch block that this node last signed
//	migrations/CHANNEL/switched   the switch block that its ledger took
package datadir

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"

	"github.com/rcanopus/rcanopus/internal/stockledger"
	"github.com/rcanopus/rcanopus/internal/vfs"
)

// Dir is one orderer's data folder.
type Dir struct {
	Disk     vfs.FS
	Location string
}

// Root is the folder of all that RCanopus writes.
func (d Dir) Root() string { return filepath.Join(d.Location, "rcanopus") }

// Ledger is the folder of a channel's blocks.
func (d Dir) Ledger(channel string) string { return filepath.Join(d.Root(), "ledgers", channel) }

// Consensus is the folder of what the consenter stores for a channel.
func (d Dir) Consensus(channel string) string { return filepath.Join(d.Root(), "consensus", channel) }

// Import is where a channel's blocks gather until the switch.
func (d Dir) Import(channel string) string { return d.migration(channel, "ledger") }

func (d Dir) migration(channel, name string) string {
	return filepath.Join(d.Root(), "migrations", channel, name)
}

// Note names a file that records a switch block.
type Note string

// The notes of a migration.
const (
	Signed   Note = "signed"
	Switched Note = "switched"
)

const noteFormat = "version 1 block %d hash %x\n"

// BlockID tells one block from any other.
type BlockID struct {
	Number uint64
	Hash   []byte
}

// WriteNote durably records a block.
func (d Dir) WriteNote(channel string, note Note, block BlockID) error {
	path := d.migration(channel, string(note))
	if err := d.Disk.MkdirAll(filepath.Dir(path)); err != nil {
		return err
	}
	return vfs.WriteFileAtomic(d.Disk, path, fmt.Appendf(nil, noteFormat, block.Number, block.Hash))
}

// ReadNote returns nil if there is no such note.
func (d Dir) ReadNote(channel string, note Note) (*BlockID, error) {
	path := d.migration(channel, string(note))
	text, err := vfs.ReadFile(d.Disk, path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	var block BlockID
	if _, err := fmt.Sscanf(string(text), noteFormat, &block.Number, &block.Hash); err != nil {
		return nil, fmt.Errorf("%q is damaged, or from a later release (%w); restore it from a backup, or run that release", path, err)
	}
	return &block, nil
}

// CheckOutsideStock refuses a location in which a new folder would disturb a stock ledger.
func (d Dir) CheckOutsideStock() error {
	if stockledger.IsInside(d.Disk, d.Location) {
		return fmt.Errorf("%q is inside a stock Fabric orderer's ledger, and was left unchanged; name the folder that holds \"chains\", or an empty one", d.Location)
	}
	return nil
}

// CheckStock refuses a location that holds a stock ledger, unless that was
// migrated and has not grown since. It writes nothing.
func (d Dir) CheckStock() error {
	if err := d.CheckOutsideStock(); err != nil {
		return err
	}
	channels, err := stockledger.Channels(d.Disk, d.Location)
	if err != nil {
		return fmt.Errorf("cannot tell whether %q holds a stock Fabric orderer's ledger: %w; let this user read it, or name another folder", d.Location, err)
	}
	var unmigrated []string
	for _, channel := range channels {
		switched, err := d.ReadNote(channel, Switched)
		if switched != nil {
			err = d.CheckNotGrown(d.Location, channel, switched.Number)
		} else {
			unmigrated = append(unmigrated, channel)
		}
		if err != nil {
			return err
		}
	}
	if len(unmigrated) > 0 {
		return fmt.Errorf("%q holds a stock Fabric orderer's ledgers of the channels %q, which this orderer neither serves nor changes; "+
			"move each over with \"rcanopus migrate\" (docs/migration.md), or name another folder", d.Location, unmigrated)
	}
	return nil
}

// CheckNotGrown refuses a stock ledger that has a block of its own where the channel has its switch block.
func (d Dir) CheckNotGrown(stockLocation, channel string, switchNumber uint64) error {
	var height uint64
	stock, err := stockledger.Open(d.Disk, stockLocation, channel)
	if err == nil {
		height, err = stock.Height()
	}
	if err != nil {
		return fmt.Errorf("cannot check that the stock ledger of the migrated channel %q has not grown: %w; once the migration is finished, you may move that folder away instead", channel, err)
	}
	if height > switchNumber {
		return fmt.Errorf("the stock ledger of channel %q in %q has %d blocks, but the channel switched to RCanopus at block %d, so there are two histories; "+
			"if the migration was cancelled, run the stock orderer; if it was finished, keep the stock orderers stopped and move their \"chains\" folder away",
			channel, stockLocation, height, switchNumber)
	}
	return nil
}
