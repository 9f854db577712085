package integration

import (
	"os"
	"testing"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"

	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/devnet"
	"github.com/rcanopus/rcanopus/internal/devnet/traffic"
	"github.com/rcanopus/rcanopus/internal/netgen"
)

func fabric2Peer(t *testing.T) string { return stockFrom(t, "FABRIC_V2_BIN", "peer") }

func TestFabric2PeerRunsChaincode(t *testing.T) {
	binary := fabric2Peer(t)
	n := openNetwork(t, devnet.Options{Topology: "1x4x1"})
	root := n.audit.Config().Proto().ChannelGroup
	root.Values["Capabilities"].Value = n.marshal(&common.Capabilities{Capabilities: map[string]*common.Capability{"V2_0": {}}})
	must(t, n.topology().Write(root, topology.WriteOptions{}))
	genesis, err := netgen.GenesisBlock(n.Manifest.Channel, &common.Config{ChannelGroup: root})
	must(t, err)
	must(t, os.WriteFile(n.Path(n.Manifest.Genesis), n.marshal(genesis), 0o644))
	n.audit, err = traffic.NewAudit(genesis)
	must(t, err)
	n.start()

	p := n.joinPeerOf(binary, nil)
	p.deployChaincode(n.Nodes[0], n.Nodes[1])
	p.invoke(n.Nodes[2], "word", "ca")
	must(t, p.process.Stop())
	n.commit(n.Nodes, 100)
	p.startPeer()
	p.checkFollows()
	p.submit("word", "nopus")
	p.checkValue("word", "canopus")
	n.commit(n.Nodes[:1], 1)
	n.checkLedgers()
	p.checkFollows()
}

// Four Raft nodes become a Byzantine group, under a peer that knows no BFT.
func TestFabric2PeerFollowsAMigration(t *testing.T) {
	testMigration(t, fabric2Peer(t), "etcdraft", "V2_0", "1x4x1")
}
