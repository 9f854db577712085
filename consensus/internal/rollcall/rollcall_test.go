package rollcall

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/consensus/internal/transport"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/fabrictest"
	"github.com/rcanopus/rcanopus/internal/msptest"
	"github.com/rcanopus/rcanopus/internal/netgen"
)

type ids = []topology.NodeID

// lastChange names the change of members that the tests are about.
// All nodes have a log of one birth, unless a test says otherwise.
const lastChange, birth = 7, 9

// whole has nodes 1 to 5 in one superleaf, and 6, 7 and 8 in the rest of its group. Node 9 is another group.
var whole = sync.OnceValue(func() *topology.Topology {
	network, err := netgen.Generate(netgen.Spec{Shape: [][]int{{5, 1, 1, 1}, {1}}})
	if err != nil {
		panic(err)
	}
	return network.Topology
})

// part returns the topology of some nodes, or nil if there are none.
func part(t testing.TB, nodes ...topology.NodeID) *topology.Topology {
	if len(nodes) == 0 {
		return nil
	}
	draft, err := topology.New(whole().Groups, whole().Tuning)
	fabrictest.Must(t, err)
	groups := slices.DeleteFunc(draft.Groups, func(group *topology.Group) bool {
		group.Superleaves = slices.DeleteFunc(group.Superleaves, func(superleaf *topology.Superleaf) bool {
			superleaf.Nodes = slices.DeleteFunc(superleaf.Nodes, func(node *topology.Node) bool { return !slices.Contains(nodes, node.ID) })
			return len(superleaf.Nodes) == 0
		})
		return len(group.Superleaves) == 0
	})
	members, err := topology.New(groups, draft.Tuning)
	fabrictest.Must(t, err)
	return members
}

// scene is one endpoint among nodes whose answers the test writes.
type scene struct {
	*Endpoint
	// reply returns a node's answers to a message.
	reply func(to topology.NodeID, question message) []message
}

func (s *scene) node(id topology.NodeID) *topology.Node {
	if node := s.config.Members.Node(id); node != nil {
		return node
	}
	return s.config.Former.Node(id)
}

// play runs a test on a simulated clock, as node self after a change from one set of nodes to another.
func play(t *testing.T, self topology.NodeID, former, members ids, test func(*testing.T, *scene)) {
	config := Config{Members: part(t, members...), Former: part(t, former...), Change: lastChange}
	synctest.Test(t, func(t *testing.T) {
		s := &scene{}
		config.Duty, config.Active = func() Duty { return Finished }, func(topology.GroupID) bool { return true }
		config.Birth = func() uint64 { return birth }
		config.Review = func(context.Context, uint64, []byte) ([]byte, error) { return nil, errors.New("not now") }
		config.Send = func(to topology.NodeID, _ transport.Class, raw []byte) {
			question, err := decode(raw)
			fabrictest.Must(t, err)
			for _, m := range s.reply(to, question) {
				m.call = question.call
				fabrictest.Must(t, s.Receive(s.node(to), m.encode()))
			}
		}
		s.Endpoint = New(config)
		s.config.Self = s.node(self)
		defer s.Close()
		test(t, s)
	})
}

type words = map[topology.NodeID]standing

var (
	silent = standing{}
	behind = standing{topology.Protocol2, lastChange - 1, Finished, birth}
	reborn = standing{topology.Protocol2, lastChange, Finished, birth + 1}
)

func owes(duty Duty) standing { return standing{topology.Protocol2, lastChange, duty, birth} }

// saying has some nodes say something, and all others that they have finished.
func saying(said words) func(topology.NodeID, message) []message {
	return func(to topology.NodeID, _ message) []message {
		word, special := said[to]
		switch {
		case !special:
			word = owes(Finished)
		case word == silent:
			return nil
		}
		return []message{{kind: kindStanding, body: word.encode()}}
	}
}

func wantVerdict(t *testing.T, err error, want string, temporary bool) {
	t.Helper()
	if want == "" {
		fabrictest.Must(t, err)
	} else if msptest.WantError(t, err, want); errors.Is(err, chain.ErrUnavailable) != temporary {
		t.Fatalf("the refusal should be temporary: %t", temporary)
	}
}

func TestWhoHoldsUpTheNextChange(t *testing.T) {
	stuck := owes(AwaitsLeavers)
	for name, c := range map[string]struct {
		// Node 6 is in all three, and asks.
		former, members, next ids
		said                  words
		age                   time.Duration
		inactive              bool
		want                  string
	}{
		"all have finished":               {former: ids{1, 2, 3}, members: ids{2, 3, 4}, next: ids{3, 4}},
		"a joiner":                        {former: ids{1, 2, 3}, members: ids{2, 3, 4}, next: ids{3, 4}, said: words{4: owes(AwaitsVote)}, age: time.Hour, want: `"bg1-sl1-n4" does not vote`},
		"a joiner that is removed":        {former: ids{1, 2, 3}, members: ids{2, 3, 4}, next: ids{2, 3}, said: words{4: owes(AwaitsVote)}},
		"a dead joiner":                   {former: ids{1, 2, 3}, members: ids{2, 3, 4}, next: ids{3, 4}, said: words{4: silent}},
		"a new superleaf":                 {former: ids{1}, members: ids{1, 7}, next: ids{7}, said: words{7: owes(AwaitsVote)}, want: `"bg1-sl3-n1" does not vote`},
		"a liar that had no part":         {former: ids{1, 7}, members: ids{1, 2, 7}, next: ids{1, 7}, said: words{7: stuck}},
		"no change of members":            {former: ids{1}, members: ids{1, 2}, next: ids{1, 2}, said: words{2: stuck}},
		"a leaver":                        {former: ids{1, 7}, members: ids{1}, next: ids{1, 2}, said: words{7: owes(HandsOn)}, age: time.Minute, want: "still hands on"},
		"a leaver that does not know":     {former: ids{1, 7}, members: ids{1}, next: ids{1, 2}, said: words{7: behind}, want: "has yet to learn"},
		"a leaver that never finishes":    {former: ids{1, 7}, members: ids{1}, next: ids{1, 2}, said: words{7: owes(HandsOn)}, age: 2 * time.Minute},
		"a dead leaver":                   {former: ids{1, 7}, members: ids{1}, next: ids{1, 2}, said: words{7: silent}},
		"a log that can settle":           {former: ids{1, 2, 3}, members: ids{3, 4, 5}, next: ids{3, 4, 5, 7}, said: words{1: silent, 3: stuck, 4: silent}, want: "has not settled"},
		"most of its new nodes are dead":  {former: ids{1, 2, 3}, members: ids{3, 4, 5}, next: ids{3, 4, 5, 7}, said: words{3: stuck, 4: silent, 5: silent}},
		"most of its old nodes are dead":  {former: ids{1, 2, 3}, members: ids{3, 4, 5}, next: ids{3, 4, 5, 7}, said: words{1: silent, 2: silent, 3: stuck}},
		"the replacement of a dead node":  {former: ids{1}, members: ids{2}, next: ids{2, 7}, said: words{1: silent, 2: owes(AwaitsVote)}, want: "does not vote"},
		"a new group":                     {former: ids{1}, members: ids{1, 9}, next: ids{9}, inactive: true, want: `group "bg2" has yet to join`},
		"a new group that is dead":        {former: ids{1}, members: ids{1, 9}, next: ids{9}, inactive: true, said: words{9: silent}},
		"a new group that is removed too": {former: ids{1}, members: ids{1, 9}, next: ids{1}, inactive: true},
	} {
		t.Run(name, func(t *testing.T) {
			next := part(t, append(c.next, 6)...)
			play(t, 6, append(c.former, 6), append(c.members, 6), func(t *testing.T, s *scene) {
				s.reply, s.config.Active = saying(c.said), func(id topology.GroupID) bool { return id == 1 || !c.inactive }
				time.Sleep(c.age)
				wantVerdict(t, s.CheckUpdate(t.Context(), next), c.want, true)
			})
		})
	}
}

func TestCallOutlastsLossAndAShortDelay(t *testing.T) {
	next := part(t, 2, 6)
	play(t, 6, ids{1, 6}, ids{1, 2, 6}, func(t *testing.T, s *scene) {
		script := []standing{owes(AwaitsVote), silent, owes(AwaitsVote), owes(Finished)}
		s.reply = func(to topology.NodeID, question message) []message {
			said := words{2: script[0]}
			if to == 2 {
				script = script[1:]
			}
			return saying(said)(to, question)
		}
		began := time.Now()
		if fabrictest.Must(t, s.CheckUpdate(t.Context(), next)); len(script) > 0 || time.Since(began) >= answerTime {
			t.Fatalf("the call took %v, and left %d answers unheard", time.Since(began), len(script))
		}
	})
}

func TestCallThatIsCutShortPassesNothing(t *testing.T) {
	next := part(t, 2, 6)
	play(t, 6, ids{1, 6}, ids{1, 2, 6}, func(t *testing.T, s *scene) {
		s.reply = saying(words{2: silent})
		verdicts := make(chan error, maxCalls+1)
		for range maxCalls + 1 {
			go func() { verdicts <- s.CheckUpdate(t.Context(), next) }()
		}
		wantVerdict(t, <-verdicts, "other config updates", true)
		s.Close()
		for range maxCalls {
			wantVerdict(t, <-verdicts, "restarted", true)
		}
	})
}

func TestUpgradeNeedsEveryMembersWord(t *testing.T) {
	next, err := part(t, 1, 6, 7).WithProtocol(topology.Protocol2)
	fabrictest.Must(t, err)
	for name, c := range map[string]struct {
		said      words
		want      string
		temporary bool
	}{
		"a leaver need not run it": {said: words{8: silent}},
		"a silent member":          {said: words{7: silent}, want: `cannot be reached: "bg1-sl3-n1" at`},
		"an older member":          {said: words{1: {topology.Protocol1, lastChange, Finished, birth}}, want: `cannot be reached: "bg1-sl1-n1" at`},
		"an unfinished leaver":     {said: words{8: owes(HandsOn)}, want: "still hands on", temporary: true},
	} {
		t.Run(name, func(t *testing.T) {
			play(t, 6, ids{1, 6, 7, 8}, ids{1, 6, 7}, func(t *testing.T, s *scene) {
				s.reply = saying(c.said)
				wantVerdict(t, s.CheckUpdate(t.Context(), next), c.want, c.temporary)
			})
		})
	}
}

func TestWhoReleasesALeaver(t *testing.T) {
	for name, c := range map[string]struct {
		members          ids
		said             words
		handed, released bool
	}{
		"most of its superleaf":        {members: ids{2, 3, 4}, said: words{2: owes(AwaitsLeavers)}, released: true},
		"not one of three":             {members: ids{2, 3, 4}, said: words{2: owes(AwaitsLeavers), 3: silent}, handed: true},
		"not those that do not know":   {members: ids{2, 3, 4}, said: words{2: behind, 3: behind}},
		"itself as a leaving monitor":  {members: ids{6}, said: words{2: silent, 3: silent}, handed: true, released: true},
		"a sibling that has handed on": {members: ids{6}, said: words{2: silent}, released: true},
		"not a sibling in another log": {members: ids{6}, said: words{2: silent, 3: reborn}},
		"new nodes that have its log":  {members: ids{4}, said: words{2: silent, 3: silent}, released: true},
		"not new nodes in a new log":   {members: ids{4}, said: words{2: silent, 3: silent, 4: reborn}},
		"those, once it has handed on": {members: ids{4}, said: words{2: silent, 3: silent, 4: reborn}, handed: true, released: true},
		"not the members":              {members: ids{6}, said: words{2: owes(HandsOn), 3: behind}},
	} {
		t.Run(name, func(t *testing.T) {
			play(t, 1, ids{1, 2, 3, 6}, c.members, func(t *testing.T, s *scene) {
				s.reply, s.config.Duty = saying(c.said), func() Duty { return HandsOn }
				ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
				defer cancel()
				if err := s.AwaitRelease(ctx, func() bool { return c.handed }); (err == nil) != c.released {
					t.Fatalf("want released: %t, got %v", c.released, err)
				}
			})
		})
	}
}

func TestApprovalsAreValidAndOfDistinctSuperleaves(t *testing.T) {
	good, bad, no := message{kind: kindApproval, body: []byte("good")}, message{kind: kindApproval, body: []byte("bad")}, message{kind: kindRefusal, body: []byte("no\n")}
	for name, c := range map[string]struct {
		answers map[topology.NodeID][]message
		want    string
		checks  int
		took    time.Duration
	}{
		"two superleaves": {answers: map[topology.NodeID][]message{2: {good}, 7: {no}, 8: {good}}, checks: 2},
		"one superleaf":   {answers: map[topology.NodeID][]message{1: {good}, 2: {good}}, checks: 1, took: reviewTime, want: `has 1; "bg1-sl2-n1" refuses: "not now"; no answer from "bg1-sl3-n1"`},
		"a forger":        {answers: map[topology.NodeID][]message{1: {good}, 7: {bad, bad, good}, 8: {no}}, checks: 2, want: "has 1"},
		"no hope is left": {answers: map[topology.NodeID][]message{7: {no}, 8: {no}}, want: "has 0"},
	} {
		t.Run(name, func(t *testing.T) {
			play(t, 6, nil, ids{1, 2, 6, 7, 8, 9}, func(t *testing.T, s *scene) {
				s.reply = func(to topology.NodeID, _ message) []message { return c.answers[to] }
				checks, began := 0, time.Now()
				approvals, err := s.Approvals(t.Context(), Request{
					Envelope: []byte("envelope"), GiveUp: func() bool { return false },
					Valid: func(_ *topology.Node, signature []byte) bool { checks++; return bytes.Equal(signature, good.body) },
				})
				if wantVerdict(t, err, c.want, true); err == nil && len(approvals) != 2 || checks != c.checks || time.Since(began) != c.took {
					t.Fatalf("%d approvals, after %d checks and %v", len(approvals), checks, time.Since(began))
				}
			})
		})
	}
}

func TestMemberCausesOneReviewAtATime(t *testing.T) {
	play(t, 6, ids{1, 6, 7, 8, 9}, ids{1, 6, 7, 9}, func(t *testing.T, s *scene) {
		var reviews, refusals atomic.Int32
		s.config.Review = func(context.Context, uint64, []byte) ([]byte, error) {
			reviews.Add(1)
			time.Sleep(time.Second)
			return nil, errors.New(strings.Repeat("no ", maxRefusalBytes))
		}
		s.reply = func(topology.NodeID, message) []message { refusals.Add(1); return nil }
		request := func(from topology.NodeID, call uint64, wantReviews, wantRefusals int32) {
			t.Helper()
			fabrictest.Must(t, s.Receive(s.node(from), message{kindRequest, call, make([]byte, sequenceBytes+1)}.encode()))
			if synctest.Wait(); reviews.Load() != wantReviews || refusals.Load() != wantRefusals {
				t.Fatalf("%d reviews and %d refusals, want %d and %d", reviews.Load(), refusals.Load(), wantReviews, wantRefusals)
			}
		}
		request(8, 1, 0, 0) // a leaver
		request(9, 1, 0, 0) // another group
		request(7, 1, 1, 0)
		request(7, 2, 1, 0)
		request(1, 1, 2, 0) // It starves nobody else.
		time.Sleep(1500 * time.Millisecond)
		request(7, 2, 2, 2) // the rest
		request(7, 1, 2, 3) // A verdict may have been lost.
		time.Sleep(time.Second)
		request(7, 2, 3, 3)
	})
}

// An upgrade depends on every later program reading and writing these.
func TestMessagesKeepTheirBytes(t *testing.T) {
	const call = "\x00\x00\x00\x00\x00\x00\x00\x05"
	for want, m := range map[string]message{
		"\x01\x01" + call: {kindQuestion, 5, nil},
		"\x01\x02" + call + "\x00\x00\x00\x02\x00\x00\x00\x00\x00\x00\x00\x07" + "\x00\x00\x00\x00\x00\x00\x00\x09\x04": {kindStanding, 5, owes(HandsOn).encode()},
	} {
		if got := m.encode(); string(got) != want {
			t.Errorf("got %x, want %x", got, want)
		}
	}
}

func FuzzReceive(f *testing.F) {
	for what := range kindRefusal + 2 {
		for _, size := range []int{0, sequenceBytes, standingBytes} {
			f.Add(message{what, 1, bytes.Repeat([]byte{byte(what)}, size)}.encode())
		}
	}
	members := part(f, 1, 6)
	f.Fuzz(func(t *testing.T, raw []byte) {
		e := New(Config{
			Self: members.Node(6), Members: members, Duty: func() Duty { return Finished }, Birth: func() uint64 { return birth },
			Review: func(context.Context, uint64, []byte) ([]byte, error) { return nil, nil },
			Send: func(_ topology.NodeID, _ transport.Class, answer []byte) {
				if _, err := decode(answer); err != nil {
					t.Error(err)
				}
			},
		})
		defer e.Close()
		if m, _ := decode(raw); e.Receive(members.Node(1), raw) == nil && m.kind == kindStanding && decodeStanding(m.body).duty.String() == "" {
			t.Error("a duty has no words")
		}
	})
}
