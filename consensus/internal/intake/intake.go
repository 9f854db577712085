// Package intake takes a node's transactions into its superleaf's log, holds
// clients back at the superleaf's cap (R4), and answers them once the group
// owes their transactions a place.
//
// Order, Configure and Run need no lock. Step and Refuse need the node's.
package intake

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/holdings"
	"github.com/rcanopus/rcanopus/consensus/internal/local"
)

// resendBeats is how long a submission may take before it is taken for lost.
const resendBeats = 5

var errLogLost = fmt.Errorf("%w: its superleaf has lost its log; send the transaction again", chain.ErrUnavailable)

// Intake is one node's part in it.
type Intake struct {
	*local.View
	ledger chain.Ledger
	queue  queue
	// submitting is on its way to the log. There is one at a time, which keeps each client's order.
	submitting *batch
	nextSubmit time.Duration
	// logged are in the log, and wait for the group. The superleaf's cap bounds them.
	logged []*batch
}

// New returns an empty intake.
func New(view *local.View, ledger chain.Ledger) *Intake {
	return &Intake{View: view, ledger: ledger, queue: queue{batchBytes: min(maxBatchBytes, view.Tuning.PendingBytes/4)}}
}

// Order implements chain.Chain.
func (in *Intake) Order(ctx context.Context, tx chain.Transaction) (chain.Receipt, error) {
	// Only an economy (R9), so a failed lookup is no matter.
	if _, found, err := in.ledger.Find(chain.KeyOf(tx.Envelope)); found && err == nil {
		return committedReceipt{}, nil
	}
	return in.admit(ctx, cycle.Ordinary, tx)
}

// Configure implements chain.Chain.
func (in *Intake) Configure(ctx context.Context, tx chain.Transaction) (chain.Receipt, error) {
	receipt, err := in.admit(ctx, cycle.Config, tx)
	if err != nil {
		return nil, err
	}
	return configReceipt{receipt, in.ledger, chain.KeyOf(tx.Envelope)}, nil
}

func (in *Intake) admit(ctx context.Context, kind cycle.Kind, tx chain.Transaction) (chain.Receipt, error) {
	joined, began, err := in.queue.add(ctx, kind, tx)
	if err != nil {
		return nil, err
	}
	if began {
		in.Wake()
	}
	return joined, nil
}

// Run submits batches until the context ends.
func (in *Intake) Run(ctx context.Context) error {
	for {
		var next *batch
		err := in.Await(ctx, func() (bool, error) {
			next = in.queue.take(in.maySubmit)
			in.submitting = next
			return next != nil, nil
		})
		if err == nil {
			err = in.submit(ctx, next)
		}
		if err != nil {
			return err
		}
	}
}

func (in *Intake) maySubmit(bytes int, full bool) bool {
	if in.Role.Leader == 0 || !full && !in.Reached(in.nextSubmit) {
		return false
	}
	backlog, _ := in.Store.Backlog(in.Superleaf.ID, in.State.Cursors)
	return backlog == 0 || backlog+bytes <= in.Tuning.PendingBytes
}

// submit proposes a batch until the log holds it. A copy that gets in twice is dropped at commit.
func (in *Intake) submit(ctx context.Context, next *batch) error {
	id := rand.Uint64() //nolint:gosec // it only tells one submission from the next
	entry := holdings.SubmitEntry(in.Self.ID, id, cycle.NewTxBlock(next.kind, next.configSequence, next.envelopes))
	next.envelopes = nil
	var term uint64
	var resend time.Duration
	return in.Await(ctx, func() (bool, error) {
		if in.submitting != next { // refused meanwhile
			return true, nil
		}
		if sequence, applied := in.Store.Submitted(in.Self.ID, id); applied {
			next.place = cycle.Cursor{Lane: in.Store.Lane, Sequence: sequence}
			in.submitting, in.logged = nil, append(in.logged, next)
			return true, nil
		}
		if in.Role.Leader != 0 && (in.Role.Term != term || in.Reached(resend)) {
			// The larger the entry, the longer it may take.
			term, resend = in.Role.Term, in.Now+in.Beat*time.Duration(resendBeats+len(entry)/maxBatchBytes)
			if in.nextSubmit = in.Now + in.Tuning.BatchInterval/2; !in.Propose(entry) {
				resend = in.Now + in.Beat/4
			}
			in.Reached(resend)
		}
		return false, nil
	})
}

// Step answers the batches that f+1 superleaves hold, which is so up to safe, and those that are committed.
func (in *Intake) Step(safe uint64) {
	in.logged = slices.DeleteFunc(in.logged, func(logged *batch) bool {
		committed, _ := in.Durable.Cursors.At(logged.place.Lane)
		switch {
		case logged.place.Sequence <= committed:
			logged.answer(nil)
		case logged.place.Lane != in.Store.Lane:
			logged.answer(errLogLost)
		case logged.place.Sequence <= safe && logged.kind == cycle.Ordinary:
			logged.answer(nil)
		default:
			return false
		}
		return true
	})
}

// Refuse fails every open receipt, and every new transaction until it is called with nil.
// What has failed may still be committed.
func (in *Intake) Refuse(reason error) {
	if in.queue.refuse(reason); reason == nil {
		return
	}
	if in.submitting != nil {
		in.submitting.answer(reason)
	}
	for _, logged := range in.logged {
		logged.answer(reason)
	}
	in.submitting, in.logged = nil, nil
}
