package integration

import (
	"testing"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/blockmeta"
	"github.com/rcanopus/rcanopus/internal/devnet"
	"github.com/rcanopus/rcanopus/internal/endorsedtest"
	"github.com/rcanopus/rcanopus/internal/fabrictest"
)

func TestStockPeerKeepsUpBehindUnendorsedTransactions(t *testing.T) {
	stock(t, "peer")
	n := startNetwork(t, devnet.Options{Topology: "1x1x1", Protocol: topology.Protocol2})
	p := n.joinPeer(nil)
	p.deployChaincode(n.Nodes[0], n.Nodes[0])
	signer, err := n.Signer(n.Manifest.Client)
	must(t, err)
	client := n.rawClient(0)

	unendorsed := endorsedtest.Undecodable()
	unendorsed["a metadata write"] = endorsedtest.Writing(endorsedtest.Keys{Namespace: chaincodeName, Metadata: []string{"word"}})
	word := ""
	for name, data := range unendorsed {
		t.Logf("a valid write behind %s", name)
		// The end of a cycle parts the two anyway, so only a pair within one shows anything.
		for together := false; !together; word += "x" {
			first := fabrictest.NewDraft(signer, common.HeaderType_ENDORSER_TRANSACTION, n.Manifest.Channel, data).Sign(t)
			id, second := p.endorse(signer, "word", "x")
			answers, err := client.Broadcast(n.ctx, first, second)
			if err != nil || len(answers) != 2 || answers[0].Status != common.Status_SUCCESS || answers[1].Status != common.Status_SUCCESS {
				t.Fatalf("got the answers %v (%v); want SUCCESS twice", answers, err)
			}
			p.awaitValid(signer, id)
			cycles := n.cyclesOf(first, second)
			together = cycles[0] == cycles[1]
		}
	}
	p.checkValue("word", word)
	p.checkFollows()
}

// cyclesOf audits blocks until it has seen the envelopes, and returns the cycle of each.
func (n *network) cyclesOf(envelopes ...*common.Envelope) []uint64 {
	n.tb.Helper()
	wanted, cycles := map[chain.Key]int{}, make([]uint64, len(envelopes))
	for i, envelope := range envelopes {
		wanted[chain.KeyOf(n.marshal(envelope))] = i
	}
	must(n.tb, n.audit.Follow(n.ctx, n.conn(n.Nodes[0]), func() bool { return len(wanted) == 0 }, func(block *common.Block) error {
		metadata, err := blockmeta.Read(block)
		for _, envelope := range block.Data.Data {
			key := chain.KeyOf(envelope)
			if i, ok := wanted[key]; ok {
				cycles[i] = metadata.Cycle
				delete(wanted, key)
			}
		}
		return err
	}))
	return cycles
}
