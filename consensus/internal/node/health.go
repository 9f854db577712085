package node

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/local"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

const (
	// leastPatience outlasts an election or a change of leader, which should only delay clients.
	leastPatience = 5 * time.Second
	// probation is how long a node must run after a failure, unless it has stored a block.
	probation = 2 * time.Second
)

// health decides whether the node takes transactions, and says why not.
type health struct {
	*local.View
	node *node
	// patience is how long others may be out of reach. A cycle may take twice that.
	patience time.Duration
	// failure ended the last life, at failedHeight. It is nil once the probation is over.
	failure      error
	failedHeight uint64

	nextLook time.Duration
	trouble  string
	// Each of these is when all was last well.
	led, settled, admitted, whole time.Duration
}

func newHealth(n *node, failure error) health {
	tuning := n.view.Tuning
	return health{
		View: n.view, node: n, failure: failure, failedHeight: n.view.Durable.Height,
		patience: max(leastPatience, 5*max(tuning.LeaderTimeout, tuning.ReportTimeout)/2),
	}
}

func (h *health) step() {
	if h.Now < h.nextLook {
		return
	}
	h.nextLook = h.Now + h.Beat/4
	h.observe()
	if h.failure != nil {
		if h.Durable.Height == h.failedHeight && !h.Reached(probation) {
			return
		}
		h.failure, h.trouble = nil, h.failure.Error()
	}
	unreachable := h.unreachable()
	h.node.exchange.Trouble, h.node.committer.CutOff = unreachable, unreachable != ""
	trouble := h.diagnose(unreachable)
	if trouble == h.trouble {
		return
	}
	var err error
	if trouble == "" {
		h.Logger.Info("This node can order again")
	} else if err = unavailable(errors.New(trouble)); h.trouble == "" {
		h.Logger.Warn(err)
	}
	h.trouble = trouble
	h.node.refuse(err)
}

func (h *health) observe() {
	if h.Role.Leader != 0 {
		h.led = h.Now
	}
	if h.Readiness.Impaired == "" {
		h.whole = h.Now
	}
	if h.Readiness.Admits {
		h.admitted = h.Now
	}
	if h.Frontier <= h.Durable.Cycle {
		h.settled = h.Now
	}
}

func (h *health) diagnose(unreachable string) string {
	_, catchingUpFor := h.node.committer.CatchingUp()
	otherChain := h.otherChain()
	// An election comes first, so the wait after it has its own time.
	shut := h.Now-h.admitted > h.patience+h.Tuning.LeaderTimeout || h.trouble != "" && !h.Readiness.Admits
	switch {
	case otherChain != "" && (!h.Readiness.Admits || unreachable != ""): // What a node once showed may be out of date.
		return otherChain
	case h.Now-h.led > leastPatience:
		return fmt.Sprintf("superleaf %q has no monitor; start or reconnect a majority of its %d nodes", h.Superleaf.Name, len(h.Superleaf.Nodes))
	case shut && h.Readiness.Resumable:
		return h.Readiness.Impaired
	case unreachable != "":
		return unreachable
	case catchingUpFor > h.patience:
		return "it is catching up with the network; its log and metrics show how far it is"
	case shut:
		return h.Readiness.Impaired
	case h.Now-max(h.settled, h.node.committer.Progressed) > 2*h.patience:
		return h.awaited()
	case h.node.courier.Stuck() > 2*h.patience:
		return fmt.Sprintf("the transactions of superleaf %q are not being committed; check its links to the rest of group %q, and that group's to the others",
			h.Superleaf.Name, h.Group.Name)
	}
	return ""
}

func count[T any](all []T, matches func(T) bool) (n int) {
	for _, one := range all {
		if matches(one) {
			n++
		}
	}
	return n
}

// unreachable says which quorum is out of reach. Only a monitor hears enough to tell.
func (h *health) unreachable() string {
	if progressed := h.node.committer.Progressed; h.Role.Leader == 0 || progressed > 0 && h.Now-progressed < h.patience {
		return ""
	}
	if h.node.term == nil {
		return h.StatusOf(h.Members.Node(h.Role.Leader)).GetTrouble()
	}
	if h.Now-h.node.term.began < h.patience && h.trouble == "" { // as a follower it heard no other group
		return ""
	}
	var absent []string
	for _, superleaf := range h.Group.Superleaves {
		if h.Unled(superleaf) > h.patience {
			absent = append(absent, superleaf.Name)
		}
	}
	if len(h.Group.Superleaves)-len(absent) < h.Group.Quorum() {
		return fmt.Sprintf("group %q needs %d of its %d superleaves, and %s are out of reach; start or reconnect them",
			h.Group.Name, h.Group.Quorum(), len(h.Group.Superleaves), local.Names(absent))
	}
	absent = nil
	for _, group := range h.Members.Groups {
		if !slices.ContainsFunc(group.Superleaves, h.hears) {
			absent = append(absent, group.Name)
		}
	}
	if groups := len(h.Members.Groups); groups-len(absent) < cycle.Majority(groups) {
		return fmt.Sprintf("the channel needs %d of its %d groups, and %s are out of reach; start or reconnect them", cycle.Majority(groups), groups, local.Names(absent))
	}
	return ""
}

func (h *health) hears(superleaf *topology.Superleaf) bool {
	return slices.ContainsFunc(superleaf.Nodes, func(node *topology.Node) bool { return h.Silence(node) <= h.patience })
}

// awaited says what the next cycle lacks.
func (h *health) awaited() string {
	const remedy = "check that a quorum of superleaves runs in each group, and two thirds of all, and that they reach one another"
	number := h.Durable.Cycle + 1
	if h.State.Cycle >= number {
		return fmt.Sprintf("cycle %d waits for block signatures from group %q; %s", number, h.Group.Name, remedy)
	}
	var noInput, noReport []string
	for _, id := range h.State.Active(number) {
		if _, held := h.HeldSince(id, number); !held {
			noInput = append(noInput, h.Members.Group(id).Name)
		}
	}
	for _, id := range h.Unreported(number) {
		noReport = append(noReport, h.Members.Group(id).Name)
	}
	switch {
	case len(noInput) > 0:
		return fmt.Sprintf("cycle %d waits for the inputs of %s; %s", number, local.Names(noInput), remedy)
	case len(noReport) > 0:
		return fmt.Sprintf("cycle %d waits for the reports of %s; %s", number, local.Names(noReport), remedy)
	}
	return fmt.Sprintf("cycle %d waits for the Convergence Module; %s", number, remedy)
}
