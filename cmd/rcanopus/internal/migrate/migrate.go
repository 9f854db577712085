// Package migrate moves a channel from Fabric's etcdraft or BFT orderer to RCanopus.
//
// A stock orderer refuses the RCanopus capability, so the config block that
// brings it in, the switch block, is made outside consensus. Three rules keep
// that from forking the chain:
//
//  1. It follows a block after which the channel is in maintenance mode, so
//     stock orderers order no transaction and serve no peer.
//  2. Every stock consenter signs it, while stopped, and only if its own ledger
//     ends just before it. So no consenter holds another block of that number.
//  3. A consenter signs one block of a number, ever, and no ledger takes a switch
//     block that lacks a consenter. So all migrated nodes take the same one.
//
// Those signatures also meet the stock BlockValidation policy, so peers follow.
// Every step may be run again, and none writes among the stock orderer's files.
package migrate

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"github.com/rcanopus/rcanopus/internal/datadir"
)

// Run is what every step shares.
type Run struct {
	Channel string
	// DryRun makes a step check all that it can, and change nothing.
	DryRun bool
	// Out hears of progress and of the next step.
	Out io.Writer
}

func (r Run) say(format string, args ...any) { fmt.Fprintf(r.Out, format+"\n", args...) }

func (r Run) sayDry(format string, args ...any) {
	r.say("Dry run, nothing was changed: "+format, args...)
}

// Node is the steps that work on one orderer's files.
type Node struct {
	Run
	// Stock is the stock orderer's FileLedger.Location, and Data that of RCanopus. They may be the same.
	Stock string
	Data  datadir.Dir
}

var (
	errNoLock  = errors.New("no lock file")
	errRunning = errors.New("the stock orderer is still running")
)

func (n Node) stockRuns() bool {
	release, err := n.holdStopped()
	if err == nil {
		release()
	}
	return errors.Is(err, errRunning)
}

// holdStopped keeps the stock orderer from starting until release is called. It
// shares the lock that the orderer's LevelDB takes exclusively, which changes no file.
func (n Node) holdStopped() (release func(), err error) {
	path := filepath.Join(n.Stock, "index", "LOCK")
	file, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%q has %w index/LOCK, so it is not the folder that a stock orderer runs on; "+
			"give that orderer's own FileLedger.Location, not a copy", n.Stock, errNoLock)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot tell whether the stock orderer is stopped: %w; run this as its user", err)
	}
	if err := syscall.Flock(int(file.Fd()), syscall.LOCK_SH|syscall.LOCK_NB); err != nil {
		_ = file.Close()
		if errors.Is(err, syscall.EWOULDBLOCK) {
			return nil, fmt.Errorf("%w on %q; stop it, and keep it from starting again", errRunning, n.Stock)
		}
		return nil, fmt.Errorf("cannot tell whether the stock orderer is stopped: locking %q: %w; use a file system that has locks", path, err)
	}
	return func() { _ = file.Close() }, nil
}
