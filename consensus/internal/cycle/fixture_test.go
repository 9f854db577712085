package cycle

import (
	"fmt"
	"reflect"
	"sync"
	"testing"
	"time"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"
	"pgregory.net/rapid"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/fabrictest"
	"github.com/rcanopus/rcanopus/internal/msptest"
	"github.com/rcanopus/rcanopus/internal/netgen"
)

type groups = []topology.GroupID

// blockEnvelopes is the test channel's MaxMessageCount.
const blockEnvelopes = 3

// channel has superleaves and nodes 1 and 2 in group 1, 3 in group 2 and 4 in
// group 3. Its pipeline has the default depth, 4.
type channel struct {
	*netgen.Network
	rules Rules
}

var testChannel = sync.OnceValue(func() channel {
	network := must(netgen.Generate(netgen.Spec{
		Shape:     [][]int{{1, 1}, {1}, {1}},
		BatchSize: channelconfig.BatchSize{MaxMessageCount: blockEnvelopes, PreferredMaxBytes: 1 << 20, AbsoluteMaxBytes: 1 << 20},
	}))
	return channel{network, must(NewRules(must(channelconfig.FromBlock(network.Genesis))))}
})

func (c channel) genesis() *State {
	return Initial(c.Topology, 1, chain.HeaderHash(c.Genesis.Header), 0)
}

func (c channel) transaction(t *testing.T, dataBytes int) []byte {
	return msptest.Marshal(fabrictest.Transaction(t, c.Client.Signer, c.Channel, make([]byte, dataBytes)))
}

// update returns the CONFIG envelope that a front end would build on the genesis config.
func (c channel) update(t *testing.T, edit fabrictest.Edit) []byte {
	var admins []chain.Signer
	for _, admin := range c.OrdererAdmins {
		admins = append(admins, admin.Signer)
	}
	request := fabrictest.UpdateDraft(t, fabrictest.ComputeUpdate(t, c.Channel, c.Config, edit), admins...).Sign(t)
	envelope, _, err := c.rules.Config.ProposeUpdate(request, c.Nodes[0].Signer, time.Now())
	fabrictest.Must(t, err)
	return envelope
}

func limitEnvelopes(bytes uint32) fabrictest.Edit {
	return fabrictest.SetOrdererValue("BatchSize", &orderer.BatchSize{MaxMessageCount: blockEnvelopes, PreferredMaxBytes: bytes, AbsoluteMaxBytes: bytes})
}

func setTopology(t *testing.T, members []*topology.Group, tuning topology.Tuning) fabrictest.Edit {
	return func(root *common.ConfigGroup) {
		fabrictest.Must(t, must(topology.New(members, tuning)).Write(root, topology.WriteOptions{}))
	}
}

func upTo(count int) (ids groups) {
	for id := range topology.GroupID(count) {
		ids = append(ids, id+1)
	}
	return ids
}

// header names a block in the lane that its superleaf began with birth 1.
func header(superleaf topology.SuperleafID, sequence uint64) Header {
	return placed(Ordinary, superleaf, sequence, fmt.Appendf(nil, "%d/%d", superleaf, sequence)).Header
}

func placed(kind Kind, superleaf topology.SuperleafID, sequence uint64, envelopes ...[]byte) *TxBlock {
	block := NewTxBlock(kind, 0, envelopes)
	block.Lane, block.Sequence = Lane{superleaf, 1}, sequence
	return block
}

func equal[T any](t rapid.TB, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("%s: got %+v, want %+v", what, got, want)
	}
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
