package integration

import (
	"fmt"
	"testing"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer/etcdraft"

	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/devnet"
	"github.com/rcanopus/rcanopus/internal/fabrictest"
)

func TestEditsMeantForFabricsOrdererAreNotIgnored(t *testing.T) {
	for _, protocol := range []topology.Protocol{topology.Protocol1, topology.Protocol2} {
		t.Run(fmt.Sprintf("protocol %d", protocol), func(t *testing.T) {
			n := startNetwork(t, devnet.Options{Topology: "1x1x1", Protocol: protocol})
			admin, err := n.Signer(n.Manifest.OrdererAdmins[0])
			must(t, err)
			client := n.rawClient(0)
			submit := func(edit fabrictest.Edit, want common.Status) string {
				update := fabrictest.ComputeUpdate(t, n.Manifest.Channel, n.audit.Config().Proto(), edit)
				return client.Submit(t, fabrictest.UpdateDraft(t, update, admin).Sign(t), want)
			}
			setMetadata := func(metadata []byte) fabrictest.Edit {
				return fabrictest.SetOrdererValue("ConsensusType", &orderer.ConsensusType{Type: topology.PeerProtocolRaft, Metadata: metadata})
			}
			listed := n.audit.Config().Orderers()[0]
			moved := &common.Consenter{Id: listed.Id, MspId: listed.MspId, Identity: listed.Identity, Host: listed.Host, Port: listed.Port + 1}
			for _, edit := range []fabrictest.Edit{
				setMetadata(n.marshal(&etcdraft.ConfigMetadata{Consenters: []*etcdraft.Consenter{{Host: moved.Host, Port: moved.Port}}})),
				setMetadata([]byte{0xff, 0xff}),
				fabrictest.SetOrdererValue("Orderers", &common.Orderers{ConsenterMapping: []*common.Consenter{moved}}),
			} {
				says(t, submit(edit, common.Status_BAD_REQUEST), "rcanopus config prepare")
			}
			submit(fabrictest.SetBatchTimeout("30s"), common.Status_SUCCESS)
			awaitLog(n.ctx, t, n.Nodes[0].LogPath(), "batch-interval=")
		})
	}
}
