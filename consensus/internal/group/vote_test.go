package group

import (
	"slices"
	"testing"
	"time"

	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/holdings"
	"github.com/rcanopus/rcanopus/consensus/internal/local/localtest"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

const (
	agrees, waits = localtest.Agrees, localtest.Waits
	// open is the first cycle of the window, and beyond the first after it.
	open, beyond = 11, 15
)

var (
	input, report = localtest.Input, localtest.Report
	timeout       = topology.DefaultTuning().ReportTimeout
	offered       = localtest.Block(2, 1)
)

// voter is node 1, in group 1.
type voter struct {
	*localtest.Node
	member *Member
	wanted []cycle.Header
}

func newVoter(t *testing.T, channel localtest.Channel) *voter {
	v := &voter{Node: channel.Node(t, 1, open-1)}
	v.member = New(v.View, v)
	return v
}

func (v *voter) Want(headers []cycle.Header, _ uint64) { v.wanted = headers }

func (v *voter) holdInputs(number uint64, groups ...topology.GroupID) {
	for _, group := range groups {
		v.Certify(group, input(number))
	}
}

// accuse has the given superleaves, and no others, say that they miss node 4.
func (v *voter) accuse(accusers ...topology.NodeID) {
	for id := topology.NodeID(2); id <= 4; id++ {
		status := &wire.Status{Monitor: true}
		if slices.Contains(accusers, id) {
			status.Silent = []uint32{4}
		}
		v.HearStatus(v.Members.Node(id), status)
	}
	v.member.Step()
}

func carrying(number uint64, rejoin cycle.Rejoin) cycle.Value {
	return cycle.Value{Input: &cycle.Input{Cycle: number, Rejoins: []cycle.Rejoin{rejoin}}}
}

type voteCase struct {
	name   string
	given  func(*voter)
	record cycle.Value
	// vote is the verdict before the group decides, and seal the one after.
	vote, seal string
}

func checkVotes(t *testing.T, channel localtest.Channel, cases []voteCase) {
	for _, c := range cases {
		t.Run(c.name, func(t *testing.T) {
			v := newVoter(t, channel)
			if c.given != nil {
				c.given(v)
			}
			previous := v.Newest(1)
			record := localtest.Next(previous, c.record)
			localtest.WantVerdict(t, "Check", v.member.Check(t.Context(), previous, record, false), c.vote)
			localtest.WantVerdict(t, "Hold", v.member.Hold(t.Context(), previous, record), c.seal)
		})
	}
}

func threeGroups(t *testing.T) localtest.Channel {
	return localtest.NewChannel(t, []int{1, 1, 1, 1}, []int{1}, []int{1})
}

func TestVoteOnAnInput(t *testing.T) {
	holding := func(until uint64) func(*voter) {
		return func(v *voter) { v.Apply(holdings.HoldEntry(offered, until)) }
	}
	counted := func(v *voter) { v.State.Cursors.Advance(offered.Header) }
	asked := func(excludedFrom, rejoin uint64) func(*voter) {
		return func(v *voter) {
			v.Exclude(2, excludedFrom)
			v.Certify(2, cycle.Value{Rejoin: rejoin})
		}
	}
	checkVotes(t, threeGroups(t), []voteCase{
		{"its block is in line", holding(0), input(open, offered.Header), agrees, agrees},
		{"its block is kept for the cycle", holding(open), input(open, offered.Header), agrees, agrees},
		{"its block is kept for an earlier cycle", holding(open - 1), input(open, offered.Header), waits, waits},
		{"its block is missing", nil, input(open, offered.Header), waits, waits},
		{"another group's block", nil, input(open, localtest.Block(5, 1).Header), "not in group", "not in group"},
		{"it skips a cycle", holding(0), input(open+1, offered.Header), waits, agrees},
		{"it skips a settled cycle", func(v *voter) {
			holding(0)(v)
			v.Certify(holdings.Convergence, localtest.Settlement(open, 2, 3))
		}, input(open+1, offered.Header), agrees, agrees},
		{"its cycle is settled", func(v *voter) {
			v.Certify(holdings.Convergence, localtest.Settlement(open, 2, 3))
		}, input(open, offered.Header), agrees, agrees},
		{"it is beyond the window", func(v *voter) {
			holding(0)(v)
			v.holdInputs(beyond-1, 1)
		}, input(beyond, offered.Header), waits, waits},
		{"the group is inactive", func(v *voter) {
			holding(0)(v)
			v.Exclude(1, open)
		}, input(open, offered.Header), "not active", "not active"},
		{"it is empty and nobody needs it", nil, input(open), waits, agrees},
		{"it is empty and another group has begun", func(v *voter) { v.holdInputs(open, 2) }, input(open), agrees, agrees},
		{"its block has counted before", counted, input(open, offered.Header), waits, agrees},
		{"it carries a request to rejoin", asked(5, 5), carrying(open, cycle.Rejoin{Group: 2, ExcludedFrom: 5}), agrees, agrees},
		{"it carries a request that was never made", asked(5, 0), carrying(open, cycle.Rejoin{Group: 2, ExcludedFrom: 5}), waits, agrees},
		{"it carries a request about an earlier exclusion", asked(7, 5), carrying(open, cycle.Rejoin{Group: 2, ExcludedFrom: 5}), waits, agrees},
		{"it carries a request that was granted", func(v *voter) {
			asked(5, 5)(v)
			v.State.Standings[1].RejoinAt = open
		}, carrying(open, cycle.Rejoin{Group: 2, ExcludedFrom: 5}), waits, agrees},
	})
}

func TestVoterAsksForTheBlocksThatItLacks(t *testing.T) {
	v, second := newVoter(t, threeGroups(t)), localtest.Block(2, 2).Header
	v.Apply(holdings.HoldEntry(offered, 0))
	record := localtest.Next(v.Newest(1), input(open, offered.Header, second))
	localtest.WantVerdict(t, "Check", v.member.Check(t.Context(), v.Newest(1), record, false), waits)
	if !slices.Equal(v.wanted, []cycle.Header{second}) {
		t.Errorf("it asked for %v", v.wanted)
	}
}

func TestVoteOnAReport(t *testing.T) {
	held := func(ago time.Duration, groups ...topology.GroupID) func(*voter) {
		return func(v *voter) {
			v.holdInputs(open, groups...)
			v.Pass(ago)
		}
	}
	inactive := func(theirs cycle.Value) func(*voter) {
		return func(v *voter) {
			v.Exclude(1, open)
			v.holdInputs(open, 2)
			v.Certify(2, theirs)
			v.Pass(timeout)
		}
	}
	both := input(open)
	both.Reports = report(open, 1, 2, 3).Reports
	later := input(open)
	later.Reports = report(open+1, 1, 2, 3).Reports
	checkVotes(t, threeGroups(t), []voteCase{
		{"all inputs are held", held(0, 1, 2, 3), report(open, 1, 2, 3), agrees, agrees},
		{"an input is missing", held(0, 1, 2), report(open, 1, 2, 3), waits, waits},
		{"the group's own input is missing", held(0, 2, 3), report(open, 1, 2, 3), waits, waits},
		{"an input's block is missing", func(v *voter) {
			v.holdInputs(open, 1, 2)
			v.Certify(3, input(open, localtest.Block(6, 1).Header))
		}, report(open, 1, 2, 3), waits, waits},
		{"it rides on the group's input", held(0, 2, 3), both, agrees, agrees},
		{"it rides on the group's input, and another is missing", held(0, 2), both, waits, waits},
		{"it rides on the group's input for another cycle", func(v *voter) { v.holdInputs(open+1, 2, 3) }, later, waits, waits},
		{"it skips a cycle", func(v *voter) { v.holdInputs(open+1, 1, 2, 3) }, report(open+1, 1, 2, 3), waits, agrees},
		{"it is beyond the window", nil, report(beyond), waits, waits},
		{"its cycle is settled", func(v *voter) {
			v.Certify(holdings.Convergence, localtest.Settlement(open, 2, 3))
		}, report(open, 2), agrees, agrees},

		{"it gives up too soon", held(timeout-1, 1, 2), report(open, 1, 2), waits, agrees},
		{"it gives up in time", held(timeout, 1, 2), report(open, 1, 2), agrees, agrees},
		{"it leaves out what was long held", held(timeout, 1, 2, 3), report(open, 1, 2), "leaves out", agrees},
		{"it leaves out what has just come", func(v *voter) {
			held(timeout, 1, 2)(v)
			v.holdInputs(open, 3)
		}, report(open, 1, 2), agrees, agrees},
		{"it leaves out what is held, for too long to refuse", held(stubbornness*timeout, 1, 2, 3), report(open, 1, 2), agrees, agrees},
		{"it leaves out the group's own input", held(stubbornness*timeout, 2, 3), report(open, 2, 3), "leaves out", agrees},
		{"an inactive group gives up first", inactive(cycle.Value{}), report(open, 2), waits, agrees},
		{"an inactive group gives up after an active one", inactive(report(open, 2)), report(open, 2), agrees, agrees},
	})
	checkVotes(t, localtest.NewChannel(t, []int{1}, []int{1}), []voteCase{
		{"it gives up where nothing could settle the cycle", held(timeout, 1), report(open, 1), waits, agrees},
	})
}

func TestVoteOnNewsOfTheGroup(t *testing.T) {
	dead := input(open)
	dead.Dead = []topology.NodeID{4}
	accused := func(ago time.Duration, accusers ...topology.NodeID) func(*voter) {
		return func(v *voter) {
			v.accuse(accusers...)
			v.Pass(ago)
			v.holdInputs(open, 2)
		}
	}
	checkVotes(t, threeGroups(t), []voteCase{
		{"nothing", nil, cycle.Value{}, "nothing new", agrees},
		{"it asks to end its exclusion", func(v *voter) { v.Exclude(1, 5) }, cycle.Value{Rejoin: 5}, agrees, agrees},
		{"it asks to end an exclusion that is yet to come", func(v *voter) { v.Exclude(1, 5) }, cycle.Value{Rejoin: 99}, waits, agrees},
		{"more than f miss a node", accused(0, 2, 3), dead, agrees, agrees},
		{"only f miss a node", accused(0, 2), dead, waits, agrees},
		{"more than f missed a node long ago", accused(time.Minute, 2, 3), dead, waits, agrees},
		{"a node was dead before", func(v *voter) {
			v.Certify(1, cycle.Value{Dead: dead.Dead})
			v.holdInputs(open, 2)
		}, dead, agrees, agrees},
	})
}

func TestRecordsThatOnlyCarryAnArrivalArePacedAndSlanderNobody(t *testing.T) {
	v := newVoter(t, threeGroups(t))
	check := func(what string, record cycle.Value, want string) {
		localtest.WantVerdict(t, what, v.member.Check(t.Context(), v.Newest(1), &record, true), want)
	}
	check("one with a dead node", cycle.Value{Dead: []topology.NodeID{4}}, waits)
	check("the first", cycle.Value{}, agrees)
	check("the second", cycle.Value{}, waits)
	v.Pass(v.Tuning.LeaderTimeout)
	check("a later one", cycle.Value{}, agrees)
}
