package sim

// What an operator, or a disk that lies, can do to a process's files.

import (
	"errors"
	"path"
	"strings"

	"github.com/rcanopus/rcanopus/internal/vfs/memfs"
)

// image is a snapshot of one volume, whose ledger has at least height blocks.
type image struct {
	disk   *memfs.FS
	height uint64
}

type images map[*process]image

// backUp does not disturb a process that runs.
func (ps processes) backUp() images {
	taken := images{}
	for _, p := range ps {
		height := p.height() // first, because the ledger may grow meanwhile
		taken[p] = image{p.currentDisk().Image(), height}
		p.cluster.logf("%s is backed up at height %d", p, height)
	}
	return taken
}

// restore crashes the processes and rolls their volumes back. An image may be used again.
func (ps processes) restore(taken images) {
	ps.crash()
	for _, p := range ps {
		p.cluster.excuse(p.Superleaf.ID)
		p.rollBack(taken[p])
	}
}

// rollBack is for a halted process. By itself it excuses the superleaf nothing.
func (p *process) rollBack(to image) {
	p.cluster.require(to.disk != nil, "%s has no backup", p)
	p.cluster.logf("%s is rolled back from height %d to %d", p, p.height(), to.height)
	p.replaceDisk(to.disk.Image(), to.height)
}

// truncateLog crashes the processes, and keeps only a fraction of the file that holds the superleaf's log.
func (ps processes) truncateLog(fraction float64) {
	ps.crash()
	for _, p := range ps {
		p.cluster.excuse(p.Superleaf.ID)
		p.cutLog(fraction)
	}
}

// cutLog is for a halted process. By itself it excuses the superleaf nothing.
func (p *process) cutLog(fraction float64) {
	p.mendDisk()
	disk := p.currentDisk()
	folders, _ := disk.List(consensusDir) // a disk that was just wiped has none
	for _, folder := range folders {
		name := path.Join(consensusDir, folder, "log")
		if size := disk.Usage(name); strings.HasPrefix(folder, "superleaf") && size > 0 {
			file, kept := must(disk.Create(name)), int64(fraction*float64(size))
			must(0, errors.Join(file.Truncate(kept), file.Sync(), file.Close()))
			p.cluster.logf("the log of %s is cut from %d to %d bytes", p, size, kept)
		}
	}
}

// loseLog crashes the processes and deletes their consensus folders. The ledgers stay.
func (ps processes) loseLog() {
	ps.crash()
	for _, p := range ps {
		p.cluster.logf("%s loses its log", p)
		p.mendDisk()
		disk := p.currentDisk()
		must(0, errors.Join(disk.RemoveAll(consensusDir), disk.SyncDir(".")))
	}
}
