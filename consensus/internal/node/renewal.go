package node

import (
	"fmt"

	"github.com/rcanopus/rcanopus/consensus/internal/local"
	"github.com/rcanopus/rcanopus/consensus/internal/resume"
)

// lookForCause has the superleaf stop if nothing more can count in its lane, or its log is an old copy.
func (t *term) lookForCause(n *node) {
	view := n.view
	cause, why := t.causeToRenew(n)
	if cause == 0 || resume.Renewal(view, cause) == nil {
		return
	}
	t.cause = cause
	n.leaveSeats()
	if cause == resume.OldCopy {
		view.Logger.Warnf("The log of superleaf %q is an old copy, or was cut short: %s. The superleaf returns as one that has lost its log", view.Superleaf.Name, why)
	} else {
		view.Logger.Warnf("Superleaf %q begins a new lane, since %s", view.Superleaf.Name, why)
	}
}

// renew appends the entry for a new lane, and says what the superleaf waits for. The entry commits only
// if this node still leads, and so is no deposed monitor that takes its successor's work for evidence.
func (t *term) renew(n *node) (awaited string) {
	view := n.view
	for _, node := range view.Superleaf.Nodes {
		if local.FirstRelease(view.StatusOf(node)) {
			return fmt.Sprintf("superleaf %q must begin a new lane, which the program of %q cannot; upgrade that node", view.Superleaf.Name, node.Name)
		}
	}
	t.renewing = t.renewing || n.Append(resume.Renewal(view, t.cause))
	return fmt.Sprintf("superleaf %q is beginning a new lane", view.Superleaf.Name)
}

// causeToRenew gives no reason if the lane is sound.
func (t *term) causeToRenew(n *node) (cause resume.Cause, why string) {
	view := n.view
	cursor, open := view.State.Cursors.At(view.Store.Lane)
	next := view.Store.InLine(view.Store.Lane, cursor+1)
	if next == nil || next.ConfigSequence <= view.Config.Sequence() || len(view.Group.Superleaves) == 1 || !view.Readiness.Admits {
		t.dated = view.Now
	}
	switch evidence := t.gate.Step(n.committer.Progressed); {
	case evidence != "":
		return resume.OldCopy, evidence
	case n.committer.Displaced != nil:
		return resume.OldCopy, fmt.Sprintf("another transaction block %d has counted in place of the log's", n.committer.Displaced.Sequence)
	case !open:
		return resume.Blocked, "later lanes have closed its own"
	case next != nil && n.exchange.Unvouched(next.Header):
		return resume.BadBlock, "a faulty node has left a block in its log that does not pass the channel's checks"
	case view.Now-t.dated > n.health.patience: // An honest node's block is dated ahead only until the monitor has caught up.
		return resume.Blocked, "its next block names a config that has not come"
	}
	return 0, ""
}

// leaveDivergedLog has a follower give up a log that lacks the new life of its monitor's. Siblings that were rolled back
// may have used a term for the second time, and Raft then takes their entries and this node's for the same.
func (n *node) leaveDivergedLog() {
	view := n.view
	mark := view.StatusOf(view.Members.Node(view.Role.Leader)).GetMark()
	if mark.GetLife() <= view.Store.Life {
		return
	}
	if log := n.log.Load().Status(); log.Applied >= mark.Index {
		n.log.Load().Leave(log.RaftID, "The superleaf has gone on from an old copy of its log, which this node's contradicts. The node returns as one that has lost its log")
	}
}
