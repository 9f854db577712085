package intake

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"
	"testing/synctest"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/internal/msptest"
)

var errRefused = errors.New("cut off")

func always(int, bool) bool { return true }

func add(t *testing.T, q *queue, kind cycle.Kind, configSequence uint64, text string) *batch {
	t.Helper()
	joined, began, err := q.add(t.Context(), kind, chain.Transaction{Envelope: []byte(text), ConfigSequence: configSequence})
	if err != nil || began != (len(joined.envelopes) == 1) {
		t.Fatalf("adding %q: began %t, %v", text, began, err)
	}
	return joined
}

func wantBatches(t *testing.T, q *queue, want ...string) {
	t.Helper()
	var got []string
	for next := q.take(always); next != nil; next = q.take(always) {
		got = append(got, fmt.Sprintf("%s", next.envelopes))
	}
	if !slices.Equal(got, want) {
		t.Fatalf("the batches are %q, not %q", got, want)
	}
}

// fullQueue has the batches [0] to [3].
func fullQueue(t *testing.T) *queue {
	q := &queue{batchBytes: 1}
	for i := range maxQueued {
		add(t, q, cycle.Ordinary, 0, fmt.Sprint(i))
	}
	return q
}

// blockedAdd returns once a client waits for room. The channel has its answer.
func blockedAdd(ctx context.Context, t *testing.T, q *queue) <-chan error {
	t.Helper()
	done := make(chan error, 1)
	go func() {
		_, _, err := q.add(ctx, cycle.Ordinary, chain.Transaction{Envelope: []byte("late")})
		done <- err
	}()
	if synctest.Wait(); len(done) > 0 {
		t.Fatalf("a full queue answered at once: %v", <-done)
	}
	return done
}

func wantIs(t *testing.T, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got %v, want %v", err, want)
	}
}

func TestBatchHasOneConfigSequenceAndAConfigTravelsAlone(t *testing.T) {
	q := &queue{batchBytes: maxBatchBytes}
	add(t, q, cycle.Ordinary, 0, "a")
	add(t, q, cycle.Ordinary, 0, "b")
	add(t, q, cycle.Ordinary, 1, "c")
	add(t, q, cycle.Ordinary, 0, "d")
	wantBatches(t, q, "[a b]", "[c]", "[d]")
	for _, kind := range []cycle.Kind{cycle.Ordinary, cycle.Config, cycle.Config, cycle.Ordinary} {
		add(t, q, kind, 0, fmt.Sprint(kind))
	}
	wantBatches(t, q, "[0]", "[1]", "[1]", "[0]")
}

// A barrier that has left for the log may be older than a later reader's call.
func TestReadersShareABarrierOnlyWhileItIsQueued(t *testing.T) {
	q := &queue{batchBytes: maxBatchBytes}
	first := add(t, q, cycle.Barrier, 0, "b")
	add(t, q, cycle.Ordinary, 0, "a")
	if shared, began, err := q.add(t.Context(), cycle.Barrier, chain.Transaction{Envelope: []byte("b")}); shared != first || began || err != nil {
		t.Fatalf("a second reader got a barrier of its own: %v", err)
	}
	q.take(always)
	add(t, q, cycle.Barrier, 0, "c")
	wantBatches(t, q, "[a]", "[c]")
}

func TestSmallEnvelopeDoesNotOvertakeALargeOne(t *testing.T) {
	q := &queue{batchBytes: 2 * (1 + framingBytes)}
	for _, text := range []string{"a", "larger than a batch", "b", "c", "d"} {
		add(t, q, cycle.Ordinary, 0, text)
	}
	wantBatches(t, q, "[a]", "[larger than a batch]", "[b c]", "[d]")
}

func TestFullestBatchIsAValidTransactionBlock(t *testing.T) {
	q := &queue{batchBytes: maxBatchBytes}
	for range cycle.MaxEnvelopes + 1 {
		add(t, q, cycle.Ordinary, 0, "x")
	}
	first := q.take(always)
	block := cycle.NewTxBlock(first.kind, first.configSequence, first.envelopes)
	if _, err := cycle.DecodeTxBlock(block.SignedHeader(), block.Body); err != nil || len(block.Envelopes) != cycle.MaxEnvelopes || len(block.Body) > first.bytes {
		t.Fatalf("%d envelopes in %d bytes, counted as %d: %v", len(block.Envelopes), len(block.Body), first.bytes, err)
	}
	wantBatches(t, q, "[x]")
}

func TestEnvelopeThatNoBlockCanHoldIsRefused(t *testing.T) {
	q := &queue{batchBytes: maxBatchBytes}
	_, _, err := q.add(t.Context(), cycle.Ordinary, chain.Transaction{Envelope: make([]byte, cycle.MaxBodyBytes-framingBytes+1)})
	msptest.WantError(t, err, "send less at once")
	wantBatches(t, q)
}

func TestBatchStaysOpenUntilItIsWanted(t *testing.T) {
	q := &queue{batchBytes: maxBatchBytes}
	ifFull := func(bytes int, full bool) bool { return full && bytes == 2*(1+framingBytes) }
	for _, text := range []string{"a", "b"} {
		if add(t, q, cycle.Ordinary, 0, text); q.take(ifFull) != nil {
			t.Fatal("the only batch was called full")
		}
	}
	if add(t, q, cycle.Config, 0, "c"); q.take(ifFull) == nil {
		t.Fatal("a batch with another behind it was not called full")
	}
	wantBatches(t, q, "[c]")
}

func TestFullQueueLetsInOneClientForEachBatchTaken(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q := fullQueue(t)
		first, second := blockedAdd(t.Context(), t, q), blockedAdd(t.Context(), t, q)
		for taken := 1; taken <= 2; taken++ {
			q.take(always)
			if synctest.Wait(); len(first)+len(second) != taken {
				t.Fatalf("%d clients got in after %d batches left", len(first)+len(second), taken)
			}
		}
		wantIs(t, errors.Join(<-first, <-second), nil)
		wantBatches(t, q, "[2]", "[3]", "[late]", "[late]")
	})
}

func TestClientThatGivesUpLeavesNothingBehind(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q := fullQueue(t)
		ctx, cancel := context.WithCancel(t.Context())
		waiting := blockedAdd(ctx, t, q)
		cancel()
		wantIs(t, <-waiting, context.Canceled)
		wantIs(t, q.batches[0].Wait(ctx), context.Canceled)
		wantBatches(t, q, "[0]", "[1]", "[2]", "[3]")
	})
}

func TestRefusalFailsWhatIsQueuedWaitingOrNewUntilItEnds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q := fullQueue(t)
		queued, waiting := slices.Clone(q.batches), blockedAdd(t.Context(), t, q)
		q.refuse(errRefused)
		q.refuse(errRefused)
		wantIs(t, <-waiting, errRefused)
		for _, receipt := range queued {
			wantIs(t, receipt.Wait(t.Context()), errRefused)
		}
		_, _, err := q.add(t.Context(), cycle.Ordinary, chain.Transaction{})
		wantIs(t, err, errRefused)

		q.refuse(nil)
		add(t, q, cycle.Ordinary, 0, "again")
		q.refuse(nil)
		wantBatches(t, q, "[again]")
	})
}
