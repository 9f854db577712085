package status

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"
)

var now = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

// view draws a channel: groups are parted by "|" and superleaves by " ". A node is
// u (up), o (up by an old heartbeat), d (down), ? (unknown), or the witness: W, S if it is stuck, or I if it is impaired.
func view(picture string) Channel {
	channel, superleaves, id := Channel{Name: "c"}, 0, uint32(0)
	quorum := func(n int) int { return (n + (n-1)/3 + 2) / 2 }
	for g, drawn := range strings.Split(picture, "|") {
		group := Group{Name: fmt.Sprint("g", g)}
		for marks := range strings.FieldsSeq(drawn) {
			var superleaf Superleaf
			for _, mark := range marks {
				id++
				node := Node{ID: id, Name: fmt.Sprint("n", id), State: Up, Heard: &Heartbeat{Height: 10, Current: mark != 'o'}}
				switch mark {
				case 'd':
					node.State, node.Heard = Down, nil
				case '?':
					node.State, node.Heard = Unknown, nil
				case 'W', 'S', 'I':
					channel.Witnesses = []Witness{{Name: node.Name, Node: id, Height: 10, Trouble: map[rune]string{'S': "it waits"}[mark]}}
					channel.Witnesses[0].Impairment = map[rune]string{'I': "it cannot vote"}[mark]
				}
				superleaf.Nodes = append(superleaf.Nodes, node)
			}
			group.Superleaves, superleaves = append(group.Superleaves, superleaf), superleaves+1
		}
		group.Margin.Needed = quorum(len(group.Superleaves))
		channel.Groups = append(channel.Groups, group)
	}
	if channel.Margin.Needed = len(channel.Groups)/2 + 1; len(channel.Groups) > 2 {
		channel.Convergence = &Margin{Needed: quorum(superleaves)}
	}
	return channel
}

func merge(pictures ...string) Channel {
	var views []Channel
	for _, picture := range pictures {
		views = append(views, view(picture))
	}
	return Merge(now, views, nil).Channels[0]
}

func TestMargins(t *testing.T) {
	for _, test := range []struct {
		picture string
		health  Health
		// These are spare in the channel, its first group and its first superleaf.
		groups, superleaves, nodes int
		unsure                     bool
	}{
		{"W", Healthy, 0, 0, 0, false},
		{"Wuu uuu uuu uuu", Healthy, 0, 1, 1, false},
		{"Wud uud uuu uuu", Degraded, 0, 1, 0, false},
		{"Wuu udd uuu uuu", Degraded, 0, 0, 1, false},
		{"I u u u", Degraded, 0, 0, -1, false},
		{"S u d d", Stalled, -1, -1, 0, false},
		{"W u u u|u u u u", Healthy, 0, 1, 0, false},
		{"W u u u|u u u u|u u u u", Healthy, 1, 1, 0, false},
		{"W u u u|? ? ? ?|u u u u", Healthy, 1, 1, 0, true},
		// Without one more group, 7 superleaves could not settle a cycle.
		{"W u u u|u u u d|u u u u", Degraded, 0, 1, 0, false},
		{"W u u u|u u u u|d d d d", Degraded, 0, 1, 0, false},
		{"S u u u|d d d d|d d d d", Stalled, -1, 1, 0, false},
		{"W u u u|u u u u|u u u u|u u u u|u u u u", Healthy, 1, 1, 0, false},
	} {
		c := merge(test.picture)
		got := fmt.Sprint(c.Health, c.Margin.Spare, c.Groups[0].Margin.Spare, c.Groups[0].Superleaves[0].Margin.Spare, c.Margin.Unsure)
		if want := fmt.Sprint(test.health, test.groups, test.superleaves, test.nodes, test.unsure); got != want {
			t.Errorf("%s: got %s, want %s", test.picture, got, want)
		}
	}
}

func TestBestEvidenceWins(t *testing.T) {
	c := merge("W d o d ? ? u", "d S d u o ? ?")
	var states []State
	for _, node := range c.Nodes() {
		states = append(states, node.State)
	}
	if want := []State{Up, Stuck, Down, Up, Up, Unknown, Up}; !slices.Equal(states, want) {
		t.Errorf("got %v, want %v", states, want)
	}
	if want := []string{"n2: it waits", "n3: down or out of reach"}; c.Health != Degraded || !slices.Equal(c.Problems, want) {
		t.Errorf("got %s with %q, want degraded with %q", c.Health, c.Problems, want)
	}
}

func TestLagNeedsACurrentHeartbeat(t *testing.T) {
	seen := view("W u o ?")
	seen.Nodes()[1].Heard.Height = 14
	nodes := Merge(now, []Channel{seen}, nil).Channels[0].Nodes()
	if *nodes[0].Lag != 4 || *nodes[1].Lag != 0 || nodes[2].Lag != nil || nodes[3].Lag != nil {
		t.Errorf("got lags %d, %d, %v and %v", *nodes[0].Lag, *nodes[1].Lag, nodes[2].Lag, nodes[3].Lag)
	}
}

func TestVerdicts(t *testing.T) {
	follower := Channel{Name: "c", Witnesses: []Witness{{Name: "f", Follower: true}}}
	excluded, expiring := view("W|?|u"), view("W")
	excluded.Groups[1].Excluded = true
	expiring.Witnesses[0].Expiries = []Expiry{{Role: "tls", End: now.Add(time.Hour), Soon: true}}
	other := view("W u u d")
	other.Name = "d"
	for name, test := range map[string]struct {
		views      []Channel
		unanswered []string
		want       Health
	}{
		"a follower alone":            {[]Channel{follower}, nil, Healthy},
		"a follower hides no stall":   {[]Channel{follower, view("S")}, nil, Stalled},
		"an excluded group":           {[]Channel{excluded}, nil, Degraded},
		"a certificate":               {[]Channel{expiring}, nil, Degraded},
		"an orderer gave no answer":   {[]Channel{view("W")}, []string{"x"}, Degraded},
		"the worst channel has a say": {[]Channel{view("S"), other}, nil, Stalled},
	} {
		if got := Merge(now, test.views, test.unanswered).Health; got != test.want {
			t.Errorf("%s: got %s, want %s", name, got, test.want)
		}
	}
}

// Scripts read these names. Add to them, or raise Version.
func TestVersion1(t *testing.T) {
	const margin = `"margin":{"total":1,"needed":1,"working":1,"spare":0}`
	const want = `{"version":1,"time":"2030-01-01T00:00:00Z","health":"healthy","channels":[{"name":"c","health":"healthy","epoch":0,"cycle":0,"height":10,` +
		margin + `,"groups":[{"name":"g0","excluded":false,"byzantine":0,` + margin + `,"superleaves":[{"name":"","msp_id":"",` + margin +
		`,"nodes":[{"id":1,"name":"n1","address":"","state":"up","heard":{"height":10,"cycle":0,"monitor":false,"seconds_ago":0,"current":true},"lag":0}]}]}],` +
		`"witnesses":[{"name":"n1","node":1,"release":"","height":10,"expiries":null,"transactions":0,"timed_cycles":0,"cycle_seconds":0}]}]}`
	if got, err := json.Marshal(Merge(now, []Channel{view("W")}, nil)); err != nil || string(got) != want {
		t.Errorf("got %s (%v)", got, err)
	}
}

func TestDifferentGenesisBlocksAreAProblem(t *testing.T) {
	problems := func(hashes ...string) string {
		views := []Channel{view("W u u u"), view("u W u u"), view("u u W u")}
		for i, hash := range hashes {
			views[i].Witnesses[0].Genesis = hash
		}
		return strings.Join(Merge(now, views, nil).Channels[0].Problems, "|")
	}
	if got := problems("aa", "bb", "aa"); !strings.Contains(got, "n1, n3: genesis block aa") || !strings.Contains(got, "n2: genesis block bb") {
		t.Errorf("the problems are %q", got)
	}
	if got := problems("aa", "", "aa"); got != "" {
		t.Errorf("a node that names no genesis block gives the problems %q", got)
	}
}
