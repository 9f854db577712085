package group

import (
	"testing"

	"github.com/rcanopus/rcanopus/consensus/internal/local/localtest"
)

func TestRecordsOfStaleCyclesArePacedAndMeetNoDuty(t *testing.T) {
	v := newVoter(t, threeGroups(t))
	v.holdInputs(open, 2) // So the leader owes an input.
	v.member.Step()
	patience := 2 * v.Tuning.LeaderTimeout
	for number := uint64(1); number <= 4; number++ {
		previous := v.Newest(1)
		localtest.WantVerdict(t, "Check", v.member.Check(t.Context(), previous, localtest.Next(previous, input(number)), false), agrees)
		v.Certify(1, input(number))
		previous = v.Newest(1)
		localtest.WantVerdict(t, "the next Check", v.member.Check(t.Context(), previous, localtest.Next(previous, input(number+1)), false), waits)
		if _, complain := v.member.Step(); complain {
			t.Fatal("it complains before its patience is over")
		}
		v.Pass(patience/4 + 1)
	}
	if _, complain := v.member.Step(); !complain {
		t.Error("inputs for old cycles have kept a leader that owes one for the next")
	}
}
