package integration

import (
	"errors"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"
	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/client"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/devnet"
	"github.com/rcanopus/rcanopus/internal/devnet/traffic"
	"github.com/rcanopus/rcanopus/internal/fabrictest"
)

// betweenGroups is all bytes, of any class, that nodes have sent to other groups.
func (n *network) betweenGroups() (bytes float64) {
	groupOf := map[string]string{}
	for _, node := range n.Nodes {
		groupOf[node.Name] = node.Group
	}
	for _, node := range n.Nodes {
		bytes += n.counter(node, "transport_sent_bytes", func(labels map[string]string) bool { return groupOf[labels["peer"]] != node.Group })
	}
	return bytes
}

func TestSendingToAllOrdersOnceAndCrossesToEachGroupOnce(t *testing.T) {
	n := startNetwork(t, devnet.Options{Topology: "3x4x1", PeerProtocol: topology.PeerProtocolBFT})
	// So that a slow machine does not pass for a faulty owner, and a fast one does not run a cycle for every few transactions.
	n.retune(func(tuning *topology.Tuning) {
		tuning.ReportTimeout, tuning.LeaderTimeout, tuning.BatchInterval = 20*time.Second, 20*time.Second, 500*time.Millisecond
	})
	c := n.application(client.Options{})
	var conns []*grpc.ClientConn
	for _, node := range n.Nodes {
		conns = append(conns, n.dial(node.Address))
	}
	// The client sends to one orderer, which is seldom the transaction's owner.
	lone, err := c.NewEnvelope(nil)
	must(t, err)
	(&fabrictest.Client{Conn: conns[0]}).Submit(t, lone, common.Status_SUCCESS)
	n.awaitHeight(n.Nodes[0], 3)

	// On a starved machine an owner can still be late, and the others then rightly step in. Without owners, every round is above 12.
	for range 4 {
		ratio := sendToAll(t, n, c, conns, traffic.TransactionBytes-proto.Size(lone))
		t.Logf("traffic between groups was %.2f times (groups - 1) x the transactions' size", ratio)
		if ratio >= 1 && ratio <= 1.5 {
			return
		}
	}
	t.Fatal("it should be from 1 to 1.5 times")
}

// sendToAll sends 100 transactions at once, each to every orderer, and wants each ordered once.
func sendToAll(t *testing.T, n *network, c *client.Client, conns []*grpc.ClientConn, dataBytes int) (ratio float64) {
	const transactions, groups = 100, 3
	before, size := n.betweenGroups(), 0
	var ids []string
	var sending errgroup.Group
	for range transactions {
		envelope, err := c.NewEnvelope(make([]byte, dataBytes))
		must(t, err)
		id, _ := chain.TxIDOf(n.marshal(envelope))
		ids, size = append(ids, id.String()), size+proto.Size(envelope)
		for _, conn := range conns {
			sending.Go(func() error {
				answer, err := broadcastOne(n.ctx, conn, envelope)
				if err == nil && answer.Status != common.Status_SUCCESS {
					err = fmt.Errorf("%s answered %v", conn.Target(), answer)
				}
				return err
			})
		}
	}
	must(t, sending.Wait())
	places := n.places()
	for _, id := range ids {
		if len(places[id]) != 1 {
			t.Fatalf("transaction %s stands in blocks %v", id, places[id])
		}
	}
	return (n.betweenGroups() - before) / float64((groups-1)*size)
}

// censor stands before one orderer. Once it withholds, it passes on no block,
// and acknowledges and drops every transaction; its streams stay open.
type censor struct {
	blackHole
	source      orderer.AtomicBroadcastClient
	withholding atomic.Bool
	// supplier is shared, and names the censor that last got a seek for whole blocks.
	supplier         *atomic.Pointer[censor]
	withheldToSupply atomic.Int64
}

func (c *censor) Broadcast(downstream orderer.AtomicBroadcast_BroadcastServer) error {
	if c.withholding.Load() {
		return c.blackHole.Broadcast(downstream)
	}
	upstream, err := c.source.Broadcast(downstream.Context())
	for err == nil {
		var envelope *common.Envelope
		var answer *orderer.BroadcastResponse
		if envelope, err = downstream.Recv(); err == nil {
			err = upstream.Send(envelope)
		}
		if err == nil {
			answer, err = upstream.Recv()
		}
		if err == nil {
			err = downstream.Send(answer)
		}
	}
	return err
}

func (c *censor) Deliver(downstream orderer.AtomicBroadcast_DeliverServer) error {
	var payload common.Payload
	var info orderer.SeekInfo
	seek, err := downstream.Recv()
	if err != nil {
		return err
	}
	if err := errors.Join(proto.Unmarshal(seek.Payload, &payload), proto.Unmarshal(payload.Data, &info)); err != nil {
		return err
	}
	supplies := info.ContentType == orderer.SeekInfo_BLOCK
	if supplies {
		c.supplier.Store(c)
	}
	upstream, err := c.source.Deliver(downstream.Context())
	if err == nil {
		err = upstream.Send(seek)
	}
	for err == nil {
		var reply *orderer.DeliverResponse
		switch reply, err = upstream.Recv(); {
		case err != nil:
		case !c.withholding.Load():
			err = downstream.Send(reply)
		case supplies:
			c.withheldToSupply.Add(1)
		}
	}
	return err
}

// TestStockPeerRunsChaincode has the Gateway under both peer protocols, with no fault.
func TestStockPeerOutlastsAnOrdererThatWithholdsBlocks(t *testing.T) {
	stock(t, "peer")
	n := startNetwork(t, devnet.Options{Topology: "3x4x1", PeerProtocol: topology.PeerProtocolBFT})
	var supplier atomic.Pointer[censor]
	overrides := map[string]string{}
	for _, node := range n.Nodes {
		c := &censor{source: orderer.NewAtomicBroadcastClient(n.dial(node.Address)), supplier: &supplier}
		overrides[node.Address] = n.impersonate(node, func(server *grpc.Server) { orderer.RegisterAtomicBroadcastServer(server, c) })
	}
	p := n.joinPeer(overrides)
	p.deployChaincode(n.Nodes[0], n.Nodes[4])
	p.submit("word", "c")

	faulty := supplier.Load()
	faulty.withholding.Store(true)
	for _, text := range []string{"an", "op", "us"} {
		p.submit("word", text)
	}
	p.checkValue("word", "canopus")
	if withheld, dropped := faulty.withheldToSupply.Load(), faulty.swallowed.Load(); withheld == 0 || dropped == 0 || supplier.Load() == faulty {
		t.Fatalf("the peer's supplier withheld %d blocks and dropped %d transactions, and should have been replaced for it", withheld, dropped)
	}
	n.commit(n.Nodes[:1], 1)
	n.checkLedgers()
	p.checkFollows()
}
