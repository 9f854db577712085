package node

import (
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/consensus/internal/holdings"
	"github.com/rcanopus/rcanopus/consensus/internal/local"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
)

var _ chain.Recoverable = (*Chain)(nil)

// recovery is what a process remembers, across the lives of its node, of whether it may go on.
type recovery struct {
	// warm says that the superleaf has taken transactions since the process started.
	warm atomic.Bool
}

// keepReadiness keeps the view's readiness up to date, and lets a monitor's seats run once its log and ledger can be trusted (R14).
func (n *node) keepReadiness() error {
	view := n.view
	if n.term == nil {
		view.Readiness, view.Mark = n.toldReadiness(), nil
		n.leaveDivergedLog()
	} else if err := n.term.keepReadiness(n); err != nil {
		return err
	}
	if view.Readiness.Admits {
		n.recovery.warm.Store(true)
	}
	return nil
}

func (n *node) toldReadiness() local.Readiness {
	view := n.view
	status := view.StatusOf(view.Members.Node(view.Role.Leader))
	switch {
	case !status.GetMonitor():
		return local.Readiness{Impaired: fmt.Sprintf("it has yet to hear the monitor of superleaf %q", view.Superleaf.Name)}
	case local.FirstRelease(status):
		return local.Readiness{Admits: true}
	}
	return local.Readiness{Admits: status.Admits, Impaired: status.Impaired, Resumable: status.Resumable}
}

func (t *term) keepReadiness(n *node) error {
	view := n.view
	if t.cause == 0 {
		t.lookForCause(n)
	}
	if t.cause != 0 {
		view.Readiness, view.Mark = local.Readiness{Impaired: t.renew(n)}, nil
		return nil
	}
	if len(t.hosts) == 0 && t.gate.MayVote() && !t.representative.Adopting() {
		if err := n.takeSeats(); err != nil {
			return err
		}
	}
	if index := n.log.Load().Status().Committed; t.gate.Confirmed() && view.Mark.GetIndex() != index {
		view.Mark = &wire.Mark{Life: view.Store.Life, Index: index}
	}
	view.Readiness.Running, view.Readiness.Voting = len(t.hosts) > 0, t.groupSeat().Voting
	voters := count(view.Group.Superleaves, view.Votes)
	view.Readiness.Admits = view.Readiness.Running && t.gate.Open() && voters >= view.Group.Quorum()
	view.Readiness.Impaired, view.Readiness.Resumable = t.impaired(view, voters)
	return nil
}

// impaired says what the superleaf does not do, if anything, and whether an operator's word would end that.
func (t *term) impaired(view *local.View, voters int) (reason string, resumable bool) {
	if reason, resumable = t.gate.Awaited(); reason != "" {
		return reason, resumable
	}
	if len(t.hosts) == 0 {
		return "it is taking over the transactions of nodes that have left", false
	}
	const remedy = "start those that are down; if too many have lost their logs, see that no peer has more blocks than this node, and run \"rcanopus resume\" at each of those"
	// A return takes a certificate, and perhaps a change of leader. An operator must not cut that short.
	overdue := view.Now-t.seated > 2*view.Tuning.LeaderTimeout
	for _, h := range t.hosts {
		if h.status.Voting {
			continue
		}
		where := fmt.Sprintf("group %q", view.Group.Name)
		if h.instance.Group == holdings.Convergence {
			where = "the Convergence Module"
		}
		if !h.status.Returning {
			return fmt.Sprintf("superleaf %q has no vote in %s until a quorum of that has met it; start or reconnect them", view.Superleaf.Name, where), false
		}
		return fmt.Sprintf("superleaf %q has lost its log, and has no vote in %s until a quorum that kept theirs accepts it; %s", view.Superleaf.Name, where, remedy), overdue
	}
	if voters < view.Group.Quorum() {
		var without []string
		for _, superleaf := range view.Group.Superleaves {
			if !view.Votes(superleaf) {
				without = append(without, superleaf.Name)
			}
		}
		return fmt.Sprintf("group %q needs the votes of %d superleaves, and %s have none, as they are starting or have lost their logs; %s",
			view.Group.Name, view.Group.Quorum(), local.Names(without), remedy), false
	}
	return "", false
}

// resume takes an operator's word to go on. It ends the one wait that the superleaf is in, and no later one.
func (n *node) resume() {
	view := n.view
	switch {
	case !view.Readiness.Resumable:
		return
	case n.term == nil:
		n.exchange.PassOnResume()
		return
	}
	view.Logger.Warnf("An operator has told superleaf %q to go on, although %s", view.Superleaf.Name, view.Readiness.Impaired)
	n.term.gate.Resume()
	for _, h := range n.term.hosts {
		h.seat.Admit()
	}
}

// Impaired implements chain.Recoverable.
func (c *Chain) Impaired() error {
	n, err := c.member()
	if err != nil {
		return err
	}
	// A node that has lost its log is listed among the voters, under its old Raft ID, for as long as it is a learner.
	if log := n.log.Load().Status(); !slices.Contains(log.Voters, n.self.ID) || slices.Contains(log.Learners, n.self.ID) {
		return fmt.Errorf("it has no vote in superleaf %q yet; keep the other nodes running until it has", n.self.Superleaf.Name)
	}
	n.Lock()
	defer n.unlockUnchanged()
	// An election, or a new epoch, only delays clients.
	if reason := n.view.Readiness.Impaired; reason != "" && (!n.recovery.warm.Load() || n.view.Now-n.health.whole > n.health.patience) {
		return errors.New(reason)
	}
	return nil
}

// Resume implements chain.Recoverable.
func (c *Chain) Resume() (awaited string, err error) {
	n, err := c.member()
	if err != nil {
		return "", err
	}
	n.Lock()
	defer n.Unlock()
	switch readiness := n.view.Readiness; {
	case readiness.Impaired == "":
		return "", errors.New("this node waits for nothing")
	case !readiness.Resumable:
		return "", fmt.Errorf("an operator's word does not help this node now: %s", readiness.Impaired)
	default:
		n.resume()
		return readiness.Impaired, nil
	}
}
