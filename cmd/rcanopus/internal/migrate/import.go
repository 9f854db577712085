package migrate

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/internal/ledger"
	"github.com/rcanopus/rcanopus/internal/stockledger"
)

const (
	// One synced write holds at most this much, and the block that crosses the byte limit.
	batchBlocks, batchBytes = 256, 16 << 20
	progressInterval        = 2 * time.Second
	// metadataSlots is what blocks have had since Fabric 1.4.2. No hash or signature covers the empty ones.
	metadataSlots = 5
)

// Import verifies and copies the blocks that the stock ledger has so far. The
// stock orderer may be running. Later steps then have only the rest to copy.
func (n Node) Import(ctx context.Context) error {
	im, err := n.importBesideStock(ctx)
	if err != nil {
		return err
	}
	if n.DryRun {
		n.sayDry("the %d blocks can be imported, and need about %s.", im.height, mebibytes(im.stock.Size()))
	}
	return im.close()
}

// importer is the verified chain so far. In a dry run it stores nothing, and so starts from block 0.
type importer struct {
	Node
	stock *stockledger.Ledger
	// stored is nil until it has a block.
	stored *ledger.Ledger

	height uint64
	head   []byte
	// config is good for verifying blocks only: see channelconfig.FromHistoricBlock.
	config      *channelconfig.Config
	configBlock *common.Block

	batch      []*common.Block
	batchStart int64
}

func (n Node) openImport() (*importer, error) {
	stock, err := stockledger.Open(n.Data.Disk, n.Stock, n.Channel)
	if err != nil {
		return nil, err
	}
	if err := n.Data.CheckOutsideStock(); err != nil {
		return nil, err
	}
	if migrated, err := n.hasLedger(); err != nil {
		return nil, err
	} else if migrated {
		return nil, fmt.Errorf("%q already is an RCanopus ledger of channel %q; go on with \"migrate switch\" and \"migrate finish\", "+
			"or, if it is left from a cancelled migration, remove it and %q", n.Data.Ledger(n.Channel), n.Channel, n.Data.Consensus(n.Channel))
	}
	im := &importer{Node: n, stock: stock}
	if n.DryRun {
		return im, nil
	}
	// A ledger that is opened parses its last config block.
	options := ledger.Options{ParseConfig: func(block *common.Block) (*channelconfig.Config, error) {
		im.configBlock = block
		return channelconfig.FromHistoricBlock(block)
	}}
	if im.stored, err = ledger.Open(n.Data.Disk, n.Data.Import(n.Channel), options); errors.Is(err, fs.ErrNotExist) {
		return im, nil
	} else if err != nil {
		return nil, err
	}
	last, err := im.stored.Block(im.stored.Height() - 1)
	if err != nil {
		return nil, errors.Join(err, im.close())
	}
	im.height, im.head, im.config = im.stored.Height(), chain.HeaderHash(last.Header), im.stored.Config()
	return im, nil
}

func (n Node) hasLedger() (bool, error) {
	_, err := n.Data.Disk.List(n.Data.Ledger(n.Channel))
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	return err == nil, err
}

// close may be called twice.
func (im *importer) close() error {
	if im.stored == nil {
		return nil
	}
	return im.stored.Close()
}

// importBesideStock takes a torn tail for a write in progress if the stock orderer is running.
func (n Node) importBesideStock(ctx context.Context) (*importer, error) {
	im, err := n.openImport()
	if err != nil {
		return nil, err
	}
	if err = im.catchUp(ctx); stockledger.IsTorn(err) && im.height > 0 && n.stockRuns() {
		n.say("Verified %d blocks; the stock orderer is writing the next.", im.height)
	} else if err != nil {
		return nil, errors.Join(err, im.close())
	}
	return im, nil
}

// catchUp keeps all that it verified, even if it then fails.
func (im *importer) catchUp(ctx context.Context) error {
	before := im.height
	if err := errors.Join(im.readStock(ctx), im.flush()); err != nil {
		return err
	}
	if im.height == 0 {
		return fmt.Errorf("the stock ledger of channel %q in %q has no block yet; let the stock orderer finish joining", im.Channel, im.Stock)
	}
	im.say("Verified %d blocks of channel %q, %d of them in this run; the last has hash %x.", im.height, im.Channel, im.height-before, im.head)
	return nil
}

func (im *importer) readStock(ctx context.Context) error {
	// The last imported block is read again: by the hash chain, it vouches for all before it.
	resuming, reported := im.height > 0, time.Time{}
	for record, err := range im.stock.Records(max(im.height, 1) - 1) {
		switch {
		case err != nil:
			return err
		case ctx.Err() != nil:
			return fmt.Errorf("stopped after %d blocks (%w); run the same command again to go on", im.height, context.Cause(ctx))
		case resuming && !bytes.Equal(chain.HeaderHash(record.Block.Header), im.head):
			return im.otherChain()
		case resuming:
			resuming, im.batchStart = false, record.End
			continue
		}
		if err := im.add(record); err != nil {
			return err
		}
		if len(im.batch) == 0 && time.Since(reported) >= progressInterval {
			reported = time.Now()
			im.say("Verified %d blocks, %s of %s (%d%%).", im.height, mebibytes(record.End), mebibytes(im.stock.Size()), 100*record.End/im.stock.Size())
		}
	}
	if resuming {
		return im.otherChain()
	}
	return nil
}

func (im *importer) otherChain() error {
	return fmt.Errorf("an earlier import ends with block %d of hash %x, which the stock ledger in %q does not have; "+
		"give the folder that it was made from, or remove %q to start again", im.height-1, im.head, im.Stock, im.Data.Import(im.Channel))
}

func (im *importer) add(record stockledger.Record) error {
	block := record.Block
	for len(block.Metadata.Metadata) < metadataSlots {
		block.Metadata.Metadata = append(block.Metadata.Metadata, nil)
	}
	if err := im.verify(block); err != nil {
		return record.Damage(err)
	}
	if chain.IsConfigBlock(block) {
		config, err := channelconfig.FromHistoricBlock(block)
		if err != nil {
			return fmt.Errorf("block %d, in %q at offset %d, holds a config that RCanopus cannot read, so the channel cannot be migrated: %w",
				im.height, record.File, record.Offset, err)
		}
		if config.ChannelID() != im.Channel {
			return record.Damage(fmt.Errorf("block %d is of channel %q", im.height, config.ChannelID()))
		}
		im.config, im.configBlock = config, block
	}
	im.height, im.head, im.batch = im.height+1, chain.HeaderHash(block.Header), append(im.batch, block)
	if len(im.batch) < batchBlocks && record.End-im.batchStart < batchBytes {
		return nil
	}
	im.batchStart = record.End
	return im.flush()
}

// verify checks what a stock orderer checks of a block that it replicates. It
// does not judge the envelopes: what is signed is history, however odd.
func (im *importer) verify(block *common.Block) error {
	if err := chain.CheckBlock(block); err != nil {
		return err
	}
	switch {
	case im.height == 0 && !chain.IsConfigBlock(block):
		return errors.New("block 0 is not a config block")
	case im.height == 0:
		return nil
	case !bytes.Equal(block.Header.PreviousHash, im.head):
		return fmt.Errorf("block %d names the previous hash %.32x, but block %d has the hash %x", im.height, block.Header.PreviousHash, im.height-1, im.head)
	}
	return im.config.VerifyBlockSignatures(block)
}

func (im *importer) flush() (err error) {
	batch := im.batch
	if im.batch = nil; im.DryRun || len(batch) == 0 {
		return nil
	}
	if im.stored == nil {
		options := ledger.Options{ParseConfig: channelconfig.FromHistoricBlock}
		if im.stored, err = ledger.Create(im.Data.Disk, im.Data.Import(im.Channel), batch[0], options); err != nil {
			return err
		}
		batch = batch[1:]
	}
	return im.stored.Append(batch...)
}

func mebibytes(size int64) string { return fmt.Sprintf("%.1f MiB", float64(size)/(1<<20)) }
