package exchange

import (
	"runtime"
	"slices"
	"testing"
	"testing/synctest"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"

	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/holdings"
	"github.com/rcanopus/rcanopus/consensus/internal/local/localtest"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/envelope"
)

// network has a group of seven superleaves, where f is 2, and node 8 as a second group. Each superleaf has the ID of its one node.
type network struct {
	localtest.Channel
	valid, invalid []byte
}

func newNetwork(t *testing.T) network {
	channel := localtest.NewChannel(t, []int{1, 1, 1, 1, 1, 1, 1}, []int{1})
	signed := must(envelope.New(channel.Client.Signer, common.HeaderType_MESSAGE, channel.Channel, nil))
	valid := wire.Marshal(signed)
	signed.Signature[len(signed.Signature)-1] ^= 1
	return network{channel, valid, wire.Marshal(signed)}
}

// receiver is the monitor of one of its superleaves.
type receiver struct {
	*localtest.Node
	network
	exchange *Exchange
}

func (n network) receiver(t *testing.T, id topology.NodeID) receiver {
	r := receiver{Node: n.Node(t, id, 0), network: n}
	r.exchange = New(r.View)
	r.exchange.BeginTerm()
	return r
}

// first returns the first block of superleaf 2, after a change, signed by a node.
func (r receiver) first(signer topology.NodeID, change func(*cycle.TxBlock), envelopes ...[]byte) *cycle.TxBlock {
	block := cycle.NewTxBlock(cycle.Ordinary, 0, envelopes)
	block.Lane, block.Sequence = cycle.Lane{Superleaf: 2, Birth: 1}, 1
	if change != nil {
		change(block)
	}
	block.Signature = &wire.Signature{Node: uint32(signer), Value: must(r.Nodes[signer-1].Signer.Sign(block.Statement(r.Domain)))}
	return block
}

// holds tells whether the superleaf has a block after a node has sent it.
func (r receiver) holds(from topology.NodeID, block *cycle.TxBlock) bool {
	r.exchange.Step()
	r.exchange.HandleBlock(r.Members.Node(from), block.SignedHeader(), block.Body)
	r.exchange.Step()
	return r.Store.Block(block.Header) != nil
}

func (r receiver) hasSentWord() bool {
	for _, frames := range r.Sent {
		for _, frame := range frames {
			var message wire.Message
			if must(wire.Open(frame, &message)); message.GetChecked() != nil {
				return true
			}
		}
	}
	return false
}

func TestSiblingsBlockIsHeldOnlyIfItIsSignedIntactAndValid(t *testing.T) {
	n := newNetwork(t)
	if r := n.receiver(t, 1); !r.holds(2, r.first(2, nil, n.valid)) {
		t.Fatal("a good block is not held")
	}
	for name, bad := range map[string]func(receiver) *cycle.TxBlock{
		"signed by another superleaf": func(r receiver) *cycle.TxBlock { return r.first(3, nil, n.valid) },
		"with a forged signature": func(r receiver) *cycle.TxBlock {
			block := r.first(3, nil, n.valid)
			block.Signature.Node = 2
			return block
		},
		"with another root": func(r receiver) *cycle.TxBlock {
			return r.first(2, func(b *cycle.TxBlock) { b.Root[0]++ }, n.valid)
		},
		"with a bad envelope before a good one": func(r receiver) *cycle.TxBlock { return r.first(2, nil, n.invalid, n.valid) },
		"with a config that is none": func(r receiver) *cycle.TxBlock {
			return r.first(2, func(b *cycle.TxBlock) { b.Kind = cycle.Config }, n.valid)
		},
		"checked under a later config": func(r receiver) *cycle.TxBlock {
			return r.first(2, func(b *cycle.TxBlock) { b.ConfigSequence++ }, n.valid)
		},
		"in the receiver's own lane": func(r receiver) *cycle.TxBlock {
			return r.first(1, func(b *cycle.TxBlock) { b.Lane = r.Store.Lane }, n.valid)
		},
		"whose place has counted": func(r receiver) *cycle.TxBlock {
			block := r.first(2, nil, n.valid)
			r.State.Cursors.Advance(block.Header)
			return block
		},
		"beyond its superleaf's cap": func(r receiver) *cycle.TxBlock {
			r.holds(2, r.first(2, nil, n.valid))
			r.Tuning.PendingBytes = 1
			return r.first(2, func(b *cycle.TxBlock) { b.Sequence = 2 }, n.valid)
		},
	} {
		if r := n.receiver(t, 1); r.holds(2, bad(r)) {
			t.Errorf("a block %s is held", name)
		}
	}
}

func TestEveryShareOfALargeBlockIsChecked(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(2))
	n := newNetwork(t)
	for _, at := range []int{0, 2*envelopesPerTask - 1} {
		envelopes := slices.Repeat([][]byte{n.valid}, 2*envelopesPerTask)
		envelopes[at] = n.invalid
		if checkEnvelopes(n.Rules.Config, cycle.NewTxBlock(cycle.Ordinary, 0, envelopes)) == nil {
			t.Errorf("bad envelope %d passes", at)
		}
	}
}

// Superleaves 3 and 4 check the first block of superleaf 2.
func TestUncheckedBlockIsHeldOnTheWordOfEachOfItsCheckers(t *testing.T) {
	n := newNetwork(t)
	r := n.receiver(t, 1)
	block := r.first(2, nil, slices.Repeat([][]byte{n.invalid}, leastShared)...)
	other := block.Header
	other.Root[0]++
	for _, word := range []struct {
		from topology.NodeID
		on   cycle.Header
		held bool
	}{{2, block.Header, false}, {5, block.Header, false}, {8, block.Header, false}, {3, block.Header, false}, {4, other, false}, {4, block.Header, true}} {
		r.exchange.HandleChecked(r.Members.Node(word.from), word.on.Wire())
		if r.holds(2, block) != word.held {
			t.Fatalf("after a word of node %d the block is held: %t", word.from, !word.held)
		}
	}
	if r.hasSentWord() {
		t.Error("it passed a word on")
	}
}

func TestBlockWhoseCheckersAreSilentIsCheckedHere(t *testing.T) {
	n := newNetwork(t)
	for valid, content := range map[bool][]byte{true: n.valid, false: n.invalid} {
		r := n.receiver(t, 1)
		block := r.first(2, nil, slices.Repeat([][]byte{content}, leastShared)...)
		r.holds(2, block)
		r.Pass(r.Tuning.LeaderTimeout)
		// The check runs in a goroutine of its own. A bubble ends only once that is done.
		synctest.Test(t, func(*testing.T) {
			r.Lock()
			defer r.Unlock()
			r.exchange.Representative.heedWords()
		})
		if held := r.Store.Block(block.Header) != nil; held != valid {
			t.Errorf("valid: %t, held: %t", valid, held)
		}
	}
}

func TestCheckerChecksForItselfAndSpeaksOnlyForAValidBlock(t *testing.T) {
	n := newNetwork(t)
	for valid, content := range map[bool][]byte{true: n.valid, false: n.invalid} {
		r := n.receiver(t, 3)
		block := r.first(2, nil, slices.Repeat([][]byte{content}, leastShared)...)
		if held := r.holds(2, block); held != valid || r.hasSentWord() != valid {
			t.Errorf("valid: %t, held: %t, spoken for: %t", valid, held, r.hasSentWord())
		}
	}
}

func TestForeignBlockIsHeldOnlyIfItIsListedAndIntact(t *testing.T) {
	r := newNetwork(t).receiver(t, 8)
	block := r.first(2, nil, []byte("right"))
	changed := *block
	changed.Body = wire.Join([][]byte{[]byte("wrong")})
	if r.holds(1, block) {
		t.Fatal("it is held before a record lists it")
	}
	r = r.receiver(t, 8)
	r.Certify(1, localtest.Input(1, block.Header))
	if r.holds(1, &changed) || !r.holds(1, block) {
		t.Error("it must be held with its own body, and with no other")
	}
}

func TestRecordIsKeptOnlyIfItIsCertifiedInThisEpochAndNear(t *testing.T) {
	n := newNetwork(t)
	for name, c := range map[string]struct {
		instance holdings.Instance
		number   uint64
		seals    int
		kept     bool
	}{
		"good":               {holdings.Instance{Group: 1}, 1, 5, true},
		"too few seals":      {holdings.Instance{Group: 1}, 1, 4, false},
		"another group's":    {holdings.Instance{Group: 2}, 1, 1, false},
		"of another epoch":   {holdings.Instance{Group: 1, Epoch: 1}, 1, 5, false},
		"too far from today": {holdings.Instance{Group: 1}, maxCyclesAhead + 1, 5, false},
	} {
		r := n.receiver(t, 8)
		certificate := r.Sealed(1, localtest.Next(r.Newest(1), localtest.Input(c.number)))
		certificate.Seals = certificate.Seals[:c.seals]
		r.exchange.HandleRecord(r.Members.Node(1), c.instance.At(1), wire.Marshal(certificate))
		if kept := r.Store.HasRecord(c.instance, 1); kept != c.kept {
			t.Errorf("%s: kept is %t", name, kept)
		}
	}
}

func TestOwnBlockIsSafeOnceFOthersHoldIt(t *testing.T) {
	n := newNetwork(t)
	r := n.receiver(t, 2)
	r.Readiness.Admits = true
	r.Apply(holdings.SubmitEntry(2, 1, cycle.NewTxBlock(cycle.Ordinary, 0, [][]byte{n.valid})))
	block := r.Store.InLine(r.Store.Lane, 1)
	for _, step := range []struct {
		holder topology.NodeID
		safe   uint64
	}{{1, 0}, {1, 0}, {8, 0}, {3, 1}} {
		holder := n.receiver(t, step.holder)
		holder.Apply(holdings.HoldEntry(block, 0))
		status := holder.exchange.groupStatus()
		status.Lanes = []*wire.Cursor{holder.exchange.holding(block.Lane)}
		r.HearStatus(r.Members.Node(step.holder), status)
		if r.exchange.Step(); r.exchange.Safe() != step.safe {
			t.Fatalf("once node %d holds the block, the lane is safe up to %d", step.holder, r.exchange.Safe())
		}
	}
}

func TestFollowerTakesItsMonitorsWordOnlyAboutItsOwnLane(t *testing.T) {
	follower := localtest.NewChannel(t, []int{3, 1, 1, 1}).Node(t, 2, 0)
	follower.Role.Leader, follower.Role.Monitor = 1, false
	for lane, want := range map[cycle.Lane]uint64{follower.Store.Lane: 7, {Superleaf: 1, Birth: 9}: 0} {
		follower.HearStatus(follower.Members.Node(1), &wire.Status{Monitor: true, Safe: lane.At(7)})
		if got := New(follower.View).Safe(); got != want {
			t.Errorf("by a word about lane %v, its own is safe up to %d", lane, got)
		}
	}
}
