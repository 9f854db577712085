package intake

import (
	"context"
	"errors"
	"testing"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/holdings"
	"github.com/rcanopus/rcanopus/consensus/internal/local"
	"github.com/rcanopus/rcanopus/internal/merkle"
)

var (
	lostLane, lane = cycle.Lane{Superleaf: 1, Birth: 1}, cycle.Lane{Superleaf: 1, Birth: 2}
	errOpen        = errors.New("the receipt is still open")
)

// loggedIntake has committed block 1 of both lanes, and has one batch in the log.
func loggedIntake(kind cycle.Kind, place cycle.Cursor) (*Intake, *batch) {
	durable := &cycle.State{Cursors: cycle.Cursors{{Lane: lostLane, Sequence: 1}, {Lane: lane, Sequence: 1}}}
	in := &Intake{View: &local.View{Store: holdings.New(lane), Durable: durable}}
	header := cycle.Header{Lane: place.Lane, Sequence: place.Sequence, Root: merkle.Hash{1}}
	in.Counted = map[cycle.Header]bool{header: true}
	in.logged = []*batch{{kind: kind, header: header, place: place, answered: make(chan struct{})}}
	return in, in.logged[0]
}

func answerOf(receipt *batch) error {
	select {
	case <-receipt.answered:
		return receipt.Wait(context.Background())
	default:
		return errOpen
	}
}

func TestReceiptSucceedsOnlyOnceItsBlockIsSafeOrCommitted(t *testing.T) {
	const safe = 3
	for name, c := range map[string]struct {
		kind     cycle.Kind
		lane     cycle.Lane
		sequence uint64
		want     error
	}{
		"safe":                       {cycle.Ordinary, lane, safe, nil},
		"only in the log":            {cycle.Ordinary, lane, safe + 1, errOpen},
		"a safe config":              {cycle.Config, lane, safe, errOpen},
		"a config that had its turn": {cycle.Config, lane, 1, nil},
		"committed from a lost log":  {cycle.Ordinary, lostLane, 1, nil},
		"lost with the log":          {cycle.Ordinary, lostLane, 2, chain.ErrUnavailable},
	} {
		t.Run(name, func(t *testing.T) {
			in, receipt := loggedIntake(c.kind, cycle.Cursor{Lane: c.lane, Sequence: c.sequence})
			in.Step(safe)
			in.Step(safe)
			wantIs(t, answerOf(receipt), c.want)
		})
	}
}

func TestRefuseFailsEachOpenReceiptOnce(t *testing.T) {
	in, logged := loggedIntake(cycle.Ordinary, cycle.Cursor{Lane: lane, Sequence: 2})
	submitting := add(t, &in.queue, cycle.Ordinary, 0, "submitting")
	in.submitting = in.queue.take(always)
	receipts := []*batch{logged, submitting, add(t, &in.queue, cycle.Ordinary, 0, "queued")}
	for _, step := range []struct{ reason, want error }{{nil, errOpen}, {errRefused, errRefused}, {chain.ErrUnavailable, errRefused}} {
		in.Refuse(step.reason)
		for _, receipt := range receipts {
			wantIs(t, answerOf(receipt), step.want)
		}
	}
}

func TestReceiptThatAwaitsCommitIsNotAnsweredWhenSafe(t *testing.T) {
	in, receipt := loggedIntake(cycle.Ordinary, cycle.Cursor{Lane: lane, Sequence: 2})
	receipt.awaitCommit = true
	in.Step(2)
	wantIs(t, answerOf(receipt), errOpen)
	in.Durable = &cycle.State{Height: 7, Cursors: cycle.Cursors{receipt.place}}
	in.Step(2)
	if wantIs(t, answerOf(receipt), nil); receipt.height != 7 {
		t.Fatalf("committed at height %d, not 7", receipt.height)
	}
}
