package local_test

import (
	"slices"
	"testing"

	"github.com/rcanopus/rcanopus/consensus/internal/local/localtest"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/fabrictest"
)

func TestVouchingTakesMoreThanFSuperleavesOfOneGroup(t *testing.T) {
	// Nodes 1 and 2 are siblings, 6 to 9 are the second group, and 10 is a group by itself.
	channel := localtest.NewChannel(t, []int{2, 1, 1, 1}, []int{1, 1, 1, 1}, []int{1})
	keys, statement := channel.Node(t, 1, 0).Keys, []byte("statement")
	by := func(ids ...uint32) (signatures []*wire.Signature) {
		for _, id := range ids {
			value, err := channel.Nodes[id-1].Signer.Sign(statement)
			fabrictest.Must(t, err)
			signatures = append(signatures, &wire.Signature{Node: id, Value: value})
		}
		return signatures
	}
	for name, c := range map[string]struct {
		signatures []*wire.Signature
		want       []uint32
	}{
		"two superleaves":       {by(1, 3), []uint32{1, 3}},
		"two among others":      {by(1, 6, 7), []uint32{6, 7}},
		"a group where f is 0":  {by(10), []uint32{10}},
		"one superleaf":         {by(3), nil},
		"one node twice":        {by(3, 3), nil},
		"two siblings":          {by(1, 2), nil},
		"one of each group":     {by(3, 6), nil},
		"another's signature":   {append(by(3), &wire.Signature{Node: 4, Value: by(3)[0].Value}), nil},
		"a stranger and a hole": {append(by(3), &wire.Signature{Node: 99, Value: by(3)[0].Value}, nil), nil},
	} {
		var got []uint32
		for _, signature := range keys.Vouching(c.signatures, func(*topology.Node) []byte { return statement }) {
			got = append(got, signature.Node)
		}
		if !slices.Equal(got, c.want) {
			t.Errorf("%s: nodes %v vouch; want %v", name, got, c.want)
		}
	}
	if keys.Verify(99, statement, by(1)[0].Value) == nil {
		t.Error("a stranger's signature verifies")
	}
}
