package intake

import (
	"context"
	"fmt"
	"slices"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/internal/merkle"
)

const (
	maxBatchBytes = cycle.MaxBatchBytes
	// maxQueued is how many batches may wait for the superleaf's log.
	maxQueued = 4
	// framingBytes is above what a transaction block adds to an envelope.
	framingBytes = 8
)

// batch is the envelopes of one transaction block, and the receipt for each.
type batch struct {
	kind           cycle.Kind
	configSequence uint64
	awaitCommit    bool
	envelopes      [][]byte
	bytes          int
	// id, entry, header and leaves are set while it is being submitted, place once the log holds it, and height at its commit.
	id     uint64
	entry  []byte
	header cycle.Header
	leaves []merkle.Hash
	place  cycle.Cursor
	height uint64

	answered chan struct{}
	err      error
}

// Wait implements chain.Receipt.
func (b *batch) Wait(ctx context.Context) error {
	select {
	case <-b.answered:
		return b.err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (b *batch) answer(err error) {
	b.err = err
	close(b.answered)
}

// queue gathers envelopes into batches.
type queue struct {
	gate
	batchBytes int
	batches    []*batch
}

// add blocks while the queue is full, and tells whether the envelope began a batch.
func (q *queue) add(ctx context.Context, kind cycle.Kind, tx chain.Transaction) (joined *batch, began bool, err error) {
	size := len(tx.Envelope) + framingBytes
	if size > cycle.MaxBodyBytes {
		return nil, false, fmt.Errorf("the envelope has %d bytes, and RCanopus orders at most %d; send less at once", len(tx.Envelope), cycle.MaxBodyBytes-framingBytes)
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	for q.refusal == nil {
		if shared := slices.IndexFunc(q.batches, isBarrier); shared >= 0 && kind == cycle.Barrier {
			return q.batches[shared], false, nil
		}
		if count := len(q.batches); count > 0 && q.fits(q.batches[count-1], kind, tx, size) {
			joined = q.batches[count-1]
		} else if began = count < maxQueued; began {
			joined = &batch{kind: kind, configSequence: tx.ConfigSequence, awaitCommit: tx.AwaitCommit, answered: make(chan struct{})}
			q.batches = append(q.batches, joined)
		}
		if joined != nil {
			joined.envelopes, joined.bytes = append(joined.envelopes, tx.Envelope), joined.bytes+size
			return joined, began, nil
		}
		if err := q.awaitChange(ctx); err != nil {
			return nil, false, err
		}
	}
	return nil, false, q.refusal
}

func isBarrier(b *batch) bool { return b.kind == cycle.Barrier }

func (q *queue) fits(last *batch, kind cycle.Kind, tx chain.Transaction, size int) bool {
	return kind == cycle.Ordinary && last.kind == kind && last.configSequence == tx.ConfigSequence && last.awaitCommit == tx.AwaitCommit &&
		last.bytes+size <= q.batchBytes && len(last.envelopes) < cycle.MaxEnvelopes
}

func (q *queue) resize(batchBytes int) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.batchBytes = batchBytes
}

// take removes the first batch if wanted says so. Full means that another has begun behind it.
func (q *queue) take(wanted func(bytes int, full bool) bool) *batch {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.batches) == 0 || !wanted(q.batches[0].bytes, len(q.batches) > 1) {
		return nil
	}
	first := q.batches[0]
	q.batches = slices.Delete(q.batches, 0, 1)
	q.signal()
	return first
}

// refuse fails all that waits, and all that comes until it is called with nil.
func (q *queue) refuse(reason error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.refusal = reason; reason == nil {
		return
	}
	for _, waiting := range q.batches {
		waiting.answer(reason)
	}
	q.batches = nil
	q.signal()
}
