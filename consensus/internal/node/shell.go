package node

import (
	"context"
	"slices"
	"time"

	"github.com/rcanopus/rcanopus/consensus/internal/transport"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

// The node looks at its view at least this often, in quarters of a beat.
const busyQuarters, idleQuarters = 1, 10

// stallBeats is the longest gap between two looks that counts in full. More means that the process stood still.
const stallBeats = 3

type waiter struct {
	ready  func() (bool, error)
	result chan error
}

// Lock implements local.Shell.
func (n *node) Lock() {
	n.mu.Lock()
	now := time.Now()
	n.view.Now += min(now.Sub(n.clocked), stallBeats*n.view.Beat)
	n.clocked = now
}

// Unlock implements local.Shell.
func (n *node) Unlock() {
	n.mu.Unlock()
	n.wake()
}

// unlockUnchanged is Unlock for a caller that did nothing that anyone waits for.
func (n *node) unlockUnchanged() { n.mu.Unlock() }

// Await implements local.Shell.
func (n *node) Await(ctx context.Context, ready func() (bool, error)) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	n.Lock()
	if done, err := ready(); done || err != nil {
		n.Unlock()
		return err
	}
	w := &waiter{ready, make(chan error, 1)}
	n.waiters = append(n.waiters, w)
	n.Unlock()
	select {
	case err := <-w.result:
		return err
	case <-ctx.Done():
		n.Lock()
		defer n.unlockUnchanged()
		n.waiters = slices.DeleteFunc(n.waiters, func(other *waiter) bool { return other == w })
		return ctx.Err()
	}
}

// Transmit implements local.Shell.
func (n *node) Transmit(to topology.NodeID, class transport.Class, parts ...[]byte) bool {
	link := n.link.Load()
	return link != nil && to != n.view.Self.ID && (*link).Send(to, class, parts...)
}

// Append implements local.Shell.
func (n *node) Append(entry []byte) bool {
	return n.term != nil && n.log.Load().ProposeAs(n.term.number, entry)
}

// Propose implements local.Shell.
func (n *node) Propose(entry []byte) bool { return n.log.Load().Propose(entry) }

func (n *node) reconcileAlways(ctx context.Context) error {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-n.woken:
		case <-timer.C:
		}
		pause, err := n.reconcile()
		if err != nil {
			return err
		}
		timer.Reset(pause)
	}
}

// reconcile lets every part do what is due, and returns how soon it must run again.
func (n *node) reconcile() (time.Duration, error) {
	n.Lock()
	defer n.unlockUnchanged()
	view := n.view
	view.Alarm = 0
	if n.leaving {
		n.courier.HandOver()
		return n.pause(false), nil
	}
	view.Observe()
	if n.term != nil && n.term.lane != view.Store.Lane {
		n.endTerm()
	}
	// A monitor whose ledger is an epoch behind its superleaf has no seats to go back to.
	if view.Role.Monitor && n.term == nil && view.Store.Epoch() <= view.Epoch {
		n.beginTerm()
	}
	if n.term != nil {
		n.term.noteSeats()
	}
	if err := n.keepReadiness(); err != nil {
		return 0, err
	}
	n.exchange.Step()
	if n.term != nil {
		n.term.step()
	}
	n.waiters = slices.DeleteFunc(n.waiters, func(w *waiter) bool {
		done, err := w.ready()
		if done || err != nil {
			w.result <- err
		}
		return done || err != nil
	})
	n.intake.Step(n.exchange.Safe())
	n.committer.Step()
	n.courier.Step(n.committer.Progressed)
	n.health.step()
	n.meter.step(n)
	catchingUp, _ := n.committer.CatchingUp()
	return n.pause(catchingUp || n.exchange.Busy() || n.term != nil && view.Readiness.Impaired != ""), nil
}

func (n *node) pause(busy bool) time.Duration {
	view := n.view
	pause := view.Beat * idleQuarters / 4
	if busy {
		pause = view.Beat * busyQuarters / 4
	}
	if view.Alarm != 0 {
		pause = min(pause, view.Alarm-view.Now)
	}
	return pause
}
