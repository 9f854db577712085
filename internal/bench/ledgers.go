package bench

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"
	"golang.org/x/sync/errgroup"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/internal/ordererconn"
)

// link names a block, and by its hash all blocks before it.
type link struct {
	number uint64
	hash   []byte
}

func linkOf(block *common.Block) link {
	return link{block.GetHeader().GetNumber(), chain.HeaderHash(block.GetHeader())}
}

// connect keeps handshakes out of the figures, and finds an orderer that is out of reach before anything is sent.
func (r *run) connect(ctx context.Context) error {
	for i, conn := range r.orderers() {
		newest, err := conn.Newest(ctx, r.channel)
		if err != nil {
			return err
		}
		if i == 0 {
			r.tail = linkOf(newest)
		}
	}
	return nil
}

// read accounts for the first receiver's next blocks until done.
func (r *run) read(ctx context.Context, done func() bool) error {
	if done() {
		return nil
	}
	conn := r.Receivers[0]
	for block, err := range conn.Follow(ctx, r.channel, r.tail.number+1, orderer.SeekInfo_BLOCK) {
		if err != nil {
			return err
		}
		if err := r.account(block, time.Since(r.began)); err != nil {
			return fmt.Errorf("orderer %s: %w", conn.Address(), err)
		}
		if done() {
			break
		}
	}
	return nil
}

func (r *run) account(block *common.Block, at time.Duration) error {
	if err := chain.CheckBlock(block); err != nil {
		return err
	}
	number := block.Header.Number
	if number != r.tail.number+1 || !bytes.Equal(block.Header.PreviousHash, r.tail.hash) {
		return fmt.Errorf("%w: block %d does not follow its block %d", ErrFork, number, r.tail.number)
	}
	r.tail, r.blocks = linkOf(block), r.blocks+1
	for _, raw := range block.Data.Data {
		// Others may use the channel meanwhile.
		if i, ours := r.byKey[chain.KeyOf(raw)]; ours {
			tx := &r.transactions[i]
			if tx.block != 0 {
				return fmt.Errorf("%w: number %d of the run is in blocks %d and %d", ErrDuplicate, i, tx.block, number)
			}
			tx.block, tx.committed = number, at
			r.committed.Add(1)
		}
	}
	return nil
}

// compare waits until every orderer has the last block that was read, and then looks for duplicates in any that came after it.
func (r *run) compare(ctx context.Context) error {
	group, groupCtx := errgroup.WithContext(ctx)
	for _, conn := range r.orderers()[1:] {
		group.Go(func() error {
			theirs, err := r.awaitLink(groupCtx, conn, r.tail.number)
			if err == nil && !bytes.Equal(theirs.hash, r.tail.hash) {
				err = fmt.Errorf("%w: block %d has hash %x at orderer %s, and %x at %s",
					ErrFork, r.tail.number, r.tail.hash, r.Receivers[0].Address(), theirs.hash, conn.Address())
			}
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return err
	}
	newest, err := r.Receivers[0].Newest(ctx, r.channel)
	if err != nil {
		return err
	}
	return r.read(ctx, func() bool { return r.tail.number >= newest.Header.Number })
}

func (r *run) awaitLink(ctx context.Context, conn *ordererconn.Conn, number uint64) (link, error) {
	for {
		for block, err := range conn.Follow(ctx, r.channel, number, orderer.SeekInfo_HEADER_WITH_SIG) {
			if err == nil {
				return linkOf(block), nil
			}
			// An orderer that is behind says so of a block that it will have later.
			refusal, refused := errors.AsType[*ordererconn.Refusal](err)
			if !refused || refusal.Status != common.Status_NOT_FOUND && refusal.Status != common.Status_SERVICE_UNAVAILABLE {
				return link{}, fmt.Errorf("waiting for block %d: %w", number, err)
			}
		}
		if err := pause(ctx, retryPause); err != nil {
			return link{}, fmt.Errorf("orderer %s still lacks block %d: %w", conn.Address(), number, err)
		}
	}
}
