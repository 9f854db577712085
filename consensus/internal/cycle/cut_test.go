package cycle

import (
	"testing"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"

	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/endorsedtest"
	"github.com/rcanopus/rcanopus/internal/fabrictest"
	"github.com/rcanopus/rcanopus/internal/msptest"
)

func TestOnlyProtocol2EndsABlockAfterAMetadataWrite(t *testing.T) {
	c := testChannel()
	writing := func(keys endorsedtest.Keys) []byte {
		return msptest.Marshal(fabrictest.NewDraft(c.Client.Signer, common.HeaderType_ENDORSER_TRANSACTION, c.Channel, endorsedtest.Writing(keys)).Sign(t))
	}
	pair := [][]byte{writing(endorsedtest.Keys{Metadata: []string{"k"}}), writing(endorsedtest.Keys{Values: []string{"k"}})}
	for protocol, want := range map[topology.Protocol][][][]byte{topology.Protocol1: {pair}, topology.Protocol2: {pair[:1], pair[1:]}} {
		r := newReplica()
		r.rules.Topology = must(r.rules.Topology.WithProtocol(protocol))
		wantBlocks(t, r.commit(t, placed(Ordinary, 1, 1, pair...)), want...)
	}
}
