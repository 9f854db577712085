package intake

import (
	"context"
	"fmt"

	"github.com/rcanopus/rcanopus/chain"
)

// committedReceipt is for a transaction that the ledger has already.
type committedReceipt struct{}

func (committedReceipt) Wait(context.Context) error { return nil }

// configReceipt tells whether a config transaction made a block once its turn had come.
type configReceipt struct {
	turn   chain.Receipt
	ledger chain.Ledger
	key    chain.Key
}

func (r configReceipt) Wait(ctx context.Context) error {
	if err := r.turn.Wait(ctx); err != nil {
		return err
	}
	switch _, found, err := r.ledger.Find(r.key); {
	case err != nil:
		return fmt.Errorf("%w: %w", chain.ErrUnavailable, err)
	case !found:
		return chain.ErrStaleConfig
	}
	return nil
}
