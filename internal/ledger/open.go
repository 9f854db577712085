package ledger

import (
	"cmp"
	"errors"
	"fmt"
	iofs "io/fs"
	"math"
	"math/rand/v2"
	"path/filepath"
	"slices"

	"github.com/hyperledger/fabric-lib-go/common/flogging"
	"github.com/hyperledger/fabric-protos-go-apiv2/common"

	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/internal/vfs"
)

const (
	lockName              = "lock"
	defaultSegmentBytes   = 256 << 20
	defaultIndexBatchKeys = 16 << 10
)

// Options tune a ledger. The zero value works, and none changes what is stored in a block.
type Options struct {
	Logger *flogging.FabricLogger
	// ParseConfig is channelconfig.FromBlock if nil. A simulation may share its results among nodes.
	ParseConfig func(*common.Block) (*channelconfig.Config, error)
	// SegmentBytes is the size past which a new block file is started; 256 MiB if zero.
	SegmentBytes int64
	// IndexBatchKeys is how many keys and TxIDs gather in memory before they go to disk; 16,384 if zero.
	IndexBatchKeys int
}

func (o Options) withDefaults() Options {
	if o.Logger == nil {
		o.Logger = flogging.MustGetLogger("orderer.ledger")
	}
	if o.ParseConfig == nil {
		o.ParseConfig = channelconfig.FromBlock
	}
	o.SegmentBytes = cmp.Or(o.SegmentBytes, defaultSegmentBytes)
	o.IndexBatchKeys = cmp.Or(o.IndexBatchKeys, defaultIndexBatchKeys)
	return o
}

// Create makes a ledger in dir that holds genesis. After a crash there is a
// whole ledger or none. If dir already has one, the error matches fs.ErrExist.
func Create(fs vfs.FS, dir string, genesis *common.Block, o Options) (*Ledger, error) {
	l := newLedger(folder{fs, dir, ledgerID(rand.Uint64())}, o)
	if err := l.create(genesis); err != nil {
		l.release()
		return nil, fmt.Errorf("cannot create a ledger in %q: %w", dir, err)
	}
	return l, nil
}

// Open opens the ledger in dir. If there is none, the error matches fs.ErrNotExist.
func Open(fs vfs.FS, dir string, o Options) (*Ledger, error) {
	l := newLedger(folder{fs: fs, dir: dir}, o)
	if err := l.open(); err != nil {
		l.release()
		return nil, fmt.Errorf("cannot open the ledger in %q: %w", dir, err)
	}
	return l, nil
}

func newLedger(f folder, o Options) *Ledger {
	return &Ledger{folder: f, options: o.withDefaults(), turn: make(chan struct{}, 1)}
}

// lockFolder looks before it locks, so as to leave no file in a folder that is not to its purpose.
func (l *Ledger) lockFolder(wantLedger bool) (lastSegment uint64, err error) {
	look := func() error {
		var found bool
		lastSegment, found, err = l.folder.lastSegment()
		switch {
		case err != nil || found == wantLedger:
			return err
		case found:
			return fmt.Errorf("it has one: %w", iofs.ErrExist)
		}
		return fmt.Errorf("it holds no block file: %w", iofs.ErrNotExist)
	}
	if err := look(); err != nil {
		return 0, err
	}
	if l.lock, err = l.folder.fs.Lock(filepath.Join(l.folder.dir, lockName)); err != nil {
		return 0, err
	}
	err = look()
	return lastSegment, err
}

func (l *Ledger) create(genesis *common.Block) error {
	f := l.folder
	first, err := l.prepare(emptyHead, nil, []*common.Block{genesis})
	if err != nil {
		return err
	}
	if first.config == nil {
		return errors.New("block 0 is not a config block; make one with configtxgen")
	}
	if err := f.fs.MkdirAll(f.dir); err != nil {
		return err
	}
	if _, err := l.lockFolder(false); err != nil {
		return err
	}
	content := slices.Concat(segmentHeader(f.id), first.records[0], sealHeader(1).encode(f.id))
	if err := vfs.WriteFileAtomic(f.fs, f.segmentPath(0), content); err != nil {
		return err
	}
	return l.load(0, first.config)
}

func (l *Ledger) open() error {
	lastSegment, err := l.lockFolder(true)
	if err != nil {
		return err
	}
	if l.folder.id, err = l.folder.readID(lastSegment); err != nil {
		return err
	}
	// A process that was killed may not have synced its newest file's name.
	if err := l.folder.fs.SyncDir(l.folder.dir); err != nil {
		return err
	}
	return l.load(lastSegment, nil)
}

// load reads the ledger's state, and its config unless the caller knows it.
func (l *Ledger) load(lastSegment uint64, config *channelconfig.Config) error {
	x, h, err := l.loadIndex(lastSegment, math.MaxUint64, nil)
	if err != nil {
		return err
	}
	l.index.Store(x)
	loaded := &state{head: h, config: config, grown: make(chan struct{})}
	l.state.Store(loaded)
	var trimmed int64
	if l.writer, trimmed, err = openWriter(l.folder, h); err != nil {
		return err
	}
	if trimmed > 0 {
		l.options.Logger.Warnf("Trimmed %d bytes of an unfinished write from %q; the ledger has %d blocks",
			trimmed, l.folder.segmentPath(h.end.segment), h.height)
	}
	if config != nil {
		return nil
	}
	block, err := l.Block(h.lastConfig)
	if err != nil {
		return err
	}
	loaded.config, err = l.options.ParseConfig(block)
	return err
}

// loadIndex brings the index up to date with the files. It starts from nothing
// if it finds the index damaged, or if cause shows it to be.
func (l *Ledger) loadIndex(lastSegment, stopHeight uint64, cause error) (*index, head, error) {
	f := l.folder
	if !needsRebuild(cause) {
		x, h, err := l.catchUp(lastSegment, stopHeight)
		if !needsRebuild(err) {
			return x, h, err
		}
		cause = err
	}
	l.options.Logger.Warnf("Rebuilding the index %q from the block files: %v", f.storeDir(), cause)
	if err := f.fs.RemoveAll(f.storeDir()); err != nil {
		return nil, head{}, err
	}
	if err := f.fs.SyncDir(f.dir); err != nil {
		return nil, head{}, err
	}
	return l.catchUp(lastSegment, stopHeight)
}

func (l *Ledger) catchUp(lastSegment, stopHeight uint64) (*index, head, error) {
	x, stored, err := openIndex(l.folder, l.options.IndexBatchKeys)
	if err != nil {
		return nil, head{}, err
	}
	s := scanner{folder: l.folder, head: stored, lastSegment: lastSegment, stopHeight: stopHeight}
	s.visit = func(entries []entry, after head) error {
		if err := x.spill(); err != nil {
			return err
		}
		x.add(entries, after)
		return nil
	}
	// Only synced blocks are indexed, so files that lack one have lost it.
	if stored.height > 0 {
		_, err = l.folder.readBlock(stored.last, stored.height-1)
	}
	if err == nil {
		err = s.run()
	}
	if err != nil {
		x.close()
		return nil, head{}, err
	}
	return x, s.head, nil
}

// replaceIndex reopens or rebuilds an index that failed with cause. The caller has the turn.
func (l *Ledger) replaceIndex(cause error) error {
	l.index.Load().close()
	want := l.state.Load().head
	x, reached, err := l.loadIndex(want.end.segment, want.height, cause)
	if err != nil {
		return err
	}
	if reached.hash != want.hash {
		x.close()
		return l.folder.damage(reached.end, "the blocks end at height %d, but %d were stored", reached.height, want.height)
	}
	l.index.Store(x)
	return nil
}

// release frees what a failed Open or Create took.
func (l *Ledger) release() {
	if x := l.index.Load(); x != nil {
		x.close()
	}
	if l.writer != nil {
		_ = l.writer.file.Close()
	}
	if l.lock != nil {
		_ = l.lock.Close()
	}
}
