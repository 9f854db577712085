package courier

import (
	"context"

	"golang.org/x/sync/errgroup"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/local"
	"github.com/rcanopus/rcanopus/consensus/internal/transport"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

// maxParcels bounds the blocks that a node takes at once. Each superleaf may bring one.
const maxParcels = 8

// Desk is the receiving side.
type Desk struct {
	courier *Courier
	ledger  chain.Ledger
	order   func(context.Context, chain.Transaction) (chain.Receipt, error)
	parcels chan parcel
	serving map[topology.SuperleafID]bool
}

type parcel struct {
	from      *topology.Node
	id        uint64
	envelopes [][]byte
}

// NewDesk returns a desk that admits envelopes through order.
func NewDesk(courier *Courier, ledger chain.Ledger, order func(context.Context, chain.Transaction) (chain.Receipt, error)) *Desk {
	return &Desk{courier, ledger, order, make(chan parcel, maxParcels), map[topology.SuperleafID]bool{}}
}

// HandleForward takes a block, unless this superleaf could do no better for it.
func (d *Desk) HandleForward(from *topology.Node, errand *wire.Errand, body []byte) {
	envelopes, err := wire.Split(body, cycle.MaxEnvelopes)
	if err != nil || errand.GetConfigSequence() > d.ledger.Config().Sequence() {
		return
	}
	if d.courier.Budgets.Overdrawn(from.ID, local.Requests) > 0 {
		return
	}
	d.courier.Lock()
	defer d.courier.Unlock()
	if !d.serving[from.Superleaf.ID] && len(d.serving) < maxParcels && d.courier.Stuck() < d.courier.Tuning.LeaderTimeout {
		d.serving[from.Superleaf.ID] = true
		d.courier.Budgets.Charge(from.ID, local.Requests, local.SignatureWork*local.Work(len(envelopes))+local.BytesWork(len(body)))
		d.parcels <- parcel{from, errand.GetId(), envelopes}
	}
}

// Run serves parcels until the context ends. It needs no lock.
func (d *Desk) Run(ctx context.Context) error {
	var tasks errgroup.Group
	for {
		select {
		case <-ctx.Done():
			_ = tasks.Wait() // they return no error
			return ctx.Err()
		case next := <-d.parcels:
			tasks.Go(func() error { d.serve(ctx, next); return nil })
		}
	}
}

func (d *Desk) serve(ctx context.Context, next parcel) {
	err := d.admit(ctx, next.envelopes)
	d.courier.Lock()
	defer d.courier.Unlock()
	if delete(d.serving, next.from.Superleaf.ID); err == nil {
		d.courier.Send(next.from.ID, transport.Control, &wire.Message{Kind: &wire.Message_Forwarded{Forwarded: &wire.Errand{Id: next.id}}}, nil)
	}
}

// admit checks envelopes as a front end would, and passes over those that commit would drop.
func (d *Desk) admit(ctx context.Context, envelopes [][]byte) error {
	var receipts []chain.Receipt
	for _, envelope := range envelopes {
		config := d.ledger.Config()
		if config.CheckTransaction(envelope) != nil {
			continue
		}
		receipt, err := d.order(ctx, chain.Transaction{Envelope: envelope, ConfigSequence: config.Sequence()})
		if err != nil {
			return err
		}
		receipts = append(receipts, receipt)
	}
	for _, receipt := range receipts {
		if err := receipt.Wait(ctx); err != nil {
			return err
		}
	}
	return nil
}
