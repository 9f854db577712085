package converge

import (
	"testing"
	"time"

	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/holdings"
	"github.com/rcanopus/rcanopus/consensus/internal/local/localtest"
	"github.com/rcanopus/rcanopus/consensus/internal/seat/seatpb"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

const (
	agrees, waits = localtest.Agrees, localtest.Waits
	// open is the first cycle of the window, and beyond the first after it.
	open, beyond = 11, 15
)

type node = localtest.Node

var patience = time.Duration(settleAfter * float64(topology.DefaultTuning().ReportTimeout))

// stalled returns a node at which cycles up to open+1 have just begun.
func stalled(t *testing.T, channel localtest.Channel) *node {
	n := channel.Node(t, 1, open-1)
	n.Certify(1, localtest.Input(open+1))
	return n
}

func threeGroups(t *testing.T) localtest.Channel {
	return localtest.NewChannel(t, []int{1, 1, 1, 1}, []int{1}, []int{1})
}

// withoutThird settles a cycle on the reports of the given groups, which all hold the inputs of groups 1 and 2.
func withoutThird(n *node, number uint64, reporters ...topology.GroupID) cycle.Value {
	decision := localtest.Settlement(number, 1, 2)
	for _, group := range reporters {
		decision.Evidence = append(decision.Evidence, cite(group, reportBy(n, group, number)))
	}
	return decision
}

func reportBy(n *node, group topology.GroupID, number uint64) *seatpb.Certificate {
	return n.Sealed(group, localtest.Next(n.Newest(group), localtest.Report(number, 1, 2)))
}

func cite(group topology.GroupID, certificate *seatpb.Certificate) *wire.Evidence {
	return &wire.Evidence{Group: uint32(group), Certificate: wire.Marshal(certificate)}
}

func TestVoteOnADecision(t *testing.T) {
	by := func(number uint64, reporters ...topology.GroupID) func(*node) cycle.Value {
		return func(n *node) cycle.Value { return withoutThird(n, number, reporters...) }
	}
	counting := func(counted ...topology.GroupID) func(*node) cycle.Value {
		return func(n *node) cycle.Value {
			decision := withoutThird(n, open, 1, 2)
			decision.Settlements[0].Counted = counted
			return decision
		}
	}
	citing := func(evidence func(*node) *wire.Evidence) func(*node) cycle.Value {
		return func(n *node) cycle.Value {
			decision := withoutThird(n, open, 2)
			decision.Evidence = append(decision.Evidence, evidence(n))
			return decision
		}
	}
	remembering := func(counted ...topology.GroupID) func(*node) cycle.Value {
		return func(n *node) cycle.Value {
			n.Committed(open-1, counted, true)
			return withoutThird(n, open-1, 1, 2)
		}
	}
	channel := threeGroups(t)
	for _, c := range []struct {
		name     string
		waited   time.Duration
		decision func(*node) cycle.Value
		// vote is the verdict before the module decides, and seal the one after.
		vote, seal string
	}{
		{"a silent group is left out", patience, by(open, 1, 2), agrees, agrees},
		{"a silent group is left out too soon", patience - 1, by(open, 1, 2), waits, agrees},
		{"every group has reported", 0, by(open, 1, 2, 3), agrees, agrees},
		{"it settles nothing", patience, func(*node) cycle.Value { return cycle.Value{} }, "settles nothing", agrees},
		{"it has a group's fields", patience, func(n *node) cycle.Value {
			decision := withoutThird(n, open, 1, 2)
			decision.Rejoin = 1
			return decision
		}, "fields of a record", "fields of a record"},
		{"it counts too few groups", patience, counting(1), "the reports give", "the reports give"},
		{"it counts too many groups", patience, counting(1, 2, 3), "the reports give", "the reports give"},
		{"a minority has reported", patience, by(open, 1), "too few reports", "too few reports"},
		{"one group is cited twice", patience, by(open, 1, 1), "too few reports", "too few reports"},
		{"a report is on another cycle", patience, citing(func(n *node) *wire.Evidence {
			return cite(1, reportBy(n, 1, open+1))
		}), "too few reports", "too few reports"},
		{"a report lacks a quorum of seals", patience, citing(func(n *node) *wire.Evidence {
			certificate := reportBy(n, 1, open)
			certificate.Seals = certificate.Seals[:2]
			return cite(1, certificate)
		}), "bad record", "bad record"},
		{"a report is another group's", patience, citing(func(n *node) *wire.Evidence {
			return cite(3, reportBy(n, 2, open))
		}), "bad record", "bad record"},
		{"a report is a stranger's", patience, citing(func(n *node) *wire.Evidence {
			return cite(9, reportBy(n, 2, open))
		}), "unknown group", "unknown group"},
		{"a report is the module's", patience, citing(func(n *node) *wire.Evidence {
			return cite(holdings.Convergence, reportBy(n, holdings.Convergence, open))
		}), "unknown group", "unknown group"},
		{"it skips a cycle", patience, by(open+1, 1, 2), waits, agrees},
		{"it is beyond the window", patience, by(beyond, 1, 2, 3), waits, waits},
		{"it repeats an outcome that was executed", 0, remembering(1, 2), agrees, agrees},
		{"it contradicts an outcome that was executed", 0, remembering(1, 2, 3), "the reports give", "the reports give"},
		{"its cycle is forgotten", 0, by(open-1, 1, 2), waits, agrees},
	} {
		t.Run(c.name, func(t *testing.T) {
			n := stalled(t, channel)
			n.Pass(c.waited)
			member, previous := New(n.View), n.Newest(holdings.Convergence)
			decision := localtest.Next(previous, c.decision(n))
			localtest.WantVerdict(t, "Check", member.Check(t.Context(), previous, decision, false), c.vote)
			localtest.WantVerdict(t, "Hold", member.Hold(t.Context(), previous, decision), c.seal)
		})
	}
}

func TestDecisionsThatOnlyCarryAnArrivalArePaced(t *testing.T) {
	n := stalled(t, threeGroups(t))
	check := func() error { return New(n.View).Check(t.Context(), &cycle.Value{}, &cycle.Value{}, true) }
	localtest.WantVerdict(t, "the first", check(), agrees)
	localtest.WantVerdict(t, "the second", check(), waits)
	n.Pass(n.Tuning.LeaderTimeout)
	localtest.WantVerdict(t, "a later one", check(), agrees)
}

func TestLeaderProposesWhatItWouldVoteForOnceItHasWaited(t *testing.T) {
	n := stalled(t, threeGroups(t))
	n.Certify(1, localtest.Report(open, 1, 2))
	n.Certify(2, localtest.Report(open, 1, 2))
	member, previous := New(n.View), n.Newest(holdings.Convergence)
	if decision, needed := member.Propose(previous); needed {
		t.Fatalf("it proposed %+v at once", decision.Settlements)
	}
	n.Pass(patience)
	decision, needed := member.Propose(previous)
	if !needed || decision.LastSettled != open {
		t.Fatalf("it proposed %+v", decision.Settlements)
	}
	localtest.WantVerdict(t, "Check", member.Check(t.Context(), previous, decision, false), agrees)
}
