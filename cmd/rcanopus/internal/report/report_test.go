package report

import (
	"strings"
	"testing"
	"time"

	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/netgen"
)

func TestChannelSaysWhatItTolerates(t *testing.T) {
	four := []int{1, 1, 1, 1}
	for _, test := range []struct {
		shape  [][]int
		wanted []string
	}{
		{[][]int{{3}}, []string{"bg1 1 0 0 1 No group may be lost", "group bg1 has 1 of the 4 superleaves"}},
		{[][]int{{3, 3, 3, 3}, {5, 1, 2, 5}}, []string{"bg1 4 1 1 3 bg2 4 1 1 1 No group may be lost"}},
		{[][]int{four, four, four}, []string{"bg3 4 1 1 1 Any 1 of the 3 groups may be lost, while 8 of the 12 superleaves run."}},
		{[][]int{four, four, {1, 1, 1, 1, 1, 1, 1}}, []string{"bg3 7 2 2 2 The largest group may not be lost", "takes 10 of the 15"}},
	} {
		network, err := netgen.Generate(netgen.Spec{Shape: test.shape})
		if err != nil {
			t.Fatal(err)
		}
		config, err := channelconfig.FromBlock(network.Genesis)
		if err != nil {
			t.Fatal(err)
		}
		for now, expiring := range map[time.Time]bool{time.Now(): false, time.Now().AddDate(10, 0, -29): true} {
			var out strings.Builder
			err := Channel(&out, config, now)
			text := strings.Join(strings.Fields(out.String()), " ")
			for _, part := range test.wanted {
				if err != nil || !strings.Contains(text, part) || strings.Contains(text, "node bg1-sl1-n1 is valid only until") != expiring {
					t.Errorf("want %q, and a warning of expiry: %v; got %v and\n%s", part, expiring, err, &out)
				}
			}
		}
	}
}

func TestWarnsOfAnOrganisationAboveF(t *testing.T) {
	for owners, wanted := range map[string]string{
		"ABCD":    "",
		"ABAC":    "A holds 2 of the 4 superleaves of group eu, which tolerates 1, so it can sign a block alone; give it at most 1",
		"AABBCCD": "",
		"AABBBCD": "B holds 3 of the 7 superleaves of group eu, which tolerates 2, so it can sign a block alone; give it at most 2",
	} {
		group := &topology.Group{Name: "eu"}
		for _, owner := range owners {
			group.Superleaves = append(group.Superleaves, &topology.Superleaf{MSPID: string(owner)})
		}
		if got := strings.Join(trustWarnings(group), "\n"); got != wanted {
			t.Errorf("%s: got %q, want %q", owners, got, wanted)
		}
	}
}

func TestTextFromAConfigStaysText(t *testing.T) {
	if got, wanted := list([]string{"a:1", "b\x1b[2J\n"}), `a:1, "b\x1b[2J\n"`; got != wanted {
		t.Errorf("got %s, want %s", got, wanted)
	}
}
