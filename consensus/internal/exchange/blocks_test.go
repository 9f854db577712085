package exchange

import (
	"context"
	"slices"
	"testing"

	"github.com/hyperledger/fabric-lib-go/common/flogging"
	"github.com/hyperledger/fabric-protos-go-apiv2/common"

	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/holdings"
	"github.com/rcanopus/rcanopus/consensus/internal/local"
	"github.com/rcanopus/rcanopus/consensus/internal/seat/seatpb"
	"github.com/rcanopus/rcanopus/consensus/internal/superleaf"
	"github.com/rcanopus/rcanopus/consensus/internal/transport"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/envelope"
	"github.com/rcanopus/rcanopus/internal/netgen"
	"github.com/rcanopus/rcanopus/msp"
)

// monitor is node 1 of a group of four, with a log that commits at once and no network.
type monitor struct {
	*Exchange
	network *netgen.Network
}

type shell struct {
	store **holdings.Store
	sent  *[][]byte
}

func (shell) Lock()                                             {}
func (shell) Unlock()                                           {}
func (shell) Await(context.Context, func() (bool, error)) error { return context.Canceled }
func (shell) Propose([]byte) bool                               { return false }
func (s shell) Append(entry []byte) bool                        { return (*s.store).Apply(entry) == nil }

func (s shell) Transmit(_ topology.NodeID, _ transport.Class, parts ...[]byte) bool {
	*s.sent = append(*s.sent, slices.Concat(parts...))
	return true
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func newMonitor() monitor {
	network := must(netgen.Generate(netgen.Spec{Shape: [][]int{{1, 1, 1, 1}}}))
	rules := must(cycle.NewRules(must(channelconfig.FromBlock(network.Genesis))))
	identity := local.Identity{Signer: network.Nodes[0].Signer, Verify: msp.Verify}
	view := local.NewView(nil, rules, cycle.Initial(rules.Topology, 1, nil, 0), rules.Topology.Node(1), identity, flogging.MustGetLogger("test"))
	view.Shell, view.Role = shell{&view.Store, new([][]byte)}, superleaf.Role{Leader: 1, Monitor: true}
	m := monitor{New(view), network}
	m.BeginTerm()
	return m
}

// block returns one of a superleaf's lane, signed by a node, with an envelope that is valid or not.
func (m monitor) block(lane cycle.Lane, sequence uint64, signer topology.NodeID, valid bool) *cycle.TxBlock {
	signed := must(envelope.New(m.network.Client.Signer, common.HeaderType_MESSAGE, m.Channel, []byte("data")))
	if !valid {
		signed.Signature[len(signed.Signature)-1] ^= 1
	}
	block := cycle.NewTxBlock(cycle.Ordinary, 0, [][]byte{wire.Marshal(signed)})
	block.Lane, block.Sequence = lane, sequence
	block.Signature = &wire.Signature{Node: uint32(signer), Value: must(m.network.Nodes[signer-1].Signer.Sign(block.Statement(m.Channel)))}
	return block
}

func (m monitor) receive(block *cycle.TxBlock) {
	m.Observe()
	m.Step()
	m.HandleBlock(m.Members.Node(2), block.SignedHeader(), block.Body)
}

// certify gives the monitor its group's input for cycle 1.
func (m monitor) certify(header cycle.Header) {
	value := &cycle.Value{Input: &cycle.Input{Cycle: 1, Headers: []cycle.Header{header}}, LastInput: 1}
	m.Representative.Keep(must(holdings.DecodeRecord(m.Instance(1), wire.Marshal(&seatpb.Certificate{Sequence: 1, Value: value.Encode()}))))
}

func TestNodeSignsOnlyWhatItsOwnLogMade(t *testing.T) {
	m := newMonitor()
	m.Append(holdings.SubmitEntry(1, 1, m.block(m.Store.Lane, 0, 1, true)))
	forged := m.block(m.Store.Lane, 2, 2, true)
	forged.Signature = nil
	m.certify(forged.Header)
	m.receive(forged)
	for header, want := range map[cycle.Header]bool{m.Store.InLine(m.Store.Lane, 1).Header: true, forged.Header: false} {
		sent := m.Shell.(shell).sent
		*sent = nil
		m.HandleFetch(m.Members.Node(2), &wire.Fetch{Headers: []*wire.Header{header.Wire()}})
		var message wire.Message
		body := must(wire.Open((*sent)[0], &message))
		if signed := m.SignedByOrigin(must(cycle.DecodeTxBlock(message.GetTransactionBlock(), body))); signed != want {
			t.Errorf("block %d is signed: %t; want %t", header.Sequence, signed, want)
		}
	}
}

func TestNodeSignsNothingThatAFormerNodeMayHavePlanted(t *testing.T) {
	for name, test := range map[string]struct {
		configSequence uint64
		valid, signed  bool
	}{
		"valid":              {0, true, true},
		"invalid":            {0, false, false},
		"for a later config": {1, true, false},
	} {
		m := newMonitor()
		envelopes := slices.Repeat(m.block(m.Store.Lane, 0, 1, test.valid).Envelopes, leastShared)
		m.Append(holdings.SubmitEntry(1, 1, cycle.NewTxBlock(cycle.Ordinary, test.configSequence, envelopes)))
		if test.configSequence == 0 { // it was there before this term
			m.BeginTerm()
		}
		m.Representative.pushOwnBlocks()
		for range 2 {
			m.HandleFetch(m.Members.Node(2), &wire.Fetch{LanesAfter: []*wire.Cursor{m.Store.Lane.At(0)}})
		}
		sent := *m.Shell.(shell).sent
		if len(sent) != 2 {
			t.Fatalf("%s: %d messages were sent; want the two answers", name, len(sent))
		}
		for _, frame := range sent {
			var message wire.Message
			body := must(wire.Open(frame, &message))
			if signed := m.SignedByOrigin(must(cycle.DecodeTxBlock(message.GetTransactionBlock(), body))); signed != test.signed {
				t.Errorf("%s: the block is signed: %t; want %t", name, signed, test.signed)
			}
		}
	}
}

func TestCertifiedBlockIsCheckedBeforeItIsOfferedAgain(t *testing.T) {
	for name, test := range map[string]struct {
		lane       topology.SuperleafID
		valid, fit bool
	}{
		"genuine":                     {2, true, true},
		"in another superleaf's name": {3, true, false},
		"with a bad envelope":         {2, false, false},
	} {
		t.Run(name, func(t *testing.T) {
			m := newMonitor()
			block := m.block(cycle.Lane{Superleaf: test.lane, Birth: 1}, 1, 2, test.valid)
			m.certify(block.Header)
			if m.receive(block); !m.Store.Keeps(block.Header, 1) {
				t.Fatal("the block is not held for the cycle that lists it")
			}
			m.Representative.Want([]cycle.Header{block.Header}, 2)
			m.receive(block)
			if kept, inLine := m.Store.Keeps(block.Header, 2), m.Store.InLine(block.Lane, 1) != nil; kept != test.fit || inLine != test.fit {
				t.Errorf("held for the next cycle: %t, in line: %t; want %t", kept, inLine, test.fit)
			}
		})
	}
}

func TestSuperleafThatSignedABadBlockIsIgnoredForAWhile(t *testing.T) {
	m, lane := newMonitor(), cycle.Lane{Superleaf: 2, Birth: 1}
	m.receive(m.block(lane, 1, 2, false))
	good := m.block(lane, 1, 2, true)
	if m.receive(good); m.Store.Block(good.Header) != nil {
		t.Fatal("its next block was checked at once")
	}
	m.Now += m.Tuning.LeaderTimeout
	if m.receive(good); m.Store.Block(good.Header) == nil {
		t.Fatal("it is ignored for good")
	}
}

func TestLaneWithoutItsFirstBlockTakesNoPlace(t *testing.T) {
	m, lane := newMonitor(), cycle.Lane{Superleaf: 2, Birth: 1}
	if m.receive(m.block(lane, 2, 2, true)); len(m.Store.Lanes()) > 0 {
		t.Fatal("a block went in line behind a gap")
	}
	for _, sequence := range []uint64{1, 3, 2} {
		m.receive(m.block(lane, sequence, 2, true))
	}
	if reach := m.Store.Reach(lane, nil); reach != 3 {
		t.Errorf("the lane is held up to %d; want 3", reach)
	}
}

func TestEveryGroupGetsEachOriginByOneWayIntoEachSubtree(t *testing.T) {
	var groups []*topology.Group
	for i, path := range []string{"", "", "eu", "eu/west", "eu/west", "eu/east", "eu/east/a", "us", "us"} {
		groups = append(groups, &topology.Group{ID: topology.GroupID(i + 1), Path: path})
	}
	inside := func(group *topology.Group, subtree []string) bool {
		return len(steps(group)) >= len(subtree) && slices.Equal(steps(group)[:len(subtree)], subtree)
	}
	for _, origin := range groups {
		for _, subtree := range [][]string{{"eu"}, {"eu", "west"}, {"eu", "east"}, {"us"}} {
			entries, want := 0, 1
			for _, receiver := range groups {
				if receiver != origin && inside(receiver, subtree) && !inside(relayOf(origin, receiver, groups), subtree) {
					entries++
				}
			}
			if inside(origin, subtree) {
				want = 0
			}
			if entries != want {
				t.Errorf("the blocks of group %d enter %v %d times; want %d", origin.ID, subtree, entries, want)
			}
		}
		for _, receiver := range groups {
			for at, hops := receiver, 0; at != origin; at, hops = relayOf(origin, at, groups), hops+1 {
				if hops == len(groups) {
					t.Fatalf("the way from group %d to group %d is a loop", origin.ID, receiver.ID)
				}
			}
		}
	}
}
