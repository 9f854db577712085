// Package intake takes a node's transactions into its superleaf's log, holds
// clients back at the superleaf's cap (R4), and answers them once the group
// owes their transactions a place.
//
// An Intake outlives an epoch, so a change of members only delays clients.
// Step and Refuse need the node's lock, if a node runs. The others need none.
package intake

import (
	"context"
	cryptorand "crypto/rand"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/evidence"
	"github.com/rcanopus/rcanopus/consensus/internal/holdings"
	"github.com/rcanopus/rcanopus/consensus/internal/local"
)

// resendBeats is how long a submission may take before it is taken for lost.
const resendBeats = 5

var (
	errLogLost = fmt.Errorf("%w: its superleaf has lost its log, or begun a new lane; send the transaction again", chain.ErrUnavailable)
	// errUnseen says that a block's turn has passed, and that only the ledger can tell what counted then.
	errUnseen = fmt.Errorf("%w: the transaction's turn has passed without it; send it again", chain.ErrUnavailable)
)

// Intake is one node's part in it.
type Intake struct {
	*local.View
	ledger chain.Ledger
	keeper *evidence.Keeper
	wake   func()
	queue  queue
	lobby  lobby
	pace   pace
	// batchBytes is the size that the queue was last given.
	batchBytes int
	// submitting is on its way to the log. There is one at a time, which keeps each client's order.
	submitting *batch
	nextSubmit time.Duration
	// logged are in the log, and wait for the group. The superleaf's cap bounds them.
	logged []*batch
}

// New returns an empty intake. Wake has the node look at its view again.
func New(ledger chain.Ledger, keeper *evidence.Keeper, wake func()) *Intake {
	return &Intake{ledger: ledger, keeper: keeper, wake: wake}
}

// Bind attaches the intake to a new life of the node, before Run.
func (in *Intake) Bind(view *local.View) {
	in.View, in.nextSubmit = view, 0
	in.pace = pace{horizon: min(view.Tuning.LeaderTimeout, view.Tuning.ReportTimeout), least: startBytes / len(view.Superleaf.Nodes)}
	in.sizeBatches()
	in.lobby.restart()
	in.nameOwners()
}

// sizeBatches lets several batches be under way at once.
func (in *Intake) sizeBatches() {
	if bytes := min(maxBatchBytes, in.Tuning.PendingBytes/4, in.pace.allowance()/2); bytes != in.batchBytes {
		in.batchBytes = bytes
		in.queue.resize(bytes)
	}
}

// Order implements chain.Chain.
func (in *Intake) Order(ctx context.Context, tx chain.Transaction) (chain.Receipt, error) {
	key := chain.KeyOf(tx.Envelope)
	if waiting, err := in.hold(ctx, key, tx); waiting != nil || err != nil {
		return waiting, err
	}
	return in.orderNow(ctx, key, tx)
}

// OrderNow is Order for a transaction that no other node is expected to admit.
func (in *Intake) OrderNow(ctx context.Context, tx chain.Transaction) (chain.Receipt, error) {
	return in.orderNow(ctx, chain.KeyOf(tx.Envelope), tx)
}

func (in *Intake) orderNow(ctx context.Context, key chain.Key, tx chain.Transaction) (chain.Receipt, error) {
	if in.committed(key, tx) {
		return committedReceipt{}, nil
	}
	turn, err := in.admit(ctx, cycle.Ordinary, tx)
	switch {
	case err != nil:
		return nil, err
	case tx.AwaitCommit:
		return blockReceipt{turn, in.keeper, key, tx.Envelope, chain.ErrDropped}, nil
	}
	return safeReceipt{turn, in.ledger, key}, nil
}

// committed is only an economy (R9), so a failed lookup is no matter. An equivocation goes on, for all nodes to see.
func (in *Intake) committed(key chain.Key, tx chain.Transaction) bool {
	verdict, _ := in.keeper.Judge(key, tx.Envelope)
	return verdict == evidence.Committed
}

// Configure implements chain.Chain.
func (in *Intake) Configure(ctx context.Context, tx chain.Transaction) (chain.Receipt, error) {
	turn, err := in.admit(ctx, cycle.Config, tx)
	if err != nil {
		return nil, err
	}
	return blockReceipt{turn, in.keeper, chain.KeyOf(tx.Envelope), tx.Envelope, chain.ErrStaleConfig}, nil
}

// Barrier implements chain.Guarantees. Its block enters the log after the call, so
// it can count only in a cycle that no node had committed before.
func (in *Intake) Barrier(ctx context.Context) (height uint64, err error) {
	for {
		turn, err := in.admit(ctx, cycle.Barrier, chain.Transaction{})
		if err == nil {
			err = turn.Wait(ctx)
		}
		switch {
		case err == nil:
			return turn.height, nil
		case !errors.Is(err, errUnseen): // The ledger keeps no trace of a barrier, so it takes another.
			return 0, err
		}
	}
}

func (in *Intake) admit(ctx context.Context, kind cycle.Kind, tx chain.Transaction) (*batch, error) {
	joined, began, err := in.queue.add(ctx, kind, tx)
	if began {
		in.wake()
	}
	return joined, err
}

// Run works until the context ends.
func (in *Intake) Run(ctx context.Context) error {
	tasks, ctx := errgroup.WithContext(ctx)
	tasks.Go(func() error { return in.submitAll(ctx) })
	tasks.Go(func() error { return in.sweepAlways(ctx) })
	return tasks.Wait()
}

func (in *Intake) submitAll(ctx context.Context) error {
	for {
		var next *batch
		err := in.Await(ctx, func() (bool, error) {
			in.pace.observe(in.Now, in.Durable.Cursors, in.Store.Lane)
			in.sizeBatches()
			if in.submitting == nil {
				in.submitting = in.queue.take(in.maySubmit)
			}
			next = in.submitting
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
	if in.Role.Leader == 0 || !in.Readiness.Admits || !in.pace.admits(bytes) || !full && !in.Reached(in.nextSubmit) {
		return false
	}
	backlog, _ := in.Store.Backlog(in.Superleaf.ID, in.State.Cursors)
	return backlog == 0 || backlog+bytes <= in.Tuning.PendingBytes
}

// submit proposes a batch until the log holds it. A copy that gets in twice is dropped at commit.
func (in *Intake) submit(ctx context.Context, next *batch) error {
	if next.entry == nil {
		next.id = rand.Uint64()         //nolint:gosec // it only tells one submission from the next
		if next.kind == cycle.Barrier { // Its root must tell it from one that a rolled-back log has forgotten.
			next.envelopes = [][]byte{make([]byte, in.Protocol.BarrierBytes)}
			_, _ = cryptorand.Read(next.envelopes[0]) // It never fails.
		}
		block := cycle.NewTxBlock(next.kind, next.configSequence, next.envelopes)
		next.entry, next.header, next.leaves = holdings.SubmitEntry(in.Self.ID, next.id, block), block.Header, block.Leaves
		next.envelopes = nil
	}
	var term uint64
	var resend time.Duration
	return in.Await(ctx, func() (bool, error) {
		if in.submitting != next { // refused meanwhile
			return true, nil
		}
		if sequence, applied := in.Store.Submitted(in.Self.ID, next.id); applied {
			next.place, next.entry = cycle.Cursor{Lane: in.Store.Lane, Sequence: sequence}, nil
			next.header.Lane, next.header.Sequence = in.Store.Lane, sequence
			in.Store.NoteLeaves(next.header, next.leaves)
			in.submitting, in.logged = nil, append(in.logged, next)
			in.pace.depart(next.place, next.bytes)
			return true, nil
		}
		if in.Role.Leader != 0 && (in.Role.Term != term || in.Reached(resend)) {
			// The larger the entry, the longer it may take.
			term, resend = in.Role.Term, in.Now+in.Beat*time.Duration(resendBeats+len(next.entry)/maxBatchBytes)
			if in.nextSubmit = in.Now + in.Interval()/2; !in.Propose(next.entry) {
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
		case logged.place.Sequence <= committed && in.Counted[logged.header]:
			logged.height = in.Durable.Height
			logged.answer(nil)
		case logged.place.Sequence <= committed:
			logged.answer(errUnseen)
		case logged.place.Lane != in.Store.Lane:
			logged.answer(errLogLost)
		case logged.place.Sequence <= safe && logged.kind == cycle.Ordinary && !logged.awaitCommit:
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
	in.queue.refuse(reason)
	if in.lobby.refuse(reason); reason == nil {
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
