package cycle

import (
	"bytes"
	"slices"
	"testing"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/fabrictest"
	"github.com/rcanopus/rcanopus/internal/netgen"
)

func TestChangeOfMembersCountsOnlyWithApprovals(t *testing.T) {
	const domain = "demo/genesis"
	// Nodes 1 and 2 share a superleaf, and nodes 6 to 9 are another group.
	network := must(netgen.Generate(netgen.Spec{Shape: [][]int{{2, 1, 1, 1}, {1, 1, 1, 1}}, Protocol: topology.Protocol2}))
	c := channel{network, must(NewRules(must(channelconfig.FromBlock(network.Genesis))))}
	fewer := must(must(topology.New(c.Topology.Groups[:1], c.Topology.Tuning)).WithProtocol(topology.Protocol2))
	shrink, org := c.update(t, func(root *common.ConfigGroup) { fabrictest.Must(t, fewer.Write(root, topology.WriteOptions{})) }), c.OrdererOrgs[0]
	swap, add := c.update(t, fabrictest.SetTLSCAs(t, org, org.CA)), c.update(t, fabrictest.SetTLSCAs(t, org, org.TLSCA, org.CA))
	by := func(statement []byte, nodes ...topology.NodeID) (approvals []Approval) {
		for _, id := range nodes {
			approvals = append(approvals, Approval{id, must(c.Nodes[id-1].Signer.Sign(statement))})
		}
		return approvals
	}
	right := ApprovalStatement(domain, 0, shrink)
	for name, test := range map[string]struct {
		envelope  []byte
		approvals []Approval
		counts    bool
	}{
		"two superleaves":        {shrink, by(right, 1, 3), true},
		"two of another group":   {shrink, by(right, 1, 6, 7), true},
		"none":                   {shrink, nil, false},
		"one":                    {shrink, by(right, 3), false},
		"one superleaf twice":    {shrink, by(right, 1, 2), false},
		"one of each group":      {shrink, by(right, 1, 6), false},
		"a forged one":           {shrink, append(by(right, 1), Approval{3, by(right, 1)[0].Signature}), false},
		"a stranger":             {shrink, append(by(right, 1), Approval{99, nil}), false},
		"for another update":     {shrink, by(ApprovalStatement(domain, 0, swap), 1, 3), false},
		"for another config":     {shrink, by(ApprovalStatement(domain, 1, shrink), 1, 3), false},
		"for another chain":      {shrink, by(ApprovalStatement("demo", 0, shrink), 1, 3), false},
		"a TLS CA goes":          {swap, nil, false},
		"a TLS CA goes approved": {swap, by(ApprovalStatement(domain, 0, swap), 1, 3), true},
		"a TLS CA comes":         {add, nil, true},
	} {
		t.Run(name, func(t *testing.T) {
			carried := test.envelope
			if test.approvals != nil {
				carried = WithApprovals(carried, test.approvals)
			}
			job := (&replica{c.genesis(), c.rules, nil}).job(placed(Config, 1, 1, carried))
			job.Domain, job.Outcome.Counted = domain, upTo(2)
			if result := must(Execute(job)); test.counts {
				wantBlocks(t, result, [][]byte{test.envelope})
			} else {
				wantBlocks(t, result)
				equal(t, "dropped", result.Invalid, 1)
			}
		})
	}
}

// A program that knows only protocol 1 drops such an envelope, so all must.
func TestProtocol1KnowsNoApprovals(t *testing.T) {
	update := testChannel().update(t, limitEnvelopes(1<<19))
	wantBlocks(t, newReplica().commit(t, placed(Config, 1, 1, WithApprovals(update, nil))))
}

// signedX is an envelope of the payload "x" and the signature "y".
const signedX = "\x0a\x01x\x12\x01y"

func TestApprovalsKeepTheirFormAndBounds(t *testing.T) {
	one := []Approval{{7, []byte("sig")}}
	carried := WithApprovals([]byte(signedX), one)
	equal(t, "bytes", string(carried), signedX+"\xa2\x06\x09\x01\x07\x00\x00\x00\x07sig")
	envelope, approvals := SplitApprovals(carried)
	equal(t, "envelope", string(envelope), signedX)
	equal(t, "approvals", approvals, one)
	equal(t, "key", chain.KeyOf(carried), chain.KeyOf(envelope))
	for name, other := range map[string][]byte{
		"too many":        WithApprovals([]byte(signedX), slices.Repeat(one, maxApprovals+1)),
		"too long":        WithApprovals([]byte(signedX), []Approval{{7, make([]byte, wire.MaxSignatureBytes+1)}}),
		"padded":          append(slices.Clone(carried), 0),
		"cut short":       carried[:len(carried)-1],
		"another version": bytes.Replace(carried, []byte("\x09\x01"), []byte("\x09\x02"), 1),
	} {
		envelope, _ := SplitApprovals(other)
		equal(t, name, envelope, other)
	}
}

func FuzzSplitApprovals(f *testing.F) {
	f.Add(WithApprovals([]byte(signedX), []Approval{{7, []byte("sig")}}))
	f.Fuzz(func(t *testing.T, carried []byte) {
		envelope, approvals := SplitApprovals(carried)
		if !bytes.HasPrefix(carried, envelope) || len(envelope) == len(carried) && approvals != nil {
			t.Fatalf("%x splits into %x and %d approvals", carried, envelope, len(approvals))
		}
	})
}
