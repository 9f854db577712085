package sim

import (
	"bytes"
	"strings"
	"time"

	"github.com/rcanopus/rcanopus/internal/vfs"
	"github.com/rcanopus/rcanopus/internal/vfs/memfs"
)

// diskRule is what happens when a process syncs a file.
type diskRule struct {
	// logDelay slows the syncs of the superleaf's log.
	logDelay time.Duration
	// logStalled holds them for as long as it is set.
	logStalled bool
	// crashAtSync counts down to the sync before which the power goes. Between
	// two instants of simulated time a fast disk has no unsynced writes to lose.
	crashAtSync int
}

func (p *process) changeDisk(change func(*diskRule)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	change(&p.diskRule)
}

func (p *process) fillDisk() {
	p.cluster.logf("the disk of %s fills", p)
	p.currentDisk().SetFull(true)
}

func (p *process) failDisk() {
	p.cluster.logf("the disk of %s fails", p)
	p.currentDisk().SetFailing(true)
}

func (p *process) mendDisk() {
	p.changeDisk(func(rule *diskRule) { *rule = diskRule{} })
	p.currentDisk().SetFull(false)
	p.currentDisk().SetFailing(false)
}

// watchedDisk applies a process's diskRule to one life.
type watchedDisk struct {
	*memfs.FS
	process *process
	life    *life
}

func (d *watchedDisk) Create(path string) (vfs.File, error) {
	file, err := d.FS.Create(path)
	if err != nil {
		return nil, err
	}
	return watchedFile{file, d, strings.HasPrefix(path, consensusDir)}, nil
}

type watchedFile struct {
	vfs.File
	disk  *watchedDisk
	isLog bool
}

func (f watchedFile) WriteAt(data []byte, offset int64) (int, error) {
	n, err := f.File.WriteAt(data, offset)
	if p := f.disk.process; f.isLog {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.logged = append(p.logged, data[:n]...)
	}
	return n, err
}

// hasSynced tells whether some bytes ever were durable in the process's log.
func (p *process) hasSynced(content []byte) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return bytes.LastIndex(p.logged[:p.synced], content) >= 0
}

func (f watchedFile) Sync() error {
	p, l := f.disk.process, f.disk.life
	var now diskRule
	p.changeDisk(func(rule *diskRule) {
		if now = *rule; !l.powerless.Load() {
			rule.crashAtSync = max(rule.crashAtSync-1, 0)
		}
	})
	if now.crashAtSync == 1 {
		p.cutPower(l, " between a write and its sync")
	}
	if f.isLog {
		time.Sleep(now.logDelay + p.cluster.lagOf(p))
	}
	for f.isLog && now.logStalled && !l.powerless.Load() && p.cluster.ctx.Err() == nil {
		time.Sleep(20 * time.Millisecond)
		p.changeDisk(func(rule *diskRule) { now = *rule })
	}
	err := f.File.Sync()
	if err == nil && f.isLog {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.synced = len(p.logged)
	}
	return err
}
