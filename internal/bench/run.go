package bench

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/rcanopus/rcanopus/internal/ordererconn"
)

const (
	progressPeriod = time.Second
	retryPause     = 50 * time.Millisecond
)

// What a run can find wrong with a service.
var (
	ErrLoss      = errors.New("transactions were lost")
	ErrDuplicate = errors.New("a transaction was ordered twice")
	ErrFork      = errors.New("the ledgers differ")
)

// Service is the orderers under test.
type Service struct {
	// Receivers share the streams. The first also delivers the blocks that are timed.
	Receivers []*ordererconn.Conn
	// Others get no transactions. Their ledgers are compared, as those of Receivers are.
	Others []*ordererconn.Conn
	// Patience is how long the run may go without progress.
	Patience time.Duration
	// OnProgress, unless nil, is called every second.
	OnProgress func(Progress)
}

// Progress counts a run's transactions so far.
type Progress struct {
	Elapsed                       time.Duration
	Sent, Acknowledged, Committed int
}

// Result is what a run measured, from its first transaction to the block with its last.
type Result struct {
	Transactions, Bytes, Blocks int
	// Refusals counts the answers SERVICE_UNAVAILABLE, after each of which the rest was sent again.
	Refusals int
	Elapsed  time.Duration
	// latencies is sorted.
	latencies []time.Duration
}

// Throughput is in transactions per second.
func (r *Result) Throughput() float64 { return float64(r.Transactions) / r.Elapsed.Seconds() }

// ByteRate is in bytes of envelopes per second.
func (r *Result) ByteRate() float64 { return float64(r.Bytes) / r.Elapsed.Seconds() }

// Latency is a percentile, by nearest rank, of the time until a transaction's block came.
// Under a Rate it counts from when the transaction was due, so a blocked sender hides nothing.
func (r *Result) Latency(percentile int) time.Duration {
	return r.latencies[max(0, (percentile*len(r.latencies)+99)/100-1)]
}

type run struct {
	*Workload
	Service
	began time.Time
	// tail is the last block that was read from the first receiver.
	tail                                    link
	blocks                                  int
	sent, acknowledged, committed, refusals atomic.Int64
}

// Run sends the workload, and returns once every orderer has all of it.
func (w *Workload) Run(ctx context.Context, service Service) (*Result, error) {
	r := &run{Workload: w, Service: service}
	if err := r.patiently(ctx, r.connect); err != nil {
		return nil, err
	}
	r.began = time.Now()
	if err := r.order(ctx); err != nil {
		return nil, err
	}
	result := &Result{Transactions: len(w.transactions), Bytes: w.bytes, Blocks: r.blocks, Refusals: int(r.refusals.Load())}
	for _, tx := range w.transactions {
		result.latencies, result.Elapsed = append(result.latencies, tx.committed-tx.due), max(result.Elapsed, tx.committed)
	}
	slices.Sort(result.latencies)
	if err := r.patiently(ctx, r.compare); err != nil {
		return nil, err
	}
	return result, nil
}

func (r *run) orderers() []*ordererconn.Conn { return slices.Concat(r.Receivers, r.Others) }

func (r *run) patiently(ctx context.Context, step func(context.Context) error) error {
	ctx, cancel := context.WithTimeoutCause(ctx, r.Patience, fmt.Errorf("waited %v; a slow service may need a longer --patience", r.Patience))
	defer cancel()
	return step(ctx)
}

func (r *run) order(ctx context.Context) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	group, groupCtx := errgroup.WithContext(ctx)
	for stream := range min(r.load.Streams, len(r.transactions)) {
		group.Go(func() error { return r.send(groupCtx, stream) })
	}
	group.Go(func() error {
		return r.read(groupCtx, func() bool { return int(r.committed.Load()) == len(r.transactions) })
	})
	done := make(chan error, 1)
	go func() { done <- group.Wait() }()

	ticker := time.NewTicker(min(progressPeriod, r.Patience))
	defer ticker.Stop()
	var moved Progress
	for {
		select {
		case err := <-done:
			if err != nil && ctx.Err() != nil {
				return context.Cause(ctx)
			}
			return err
		case <-ticker.C:
		}
		now := r.progress()
		if r.OnProgress != nil {
			r.OnProgress(now)
		}
		awaited := now.Sent > min(now.Acknowledged, now.Committed)
		if !awaited || now.Acknowledged != moved.Acknowledged || now.Committed != moved.Committed {
			moved = now
		} else if now.Elapsed-moved.Elapsed >= r.Patience {
			cancel(r.stall(now))
		}
	}
}

func (r *run) progress() Progress {
	return Progress{time.Since(r.began), int(r.sent.Load()), int(r.acknowledged.Load()), int(r.committed.Load())}
}

func (r *run) stall(at Progress) error {
	if at.Acknowledged > at.Committed {
		return fmt.Errorf("%w: %d were answered SUCCESS, and after %v without progress the blocks of orderer %s hold %d; "+
			"a slow service may need a longer --patience, and Fabric's BFT orderer needs them sent to its leader",
			ErrLoss, at.Acknowledged, r.Patience, r.Receivers[0].Address(), at.Committed)
	}
	return fmt.Errorf("the orderers accepted %d of %d transactions, and then none for %v (%d answers were SERVICE_UNAVAILABLE); see their logs and /healthz",
		at.Acknowledged, len(r.transactions), r.Patience, r.refusals.Load())
}

func pause(ctx context.Context, duration time.Duration) error {
	if duration > 0 {
		select {
		case <-time.After(duration):
		case <-ctx.Done():
		}
	}
	return context.Cause(ctx)
}
