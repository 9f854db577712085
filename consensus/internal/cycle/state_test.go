package cycle

import (
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/rcanopus/rcanopus/consensus/topology"
)

// bare is a topology of groups without members, which is all that R7 reads.
func bare(count, depth, excludeAfter int) *topology.Topology {
	members := &topology.Topology{Tuning: topology.Tuning{PipelineDepth: depth, ExcludeAfter: excludeAfter}}
	for _, id := range upTo(count) {
		members.Groups = append(members.Groups, &topology.Group{ID: id})
	}
	return members
}

// history commits cycles without transactions.
type history struct {
	*State
	members *topology.Topology
}

func newHistory(members *topology.Topology) *history {
	return &history{Initial(members, 1, nil, 0), members}
}

func (h *history) commit(counted groups, rejoins ...Rejoin) {
	h.State = must(Execute(Job{
		State: h.State, Rules: Rules{testChannel().rules.Config, h.members},
		Outcome: Outcome{counted, []*Input{{Rejoins: rejoins}}},
	})).State
}

func (h *history) repeat(times int, counted groups) {
	for range times {
		h.commit(counted)
	}
}

func TestGroupLeavesAWindowAfterItsLastMissAndReturnsAWindowAfterItsRejoin(t *testing.T) {
	h := newHistory(bare(3, 4, 3))
	h.repeat(2, groups{1, 2})
	h.commit(groups{1, 2, 3})
	h.repeat(2, groups{1, 2})
	equal(t, "excluded, though not in a row", h.Standing(3).Excluded(), false)
	h.commit(groups{1, 2})
	equal(t, "A(9)", h.Active(9), groups{1, 2, 3})
	equal(t, "A(10)", h.Active(10), groups{1, 2})
	equal(t, "cycles owed", h.RunUntil(), 0)

	h.repeat(4, groups{1, 2})
	h.commit(groups{1, 2}, Rejoin{3, 9}, Rejoin{2, 0}, Rejoin{7, 10})
	equal(t, "A(15) after requests that name no exclusion", h.Active(15), groups{1, 2})
	h.commit(groups{1, 2}, Rejoin{3, 10})
	h.commit(groups{1, 2}, Rejoin{3, 10})
	equal(t, "A(15)", h.Active(15), groups{1, 2})
	equal(t, "A(16)", h.Active(16), groups{1, 2, 3})
	equal(t, "cycles owed", h.RunUntil(), 15)

	h.repeat(2+3, groups{1, 2})
	h.commit(groups{1, 2}, Rejoin{3, 10})
	equal(t, "the second exclusion, after a replay of the first request", h.Standing(3), Standing{3, 4, 22, 0})
}

func TestLongestAbsentIsExcludedFirstThenLowestID(t *testing.T) {
	h := newHistory(bare(3, 1, 1))
	h.commit(groups{1})
	equal(t, "after a tie", h.Active(2), groups{1, 3})

	// Group 4 is absent longest, while there is no room to exclude it.
	h = newHistory(bare(4, 1, 1))
	h.commit(groups{2, 3, 4})
	h.commit(groups{2, 3})
	equal(t, "at a majority", h.Active(3), groups{2, 3, 4})
	h.commit(groups{3}, Rejoin{1, 2})
	equal(t, "once there is room", h.Active(4), groups{1, 2, 3})
}

// The model keeps each A(c) as it was first known, and counts misses by itself.
func TestActiveSetIsFinalAWindowAheadAndKeepsAMajority(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		count, excludeAfter := rapid.IntRange(1, 7).Draw(t, "groups"), rapid.IntRange(1, 3).Draw(t, "exclude after")
		depths := rapid.IntRange(1, 4)
		h := newHistory(bare(count, depths.Draw(t, "depth"), excludeAfter))
		fixed := map[uint64]groups{}
		misses, returns := map[topology.GroupID]int{}, map[topology.GroupID]uint64{}
		for range 60 {
			next, depth := h.Cycle+1, uint64(h.members.Tuning.PipelineDepth)
			for number := next; number < next+depth; number++ {
				if fixed[number] == nil {
					fixed[number] = h.Active(number)
				}
				equal(t, "an active set of the window", h.Active(number), fixed[number])
			}
			counted, last := subsetOf(t, "counted", fixed[next]), fixed[next+depth-1]
			var rejoins []Rejoin
			for _, group := range upTo(count) {
				if returns[group] == next || slices.Contains(counted, group) {
					misses[group] = 0
				}
				if slices.Contains(fixed[next], group) && !slices.Contains(counted, group) {
					misses[group]++
				}
				if !slices.Contains(last, group) && rapid.Bool().Draw(t, "rejoins") {
					rejoins, returns[group] = append(rejoins, Rejoin{group, h.Standing(group).ExcludedFrom}), next+depth
				}
			}
			h.commit(counted, rejoins...)

			ahead := h.Active(next + depth)
			if 2*len(ahead) <= count {
				t.Fatalf("A(%d) is %v, of %d groups", next+depth, ahead, count)
			}
			for _, group := range upTo(count) {
				was, is := slices.Contains(last, group), slices.Contains(ahead, group)
				due := misses[group] >= excludeAfter && returns[group] <= next
				switch {
				case !was && is != (returns[group] == next+depth):
					t.Fatalf("group %d in A(%d): %t, though its return is set for %d", group, next+depth, is, returns[group])
				case was && !is && !due:
					t.Fatalf("group %d is excluded in cycle %d after %d misses", group, next, misses[group])
				case was && is && due && len(ahead) > Majority(count):
					t.Fatalf("group %d stays in %v after %d misses", group, ahead, misses[group])
				}
			}
			if rapid.IntRange(0, 9).Draw(t, "epoch ends") == 9 {
				old := h.members
				h.members, fixed[next+depth] = bare(count, depths.Draw(t, "depth"), excludeAfter), ahead
				h.endEpoch(old, h.members)
				for group, at := range returns {
					if next < at && at < h.EpochStart {
						misses[group] = 0
					}
				}
			}
		}
	})
}

func TestGroupThatReturnsAcrossAnEpochsEndStartsWithNoMisses(t *testing.T) {
	h := newHistory(bare(3, 2, 2))
	h.repeat(3, groups{1, 2})
	h.commit(groups{1, 2}, Rejoin{3, 4})
	h.endEpoch(h.members, h.members)
	equal(t, "the epoch's first active set", h.Active(h.EpochStart), groups{1, 2, 3})
	h.commit(groups{1, 2})
	equal(t, "excluded after one miss", h.Standing(3).Excluded(), false)
}

func TestNewGroupStartsInactiveAndJoinsByRequest(t *testing.T) {
	h := newHistory(bare(2, 3, 3))
	h.commit(groups{1, 2})
	old := h.members
	h.members = bare(3, 2, 3)
	h.endEpoch(old, h.members)
	equal(t, "epoch, its start and the last void cycle", []uint64{h.Epoch, h.EpochStart, h.Cycle}, []uint64{1, 4, 3})
	h.commit(groups{1, 2}, Rejoin{3, 4})
	equal(t, "A(5)", h.Active(5), groups{1, 2})
	equal(t, "A(6)", h.Active(6), groups{1, 2, 3})
}

func TestEpochThatWouldHaveNoActiveGroupActivatesAll(t *testing.T) {
	h, next := newHistory(bare(1, 2, 3)), bare(3, 2, 3)
	next.Groups = next.Groups[1:]
	h.commit(groups{1})
	h.endEpoch(h.members, next)
	equal(t, "standings", h.Standings, []Standing{{Group: 2}, {Group: 3}})
}

func TestEpochKeepsTheCursorsOfAGroupThatLeft(t *testing.T) {
	c := testChannel()
	state := c.genesis()
	state.Cursors = Cursors{{Lane{1, 1}, 5}, {Lane{3, 1}, 6}, {Lane{4, 1}, 7}}
	state.endEpoch(c.Topology, must(topology.New(c.Topology.Groups[:2], c.Topology.Tuning)))
	equal(t, "cursors", state.Cursors, Cursors{{Lane{1, 1}, 5}, {Lane{3, 1}, 6}, {Lane{4, 1}, 7}})
	equal(t, "active set", state.Active(state.EpochStart), groups{1, 2})
}
