package follower

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
)

var errMissesJoinBlock = errors.New("the chain does not lead to the join block; if all orderers say so, remove the channel and join it with a block of this network")

// Store holds the ledger of a node that is onboarding. Nobody may rely on that
// ledger yet: block 0 is unsigned, and so is only proved by the join block.
type Store interface {
	// Create makes the ledger. After an error it returns nil.
	Create(genesis *common.Block) (chain.Ledger, error)
	// Discard deletes it. After an error it may be called again.
	Discard() error
}

type joining struct {
	header *common.BlockHeader
	store  Store
	// misled says that a ledger was found false. Sources must then show their headers before their blocks.
	misled bool
	// undiscarded says that it is still on the disk.
	undiscarded bool
}

// Onboard pulls from the orderers of a config block until the ledger ends with
// that block, or ctx ends. Ledger is what the store holds already, or nil.
func (f *Follower) Onboard(ctx context.Context, join *common.BlockHeader, config *channelconfig.Config, store Store, ledger chain.Ledger) error {
	f.ledger, f.joining = ledger, &joining{header: join, store: store}
	defer func() { f.joining = nil }()
	f.run(ctx, func() bool { return f.height() <= join.Number }, func() *channelconfig.Config { return config })
	return ctx.Err()
}

func (j *joining) check(block *common.Block) error {
	if block.Header.Number == j.header.Number && !bytes.Equal(chain.HeaderHash(block.Header), chain.HeaderHash(j.header)) {
		return errMissesJoinBlock
	}
	return nil
}

func (j *joining) discard() error {
	if !j.undiscarded {
		return nil
	}
	if err := j.store.Discard(); err != nil {
		return fmt.Errorf("this node cannot delete the false blocks that it pulled: %w", err)
	}
	j.undiscarded = false
	return nil
}

func (v *visit) checkUseful(ctx context.Context, offered uint64) error {
	if offered <= v.joining.header.Number {
		return fmt.Errorf("it has %d blocks, and the join block is number %d", offered, v.joining.header.Number)
	}
	if err := v.joining.discard(); err != nil || !v.joining.misled || v.from != nil {
		return err
	}
	_, err := v.predecessor(ctx, 0)
	return err
}

// judgeLedger discards the ledger if a visit's end leads to proof that the join
// block does not descend from it. A source's word is not enough for that.
func (v *visit) judgeLedger(ctx context.Context, ended error) error {
	height, join := v.height(), v.joining.header
	if height == 0 || height > join.Number || height < join.Number && !errors.Is(ended, errOtherChain) {
		return ended
	}
	own, err := hashAt(v.ledger, height-1)
	if err != nil {
		return err
	}
	if proved, err := v.predecessor(ctx, height); err != nil || bytes.Equal(own, proved) {
		return errors.Join(ended, err)
	}
	logger.Warnf("Channel %s: the %d blocks that were pulled do not lead to the join block; pulling again from block 0", v.channel, height)
	v.ledger, v.joining.misled, v.joining.undiscarded = nil, true, true
	if err := v.joining.discard(); err != nil || height < join.Number {
		return err // Stay with the source that has shown the true chain.
	}
	return errMissesJoinBlock
}

// predecessor returns the hash before a block, by the source's headers from there to the join block.
func (v *visit) predecessor(ctx context.Context, number uint64) ([]byte, error) {
	join := v.joining.header
	if number == join.Number {
		return join.PreviousHash, nil
	}
	// A source gets one timeout, and one more for so many headers, so that it cannot hold the follower by a trickle.
	const headersPerTimeout = 64
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	watchdog := time.AfterFunc(v.dialer.Timeout, cancel)
	defer watchdog.Stop()
	headers, err := v.conn.seek(ctx, at(number), at(join.Number-1), orderer.SeekInfo_HEADER_WITH_SIG)
	if err != nil {
		return nil, err
	}
	var first, head []byte
	for next := number; next < join.Number; next++ {
		block, err := headers.next()
		switch {
		case err != nil:
			return nil, err
		case next == number:
			first = block.Header.PreviousHash
		case !bytes.Equal(block.Header.PreviousHash, head):
			return nil, errMissesJoinBlock
		}
		if head = chain.HeaderHash(block.Header); next%headersPerTimeout == 0 {
			watchdog.Reset(v.dialer.Timeout)
		}
	}
	if !bytes.Equal(head, join.PreviousHash) {
		return nil, errMissesJoinBlock
	}
	return first, nil
}
