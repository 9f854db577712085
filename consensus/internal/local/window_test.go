package local_test

import (
	"slices"
	"testing"

	"github.com/rcanopus/rcanopus/consensus/internal/holdings"
	"github.com/rcanopus/rcanopus/consensus/internal/local/localtest"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

func TestOutcomeNeedsACertificate(t *testing.T) {
	n := localtest.NewChannel(t, []int{1}, []int{1}, []int{1}).Node(t, 1, 0)
	want := func(when string, number uint64, groups ...topology.GroupID) {
		t.Helper()
		counted, _, known := n.Outcome(number)
		if known != (groups != nil) || n.Settled(number) != known || !slices.Equal(counted, groups) {
			t.Fatalf("%s, cycle %d counts %v (known: %t); want %v", when, number, counted, known, groups)
		}
	}
	for group := topology.GroupID(1); group <= 3; group++ {
		n.Certify(group, localtest.Input(1))
	}
	for group := topology.GroupID(1); group <= 3; group++ {
		want("before the last report", 1)
		n.Certify(group, localtest.Report(1, 1, 2, 3))
		n.Certify(group, localtest.Report(2, 1, 2))
	}
	want("with complete reports", 1, 1, 2, 3)
	want("with incomplete reports", 2)
	n.Certify(holdings.Convergence, localtest.Settlement(2, 1, 2))
	want("with a settlement", 2, 1, 2)

	// Which groups are active there is not fixed yet.
	beyond := n.WindowEnd() + 1
	for group := topology.GroupID(1); group <= 3; group++ {
		n.Certify(group, localtest.Report(beyond, 1, 2, 3))
	}
	if n.Settled(beyond) || beyond != 1+n.Depth {
		t.Errorf("cycle %d follows the window, or is settled", beyond)
	}
}

func TestLoneGroupsCycleIsSettledByItsInput(t *testing.T) {
	n := localtest.NewChannel(t, []int{1}).Node(t, 1, 0)
	n.Certify(1, localtest.Input(1))
	if !n.Settled(1) || n.Settled(2) {
		t.Errorf("cycle 1 is settled: %t; cycle 2: %t", n.Settled(1), n.Settled(2))
	}
}

func TestInputIsHeldOnlyWhileTheStoreHasItsBlocks(t *testing.T) {
	n, block := localtest.NewChannel(t, []int{1}, []int{1}).Node(t, 1, 0), localtest.Block(2, 1)
	want := func(when string, want bool) {
		t.Helper()
		if _, held := n.HeldSince(2, 1); held != want {
			t.Errorf("%s, the input is held: %t", when, held)
		}
	}
	n.Certify(2, localtest.Input(1, block.Header))
	want("without its block", false)
	n.Apply(holdings.HoldEntry(block, 1))
	want("with its block", true)
	n.Store = holdings.New(n.Store.Lane)
	n.Forget()
	n.Observe()
	want("in a new store", false)
}

func TestOnlyAGroupThatMissedACycleAndIsSilentGetsLessTime(t *testing.T) {
	n := localtest.NewChannel(t, []int{1}, []int{1}, []int{1}, []int{1}).Node(t, 1, 0)
	n.State.Standings[2].Misses, n.State.Standings[3].Misses = 1, 1
	n.Pass(n.Tuning.ReportTimeout)
	n.Certify(4, localtest.Input(1))
	n.Pass(n.Tuning.ReportTimeout / 2)
	for _, missing := range [][]topology.GroupID{nil, {2}, {3}, {4}, {2, 3}} {
		if got, want := n.Waited(1, missing, 1), slices.Equal(missing, []topology.GroupID{3}); got != want {
			t.Errorf("it has waited long enough for %v: %t", missing, got)
		}
	}
	if n.Pass(n.Tuning.ReportTimeout); n.Waited(2, nil, 1) {
		t.Error("it has waited for a cycle that has not begun")
	}
}
