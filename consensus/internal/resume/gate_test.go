package resume

import (
	"slices"
	"testing"
	"time"

	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/holdings"
	"github.com/rcanopus/rcanopus/consensus/internal/local/localtest"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/fabrictest"
)

const (
	// The monitor is node 1. Its ledger ends at cycle committed, and its term begins at index.
	committed, index = 10, 100
	life             = 7
)

var timeout = topology.DefaultTuning().LeaderTimeout

type monitor struct {
	*localtest.Node
	gate *Gate
	// stale is the evidence of the last step.
	stale string
}

type condition struct{ used, warm bool }

var intact, restored, atWork = condition{used: true}, condition{}, condition{used: true, warm: true}

func newMonitor(t *testing.T, channel localtest.Channel, is condition) *monitor {
	m := &monitor{Node: channel.Node(t, 1, committed)}
	m.Store, m.Blocks = holdings.New(cycle.Lane{Superleaf: 1, Birth: life}), m.Durable.Height
	if is.used {
		m.Apply(holdings.SeatEntry(m.Instance(1), holdings.SeatState{Serial: 1}))
	}
	m.gate = NewGate(m.View, func(*topology.Node) {}, index, is.warm)
	return m
}

// An answer is that of a monitor that has as much as this one, changed in some ways.
type answer func(*wire.Status)

func starting(*wire.Status)      {}
func runs(status *wire.Status)   { status.Running = true }
func longer(status *wire.Status) { status.Cycle++ }

func (m *monitor) hear(change answer, from ...topology.NodeID) {
	for _, id := range from {
		status := &wire.Status{Protocol: 2, Answers: true, Monitor: true, Cycle: committed, Blocks: 1}
		change(status)
		m.HearStatus(m.Members.Node(id), status)
	}
	m.pass(0)
}

func (m *monitor) pass(duration time.Duration) {
	m.Pass(duration)
	m.stale = m.gate.Step(0)
}

func TestEvidenceOfAnOldCopy(t *testing.T) {
	marked := func(life, index uint64) answer {
		return func(status *wire.Status) { status.YourMark = &wire.Mark{Life: life, Index: index} }
	}
	holding := func(birth uint64) answer {
		return func(status *wire.Status) { status.Lanes = []*wire.Cursor{{Superleaf: 1, Birth: birth, Sequence: 1}} }
	}
	channel := localtest.NewChannel(t, []int{1, 1, 1, 1})
	for name, test := range map[string]struct {
		play             func(*monitor)
		stale, confirmed bool
	}{
		"nobody has answered":       {func(m *monitor) { m.pass(0) }, false, false},
		"one agrees":                {func(m *monitor) { m.hear(starting, 2) }, false, false},
		"two agree":                 {func(m *monitor) { m.hear(marked(life, index-1), 2, 3) }, false, true},
		"two have heard more":       {func(m *monitor) { m.hear(marked(life, index), 2, 3) }, true, false},
		"two knew another life":     {func(m *monitor) { m.hear(marked(life-1, index), 2, 3) }, false, true},
		"two hold more of the lane": {func(m *monitor) { m.hear(holding(life), 2, 3) }, true, false},
		"two hold an earlier lane":  {func(m *monitor) { m.hear(holding(life-1), 2, 3) }, false, true},
		"one says more, one agrees": {func(m *monitor) { m.hear(marked(life, index), 2); m.hear(starting, 3) }, false, false},
		"one says more, two agree":  {func(m *monitor) { m.hear(marked(life, index), 2); m.hear(starting, 3, 4) }, false, true},
		"two only send heartbeats":  {func(m *monitor) { m.hear(func(s *wire.Status) { s.Answers = false }, 2, 3) }, false, false},
		"two run the first release": {func(m *monitor) { m.hear(func(s *wire.Status) { s.Answers, s.Protocol = false, 0 }, 2, 3) }, false, true},
		"two are no monitors":       {func(m *monitor) { m.hear(func(s *wire.Status) { s.Monitor = false }, 2, 3) }, false, false},
		"the ledger has more of the lane": {func(m *monitor) {
			m.State.Cursors.Advance(cycle.Header{Lane: m.Store.Lane, Sequence: 1})
			m.pass(0)
		}, true, false},
	} {
		t.Run(name, func(t *testing.T) {
			m := newMonitor(t, channel, atWork)
			test.play(m)
			if (m.stale != "") != test.stale || m.gate.Confirmed() != test.confirmed || m.gate.Open() != test.confirmed || m.gate.MayVote() != test.confirmed {
				t.Errorf("evidence %q, confirmed %t, open %t, may vote %t", m.stale, m.gate.Confirmed(), m.gate.Open(), m.gate.MayVote())
			}
		})
	}
}

func TestWhenALedgerPassesForTheLongest(t *testing.T) {
	const forever = time.Hour
	both := func(a, b answer) answer { return func(s *wire.Status) { a(s); b(s) } }
	four, groups := localtest.NewChannel(t, []int{1, 1, 1, 1}), localtest.NewChannel(t, []int{1}, []int{1}, []int{1}, []int{1})
	for name, test := range map[string]struct {
		channel localtest.Channel
		is      condition
		play    func(*monitor)
		// wait is how long it then takes until the superleaf may vote.
		wait time.Duration
	}{
		"a new monitor of a channel at work": {four, atWork, func(m *monitor) { m.hear(longer, 2, 3) }, 0},
		"a start, with all heard":            {four, intact, func(m *monitor) { m.hear(starting, 2, 3, 4) }, 0},
		"a start, with one silent":           {four, intact, func(m *monitor) { m.hear(starting, 2, 3) }, timeout},
		"a start, with one that boasts":      {four, intact, func(m *monitor) { m.hear(longer, 4); m.hear(starting, 2, 3) }, graceTimeouts * timeout},
		"restored, with all heard":           {four, restored, func(m *monitor) { m.hear(starting, 2, 3, 4) }, 0},
		"restored, with one silent":          {four, restored, func(m *monitor) { m.hear(starting, 2, 3) }, forever},
		"restored in a process that ran":     {four, condition{warm: true}, func(m *monitor) { m.hear(starting, 2, 3) }, forever},
		"restored, with one ahead":           {four, restored, func(m *monitor) { m.hear(longer, 4); m.hear(starting, 2, 3) }, forever},
		"restored, with one inside a cycle":  {four, restored, func(m *monitor) { m.hear(func(s *wire.Status) { s.Blocks++ }, 2, 3, 4) }, forever},
		"restored, itself inside a cycle":    {four, restored, func(m *monitor) { m.Blocks++; m.hear(starting, 2, 3, 4) }, forever},
		"restored, without a record": {four, restored, func(m *monitor) {
			m.hear(func(s *wire.Status) { s.Records = []*wire.RecordRef{m.Instance(1).At(1)} }, 2, 3, 4)
		}, forever},
		"restored, with one running":         {four, restored, func(m *monitor) { m.hear(runs, 2); m.hear(starting, 3) }, forever},
		"restored, with two running":         {four, restored, func(m *monitor) { m.hear(runs, 2, 3) }, 0},
		"restored, behind two that run":      {four, restored, func(m *monitor) { m.hear(both(runs, longer), 2, 3) }, forever},
		"restored, and those that run go on": {four, restored, func(m *monitor) { m.hear(runs, 2); m.hear(both(runs, longer), 2); m.hear(runs, 3) }, 0},
		"restored, with one group running":   {groups, restored, func(m *monitor) { m.hear(runs, 2) }, forever},
		"restored, with two groups running":  {groups, restored, func(m *monitor) { m.hear(runs, 2, 3) }, 0},
		"restored, with the one active group running": {groups, restored, func(m *monitor) {
			for _, group := range []topology.GroupID{1, 3, 4} {
				m.Exclude(group, 1)
			}
			m.hear(runs, 2)
		}, 0},
		"restored, and one that ran has lost what it had": {four, restored, func(m *monitor) { m.hear(both(runs, longer), 2); m.hear(starting, 2, 3, 4) }, 0},
		"restored and resumed":                            {four, restored, func(m *monitor) { m.gate.Resume(); m.hear(starting, 2, 3) }, timeout},
		"resumed, with one ahead": {four, restored, func(m *monitor) {
			m.gate.Resume()
			m.hear(longer, 2, 3)
		}, graceTimeouts*timeout + 1},
		"a ledger without history": {four, restored, func(m *monitor) {
			m.Durable.Cycle = 0
			m.hear(func(s *wire.Status) { s.Cycle = 0 }, 2, 3)
		}, timeout},
		"a superleaf that this epoch adds": {groups, restored, func(m *monitor) {
			m.Joining = true
			m.pass(0)
		}, timeout},
	} {
		t.Run(name, func(t *testing.T) {
			m := newMonitor(t, test.channel, test.is)
			if test.play(m); test.wait > 0 {
				if m.pass(test.wait - 1); m.gate.MayVote() {
					t.Fatalf("it votes before %v", test.wait)
				}
			}
			m.pass(min(test.wait, 1))
			if reason, resumable := m.gate.Awaited(); m.gate.MayVote() == (test.wait == forever) || resumable != (test.wait == forever) {
				t.Errorf("after %v: may vote %t, resumable %t, waits because %q", test.wait, m.gate.MayVote(), resumable, reason)
			}
		})
	}
}

func TestNoTransactionsBeforeMostGroupsAreHeard(t *testing.T) {
	m := newMonitor(t, localtest.NewChannel(t, []int{1}, []int{1}, []int{1}), intact)
	if m.pass(time.Hour); m.gate.Open() {
		t.Fatal("a node that has heard nobody takes transactions")
	}
	if m.hear(starting, 2); !m.gate.Open() {
		t.Fatal(m.gate.Awaited())
	}
}

func TestRenewalKeepsWhatHasYetToCountAndSurvivesASnapshot(t *testing.T) {
	for cause, forget := range map[Cause]bool{Blocked: false, OldCopy: true} {
		m := newMonitor(t, localtest.NewChannel(t, []int{1, 1, 1, 1}), intact)
		m.Apply(holdings.PruneEntry(&holdings.Checkpoint{Signed: &wire.SignedCheckpoint{Checkpoint: m.Durable.Encode()}}))
		for id := range uint64(2) {
			block := localtest.Block(1, id)
			block.ConfigSequence = 1000
			m.Apply(holdings.SubmitEntry(1, id, block))
		}
		old := m.Store.Lane
		waiting := m.Store.InLine(old, 2).Header
		m.State.Cursors.Advance(m.Store.InLine(old, 1).Header)
		m.Apply(Renewal(m.View, cause))

		again, err := holdings.Restore(old, slices.Concat(m.Store.Snapshot()...))
		fabrictest.Must(t, err)
		for _, store := range []*holdings.Store{m.Store, again} {
			moved := store.InLine(m.Store.Lane, 1)
			switch {
			case store.Lane != m.Store.Lane || store.Lane.Birth <= old.Birth || store.Last != 1:
				t.Fatalf("the lane is %v, up to %d", store.Lane, store.Last)
			case moved.Root != waiting.Root || moved.ConfigSequence != 0:
				t.Errorf("the new lane begins with %+v", moved.Header)
			case store.InLine(old, 2) != nil || !store.Keeps(waiting, m.WindowEnd()):
				t.Error("an open cycle may list the block under its old name, which must be held and not offered")
			case (store.Life != life) != forget || store.Used() == forget:
				t.Errorf("with forget %t, the life is %d and used is %t", forget, store.Life, store.Used())
			}
		}
	}
}
