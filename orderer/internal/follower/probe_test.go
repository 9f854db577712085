package follower_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/internal/chaintest"
	"github.com/rcanopus/rcanopus/internal/fabrictest"
	"github.com/rcanopus/rcanopus/orderer/internal/follower"
	"github.com/rcanopus/rcanopus/orderer/internal/follower/sourcetest"
)

// rollCall is that of the first node, whose ledger has the network's blocks.
func rollCall(t *testing.T, n *sourcetest.Network, timeout time.Duration) (*follower.RollCall, []chain.Member, chain.Ledger) {
	stored, err := newNode(t, n).Create(n.Genesis)
	fabrictest.Must(t, err)
	fabrictest.Must(t, stored.Append(n.Blocks[1:]...))
	dialer := sourcetest.Dialer(n.Nodes[0])
	dialer.Timeout = timeout
	members, err := dialer.Members(n.Current)
	fabrictest.Must(t, err)
	roll := dialer.RollCall(t.Context(), stored, n.Current, n.Current)
	t.Cleanup(roll.Close)
	return roll, members, stored
}

func TestRollCallSaysWhyAMemberIsNotReady(t *testing.T) {
	n := sourcetest.Start(t, "1x1x2")
	grow(n.Chain, 2)
	other := chaintest.New(t, "1x1x1")
	grow(other, 2)
	for fault, behaviour := range map[string]script{
		"has not joined":    {},
		"has 2 of 3 blocks": {Blocks: n.Blocks[:2]},
		"another key":       {Blocks: n.Blocks, Key: n.Peer},
		"unknown authority": {Blocks: n.Blocks, TLS: &n.Peer.TLS},
		"another network":   {Blocks: other.Blocks},
	} {
		n.Sources[1].Play(behaviour)
		fabrictest.Await(t, func() error { // On a slow machine, the cause may at first be the timeout.
			roll, members, _ := rollCall(t, n, 300*time.Millisecond)
			if !roll.Ready(members[0]) || roll.Ready(members[1]) {
				t.Fatalf("only the node itself should be ready, where the other %s", fault)
			}
			if !strings.Contains(roll.Faults(), fault) || !strings.Contains(roll.Faults(), members[1].Name) {
				return fmt.Errorf("the faults %q lack %q", roll.Faults(), fault)
			}
			return nil
		})
	}
	if seeks := n.Sources[0].Seeks(); seeks != 0 {
		t.Fatalf("the node asked itself %d times", seeks)
	}
}

func TestRollCallAsksAllAtOnceAndAllowsForLoad(t *testing.T) {
	n := sourcetest.Start(t, "1x4x1")
	grow(n.Chain, 2)
	n.Play(script{Blocks: n.Blocks[:1]})
	roll, members, stored := rollCall(t, n, time.Hour)
	if !roll.Ready(members[0]) {
		t.Fatal("the node itself is not ready")
	}
	fabrictest.Await(t, func() error {
		for i, source := range n.Sources[1:] {
			if source.Seeks() == 0 {
				return fmt.Errorf("member %d was not probed", i+1)
			}
		}
		return nil
	})
	// The others reach the height that the roll call began at, but never the node's.
	n.Play(script{Blocks: n.Blocks})
	fabrictest.Must(t, stored.Append(n.Add(n.Transactions(1)...)))
	for _, member := range members {
		if !roll.Ready(member) {
			t.Fatal(roll.Faults())
		}
	}
}
