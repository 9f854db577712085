package cycle

import (
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/rcanopus/rcanopus/consensus/topology"
)

// holding maps each reporting group to the inputs that it holds, its own among them.
type holding map[topology.GroupID]groups

func (h holding) reports() Reports {
	reports := Reports{}
	for group, held := range h {
		reports[group] = Report{Cycle: 1, Held: held}
	}
	return reports
}

// paperExample checks an example under both of the paper's policies: full replication, and a factor R.
func paperExample(t *testing.T, configured groups, held holding, want groups, unassisted bool) {
	t.Helper()
	for _, replication := range []int{topology.ReplicationAll, 0} {
		counted, decided := held.reports().Analyse(configured, len(configured), replication)
		equal(t, "decided", decided, true)
		equal(t, "outcome", counted, want)
	}
	equal(t, "unassisted", held.reports().Unassisted(configured), unassisted)
}

func TestC1UnreachableGroupIsLeftOut(t *testing.T) {
	paperExample(t, groups{1, 2, 3}, holding{1: {1, 2, 3}, 3: {1, 3}}, groups{1, 3}, false)
}

func TestC2SlowGroupCountsAgain(t *testing.T) {
	paperExample(t, groups{1, 2, 3}, holding{1: {1, 2, 3}, 2: {1, 2, 3}, 3: {1, 2, 3}}, groups{1, 2, 3}, true)
}

func TestC3RemovedGroupIsNotMissed(t *testing.T) {
	paperExample(t, groups{1, 3}, holding{1: {1, 3}, 3: {1, 3}}, groups{1, 3}, true)
}

// The paper's text has BG3 report BG2, where its figure and outcome have BG4. This follows the figure.
func TestC4GroupReturnsUnderANewName(t *testing.T) {
	paperExample(t, groups{1, 3, 4}, holding{1: {1, 3, 4}, 3: {1, 3, 4}, 4: {1, 3, 4}}, groups{1, 3, 4}, true)
}

func TestAnalyse(t *testing.T) {
	split := holding{1: {1, 2, 3, 4}, 2: {1, 2, 3}, 3: {1, 2, 3}, 4: {1, 2, 4}, 5: {1, 5}}
	for name, c := range map[string]struct {
		configured, replication int
		active                  groups
		held                    holding
		want                    groups
		undecided               bool
	}{
		"half of five is three":       {configured: 5, active: upTo(5), held: split, want: groups{1, 2, 3}},
		"full replication":            {configured: 5, replication: topology.ReplicationAll, active: upTo(5), held: split, want: groups{1}},
		"half of four is two":         {configured: 4, active: upTo(4), held: holding{1: {1, 2, 3}, 2: {1, 2}, 3: {1, 3}}, want: groups{1, 2, 3}},
		"a majority of four":          {configured: 4, replication: 3, active: upTo(4), held: holding{1: {1, 2, 3}, 2: {1, 2}, 3: {1, 3}}, want: groups{1}},
		"nothing counts":              {configured: 3, active: upTo(3), held: holding{1: {1}, 2: {2}}},
		"a silent group's input":      {configured: 3, active: upTo(3), held: holding{1: {1, 2, 3}, 2: {1, 2, 3}}, want: upTo(3)},
		"an inactive group's input":   {configured: 3, active: groups{1, 2}, held: holding{1: {1, 2, 3}, 3: {1, 2, 3}}, want: groups{1, 2}},
		"an inactive group seconds":   {configured: 3, active: groups{1, 2}, held: holding{1: {1}, 3: {1}}, want: groups{1}},
		"an inactive group objects":   {configured: 3, active: groups{1, 2}, held: holding{1: {1, 2}, 3: {1}}, undecided: true},
		"half is no majority":         {configured: 4, active: upTo(4), held: holding{1: {1, 2}, 2: {1, 2}}, undecided: true},
		"a majority of the active":    {configured: 5, active: upTo(3), held: holding{1: {1, 2}, 2: {1, 2}}, undecided: true},
		"only inactive groups report": {configured: 3, active: groups{1}, held: holding{2: {1}, 3: {1}}, undecided: true},
	} {
		t.Run(name, func(t *testing.T) {
			counted, decided := c.held.reports().Analyse(c.active, c.configured, c.replication)
			equal(t, "decided", decided, !c.undecided)
			equal(t, "outcome", counted, c.want)
		})
	}
}

func subsetOf(t *rapid.T, label string, all groups) (some groups) {
	for _, group := range all {
		if rapid.IntRange(0, 3).Draw(t, label) > 0 {
			some = append(some, group)
		}
	}
	return some
}

// drawCycle returns a network's size, replication factor and active set.
func drawCycle(t *rapid.T) (configured, replication int, active groups) {
	configured = rapid.IntRange(3, 7).Draw(t, "groups")
	replication = rapid.SampledFrom([]int{0, Majority(configured), topology.ReplicationAll}).Draw(t, "replication")
	active = rapid.Permutation(upTo(configured)).Draw(t, "active")[:rapid.IntRange(1, configured).Draw(t, "how many")]
	slices.Sort(active)
	return configured, replication, active
}

// Whoever proposes a decision chooses the reports that it carries, so every choice is tried.
func TestAssistedOutcomeNeverContradictsUnassisted(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		configured, replication, active := drawCycle(t)
		all := holding{}
		for _, group := range upTo(configured) {
			if all[group] = active; !slices.Contains(active, group) {
				all[group] = subsetOf(t, "held", active)
			}
		}
		equal(t, "unassisted", all.reports().Unassisted(active), true)
		for choice := range 1 << configured {
			carried := holding{}
			for group, held := range all {
				if choice>>(group-1)&1 == 1 {
					carried[group] = held
				}
			}
			if counted, decided := carried.reports().Analyse(active, configured, replication); decided && !slices.Equal(counted, active) {
				t.Fatalf("reports %v give %v, and the unassisted outcome is %v", carried, counted, active)
			}
		}
	})
}

// Half of the groups, rounded up, meet every majority: so the side that goes on can get whatever counted.
func TestWhatCountsIsActiveAndHeldByHalfOfTheGroups(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		configured, replication, active := drawCycle(t)
		held := holding{}
		for _, group := range subsetOf(t, "reports", upTo(configured)) {
			held[group] = subsetOf(t, "held", upTo(configured))
		}
		counted, decided := held.reports().Analyse(active, configured, replication)
		if enough := 2*len(held) > configured; decided && !enough || !decided && enough && held.reports().Disputed(active) {
			t.Fatalf("%d reports of %d: decided is %t", len(held), configured, decided)
		}
		for _, group := range counted {
			holders := 0
			for _, inputs := range held {
				if slices.Contains(inputs, group) {
					holders++
				}
			}
			if 2*holders < configured || !slices.Contains(active, group) {
				t.Fatalf("group %d counts with %d holders of %d, and the active set is %v", group, holders, configured, active)
			}
		}
	})
}

func TestUnassistedNeedsEveryActiveGroupsCompleteReport(t *testing.T) {
	active := groups{1, 2}
	for name, c := range map[string]struct {
		held                 holding
		unassisted, disputed bool
	}{
		"all complete":              {holding{1: active, 2: active}, true, false},
		"one is missing":            {holding{1: active, 3: active}, false, false},
		"one is incomplete":         {holding{1: active, 2: {2}}, false, true},
		"an inactive one lacks all": {holding{1: active, 2: active, 3: nil}, true, false},
	} {
		equal(t, name+": unassisted", c.held.reports().Unassisted(active), c.unassisted)
		equal(t, name+": disputed", c.held.reports().Disputed(active), c.disputed)
	}
}

func TestConvergenceModuleRunsFromThreeGroups(t *testing.T) {
	equal(t, "two groups", HasConvergence(bare(2, 1, 1)), false)
	equal(t, "three groups", HasConvergence(bare(3, 1, 1)), true)
}
