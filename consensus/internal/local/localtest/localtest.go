// Package localtest gives a test one node's view, with a log that commits at once, a clock that the test moves, and no network.
package localtest

import (
	"bytes"
	"context"
	"crypto"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hyperledger/fabric-lib-go/common/flogging"
	"go.uber.org/zap"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/holdings"
	"github.com/rcanopus/rcanopus/consensus/internal/local"
	"github.com/rcanopus/rcanopus/consensus/internal/seat/seatpb"
	"github.com/rcanopus/rcanopus/consensus/internal/superleaf"
	"github.com/rcanopus/rcanopus/consensus/internal/transport"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/fabrictest"
	"github.com/rcanopus/rcanopus/internal/netgen"
	"github.com/rcanopus/rcanopus/msp"
)

// ErrWaits is what Await returns where a node would wait.
var ErrWaits = errors.New("it waits")

// seal passes for any node's signature, because only package seat knows what a seal signs.
var seal = []byte("seal")

// Channel is a channel with the default tuning.
type Channel struct {
	*netgen.Network
	Rules cycle.Rules
}

// NewChannel takes the number of nodes in each superleaf of each group.
func NewChannel(t testing.TB, shape ...[]int) Channel {
	network, err := netgen.Generate(netgen.Spec{Shape: shape})
	fabrictest.Must(t, err)
	config, err := channelconfig.FromBlock(network.Genesis)
	fabrictest.Must(t, err)
	rules, err := cycle.NewRules(config)
	fabrictest.Must(t, err)
	return Channel{network, rules}
}

// Node is the monitor of its superleaf.
type Node struct {
	*local.View
	t testing.TB
	// Sent has the frames that it has sent, by receiver.
	Sent map[topology.NodeID][][]byte
}

// Node returns a node that has committed a number of empty cycles.
func (c Channel) Node(t testing.TB, id topology.NodeID, committed uint64) *Node {
	members, genesis := c.Rules.Topology, chain.HeaderHash(c.Genesis.Header)
	state := cycle.Initial(members, 1, genesis, 0)
	state.Cycle = committed
	identity := local.Identity{Signer: c.Nodes[id-1].Signer, Genesis: genesis, Verify: func(key crypto.PublicKey, message, signature []byte) error {
		if bytes.Equal(signature, seal) {
			return nil
		}
		return msp.Verify(key, message, signature)
	}}
	n := &Node{t: t, Sent: map[topology.NodeID][][]byte{}}
	n.View = local.NewView(shell{new(sync.Mutex), n}, c.Rules, state, members.Node(id), identity, flogging.NewFabricLogger(zap.NewNop()))
	n.Role = superleaf.Role{Leader: id, Monitor: true}
	n.Observe()
	return n
}

// Pass moves the clock.
func (n *Node) Pass(duration time.Duration) { n.Now += duration }

// Apply puts an entry in the superleaf's log.
func (n *Node) Apply(entry []byte) {
	fabrictest.Must(n.t, n.Store.Apply(entry))
	n.Observe()
}

// Sealed returns the certificate of an instance's next record, with the seals of all its members.
func (n *Node) Sealed(group topology.GroupID, value *cycle.Value) *seatpb.Certificate {
	agreement, _ := n.Agreement(group)
	certificate := &seatpb.Certificate{Sequence: 1, Value: value.Encode()}
	if last := n.Store.Newest(n.Instance(group)); last != nil {
		certificate.Sequence, certificate.Previous = last.Sequence+1, agreement.Digest(last.Certificate)
	}
	for _, member := range agreement.Members {
		certificate.Seals = append(certificate.Seals, &seatpb.Seal{Node: uint32(n.Members.Superleaf(member).Nodes[0].ID), Signature: seal})
	}
	return certificate
}

// Certify gives the superleaf an instance's next record. Next fills in its counters.
func (n *Node) Certify(group topology.GroupID, value cycle.Value) {
	certificate := n.Sealed(group, Next(n.Newest(group), value))
	n.Apply(holdings.RecordEntry(&holdings.Record{Instance: n.Instance(group), Sequence: certificate.Sequence, Raw: wire.Marshal(certificate)}))
}

// Exclude makes a group inactive from a cycle on.
func (n *Node) Exclude(group topology.GroupID, from uint64) {
	n.State.Standings[group-1].ExcludedFrom = from
}

// Next returns the value with the counters that it must have after previous.
func Next(previous *cycle.Value, value cycle.Value) *cycle.Value {
	value.LastInput, value.LastReport, value.LastSettled = previous.LastInput, previous.LastReport, previous.LastSettled
	value.Rejoin = max(value.Rejoin, previous.Rejoin)
	if value.Input != nil {
		value.LastInput = value.Input.Cycle
	}
	for _, report := range value.Reports {
		value.LastReport = report.Cycle
	}
	for _, settlement := range value.Settlements {
		value.LastSettled = settlement.Cycle
	}
	return &value
}

// Input returns a record that offers blocks for a cycle.
func Input(number uint64, headers ...cycle.Header) cycle.Value {
	return cycle.Value{Input: &cycle.Input{Cycle: number, Headers: headers}}
}

// Report returns a record that reports on a cycle.
func Report(number uint64, held ...topology.GroupID) cycle.Value {
	return cycle.Value{Reports: []cycle.Report{{Cycle: number, Held: held}}}
}

// Settlement returns a decision that settles a cycle and has no evidence.
func Settlement(number uint64, counted ...topology.GroupID) cycle.Value {
	return cycle.Value{Settlements: []cycle.Settlement{{Cycle: number, Counted: counted}}}
}

// Block returns an unsigned transaction block of a superleaf's lane.
func Block(of topology.SuperleafID, sequence uint64) *cycle.TxBlock {
	block := cycle.NewTxBlock(cycle.Ordinary, 0, [][]byte{fmt.Appendf(nil, "%d/%d", of, sequence)})
	block.Lane, block.Sequence = cycle.Lane{Superleaf: of, Birth: 1}, sequence
	return block
}

// The verdicts of a voter. Any other is a part of the reason for a refusal.
const (
	Agrees = ""
	Waits  = "it waits"
)

// WantVerdict checks what a call of Check or Hold returned.
func WantVerdict(t testing.TB, call string, got error, want string) {
	t.Helper()
	switch {
	case got == nil && want != Agrees:
		t.Errorf("%s agrees; want %q", call, want)
	case got != nil && (want == Agrees || !strings.Contains(got.Error(), want)):
		t.Errorf("%s says %q; want %q", call, got, want)
	}
}

type shell struct {
	*sync.Mutex
	node *Node
}

func (shell) Propose([]byte) bool { return false }

func (s shell) Append(entry []byte) bool { return s.node.Store.Apply(entry) == nil }

func (s shell) Transmit(to topology.NodeID, _ transport.Class, parts ...[]byte) bool {
	s.node.Sent[to] = append(s.node.Sent[to], slices.Concat(parts...))
	return true
}

func (shell) Await(_ context.Context, ready func() (bool, error)) error {
	if done, err := ready(); done || err != nil {
		return err
	}
	return ErrWaits
}
