package integration

import (
	"net"
	"path"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/devnet"
)

func forEachPeerProtocol(t *testing.T, test func(*testing.T, *network)) {
	stock(t, "peer")
	for _, protocol := range []string{topology.PeerProtocolRaft, topology.PeerProtocolBFT} {
		t.Run(protocol, func(t *testing.T) {
			test(t, startNetwork(t, devnet.Options{Topology: "3x4x1", PeerProtocol: protocol}))
		})
	}
}

func TestStockPeerRunsChaincode(t *testing.T) {
	forEachPeerProtocol(t, func(t *testing.T, n *network) {
		first, second, third := n.group("bg1")[0], n.group("bg2")[1], n.group("bg3")[2]
		p := n.joinPeer(nil)
		p.deployChaincode(first, second)
		p.invoke(third, "word", "c")
		p.submit("word", "a")
		p.checkValue("word", "ca")

		must(t, p.process.Stop())
		// The peer misses these blocks, and must pull them when it is back.
		before := n.commit(n.Nodes[:1], 1)
		p.startPeer()
		p.checkFollows()
		p.invoke(second, "word", "n")
		p.submit("word", "opus")
		p.checkValue("word", "canopus")

		// Each transaction waited for the last, so a block of two or a block too
		// many means that one sent to every orderer was ordered twice.
		sizes := append(before, n.commit(n.Nodes[:1], 1)...)
		if wanted := slices.Repeat([]int{1}, 8); !slices.Equal(sizes, wanted) {
			t.Fatalf("the blocks hold %v transactions, want %v", sizes, wanted)
		}
		n.checkLedgers()
		p.checkFollows()
	})
}

func TestStockPeerRefusesBlockWithTooFewSignatures(t *testing.T) {
	forEachPeerProtocol(t, func(t *testing.T, n *network) {
		relay := &relay{source: orderer.NewAtomicBroadcastClient(n.dial(n.Nodes[0].Address))}
		address := relay.listen(n)
		overrides := map[string]string{}
		for _, node := range n.Nodes {
			overrides[node.Address] = address
		}
		p := n.joinPeer(overrides)
		n.commit(n.Nodes[:1], 1)
		p.checkFollows()

		relay.strip.Store(true)
		refused := n.audit.Height()
		n.commit(n.Nodes[:1], 1)
		awaitLog(n.ctx, t, p.file("peer.log"), "signature set did not satisfy policy")
		if height := p.chainInfo().Height; height != refused {
			t.Fatalf("the peer is at height %d after it was offered block %d with one signature", height, refused)
		}

		relay.strip.Store(false)
		p.checkFollows()
	})
}

// relay passes on one node's blocks, and can strip them of all signatures but one.
type relay struct {
	orderer.UnimplementedAtomicBroadcastServer
	source orderer.AtomicBroadcastClient
	strip  atomic.Bool
}

func (r *relay) listen(n *network) (address string) {
	n.tb.Helper()
	dir := n.Manifest.Peer.TLS
	tlsCredentials, err := credentials.NewServerTLSFromFile(n.Path(path.Join(dir, "server.crt")), n.Path(path.Join(dir, "server.key")))
	must(n.tb, err)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(n.tb, err)
	server := grpc.NewServer(grpc.Creds(tlsCredentials))
	orderer.RegisterAtomicBroadcastServer(server, r)
	go func() { _ = server.Serve(listener) }() // It ends with Stop.
	n.tb.Cleanup(server.Stop)
	return listener.Addr().String()
}

func (r *relay) Deliver(downstream orderer.AtomicBroadcast_DeliverServer) error {
	seek, err := downstream.Recv()
	if err != nil {
		return err
	}
	upstream, err := r.source.Deliver(downstream.Context())
	if err != nil {
		return err
	}
	if err := upstream.Send(seek); err != nil {
		return err
	}
	for {
		reply, err := upstream.Recv()
		if err == nil && reply.GetBlock() != nil && r.strip.Load() {
			err = keepOneSignature(reply.GetBlock())
		}
		if err == nil {
			err = downstream.Send(reply)
		}
		if err != nil {
			return err
		}
	}
}

func keepOneSignature(block *common.Block) (err error) {
	slot := &block.Metadata.Metadata[common.BlockMetadataIndex_SIGNATURES]
	var metadata common.Metadata
	if err := proto.Unmarshal(*slot, &metadata); err != nil {
		return err
	}
	metadata.Signatures = metadata.Signatures[:1]
	*slot, err = proto.Marshal(&metadata)
	return err
}
