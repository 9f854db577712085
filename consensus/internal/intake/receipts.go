package intake

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/consensus/internal/evidence"
)

// committedReceipt is for a transaction that the ledger has already.
type committedReceipt struct{}

func (committedReceipt) Wait(context.Context) error { return nil }

// safeReceipt is for a transaction that is answered once its block is safe or has counted.
type safeReceipt struct {
	turn   chain.Receipt
	ledger chain.Ledger
	key    chain.Key
}

func (r safeReceipt) Wait(ctx context.Context) error {
	err := r.turn.Wait(ctx)
	if errors.Is(err, errUnseen) {
		if _, found, _ := r.ledger.Find(r.key); found {
			return nil
		}
	}
	return err
}

// blockReceipt tells whether a transaction entered a block once its turn had come.
type blockReceipt struct {
	turn     chain.Receipt
	keeper   *evidence.Keeper
	key      chain.Key
	envelope []byte
	// dropped is the answer if it did not.
	dropped error
}

func (r blockReceipt) Wait(ctx context.Context) error {
	// A node that gives up may have it all the same: by another way, or as the block that removed the node.
	gaveUp := r.turn.Wait(ctx)
	verdict, err := r.keeper.Judge(r.key, r.envelope)
	switch {
	case err != nil:
		return fmt.Errorf("%w: %w", chain.ErrUnavailable, err)
	case verdict == evidence.Absent:
		return cmp.Or(gaveUp, r.dropped)
	case verdict == evidence.Contradicted:
		return chain.ErrEquivocation
	}
	return nil
}

// laterReceipt is for a transaction in the lobby.
type laterReceipt struct {
	decided chan struct{}
	receipt chain.Receipt
	err     error
}

func (r *laterReceipt) decide(receipt chain.Receipt, err error) {
	r.receipt, r.err = receipt, err
	close(r.decided)
}

func (r *laterReceipt) Wait(ctx context.Context) error {
	select {
	case <-r.decided:
	case <-ctx.Done():
		return ctx.Err()
	}
	if r.err != nil {
		return r.err
	}
	return r.receipt.Wait(ctx)
}
