package integration

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"testing"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"

	"github.com/rcanopus/rcanopus/internal/devnet"
	"github.com/rcanopus/rcanopus/internal/devnet/traffic"
)

// network is a devnet with a client and an audit of its chain. A node that ends
// unasked, or does not stop cleanly, fails the test.
type network struct {
	*devnet.Network
	tb testing.TB
	// ctx ends early if a node or a load fails, so that no wait outlasts the cause.
	ctx    context.Context
	fail   context.CancelCauseFunc
	client *traffic.Client
	audit  *traffic.Audit
}

// openNetwork makes a network and starts no process.
func openNetwork(tb testing.TB, options devnet.Options) *network {
	tb.Helper()
	ports, err := devnet.ReservePortsFor(options.Topology)
	must(tb, err)
	tb.Cleanup(ports.Release)
	options.Dir, options.BasePort = keptDir(tb), ports.Base
	return openNetworkAt(tb, options)
}

// openNetworkAt leaves the folder and the ports to the caller.
func openNetworkAt(tb testing.TB, options devnet.Options) *network {
	tb.Helper()
	options.Orderer = cmp.Or(options.Orderer, program(tb, "orderer"))
	n := &network{tb: tb}
	n.ctx, n.fail = context.WithCancelCause(patientContext(tb))
	options.OnExit = func(node *devnet.Node, reason error) { n.fail(fmt.Errorf("node %s ended: %w", node.Name, reason)) }
	var err error
	n.Network, err = devnet.Open(options)
	must(tb, err)
	tb.Cleanup(func() {
		if err := n.Close(); err != nil {
			tb.Error(err)
		}
	})
	n.client, err = n.Connect()
	must(tb, err)
	tb.Cleanup(func() { _ = n.client.Close() })
	genesis, err := n.Genesis()
	must(tb, err)
	n.audit, err = traffic.NewAudit(genesis)
	must(tb, err)
	return n
}

func startNetwork(tb testing.TB, options devnet.Options) *network {
	tb.Helper()
	n := openNetwork(tb, options)
	n.start()
	return n
}

// start runs the nodes that are down, and waits until all can order.
func (n *network) start() {
	n.tb.Helper()
	must(n.tb, n.Start(n.ctx))
}

func (n *network) conn(node *devnet.Node) *traffic.Conn {
	return n.client.Conns[slices.Index(n.Nodes, node)]
}

func (n *network) nodesWhere(wanted func(*devnet.Node) bool) []*devnet.Node {
	return slices.DeleteFunc(slices.Clone(n.Nodes), func(node *devnet.Node) bool { return !wanted(node) })
}

func (n *network) running() []*devnet.Node {
	return n.nodesWhere(func(node *devnet.Node) bool { return node.PID() != 0 })
}

// streamsAt deals transactions to nodes, in streams that never move and so must keep their order.
func (n *network) streamsAt(nodes []*devnet.Node, transactions int) []*traffic.Stream {
	var streams []*traffic.Stream
	for i, node := range nodes[:min(len(nodes), transactions)] {
		share := (transactions - i + len(nodes) - 1) / len(nodes)
		streams = append(streams, &traffic.Stream{Conns: []*traffic.Conn{n.conn(node)}, Count: share})
	}
	return streams
}

func (n *network) load(streams ...*traffic.Stream) *traffic.Load {
	load := traffic.Start(n.ctx, streams...)
	n.audit.Expect(load)
	go func() {
		if err := load.Wait(); err != nil {
			n.fail(err)
		}
	}()
	return load
}

// follow audits a running node's next blocks until done, and returns their sizes.
func (n *network) follow(done func() bool) (sizes []int) {
	n.tb.Helper()
	must(n.tb, n.audit.Follow(n.ctx, n.conn(n.running()[0]), done, func(block *common.Block) error {
		sizes = append(sizes, len(block.Data.Data))
		return nil
	}))
	return sizes
}

// commit sends transactions at nodes and audits blocks until it has seen them all.
func (n *network) commit(nodes []*devnet.Node, transactions int) (sizes []int) {
	n.tb.Helper()
	load := n.load(n.streamsAt(nodes, transactions)...)
	must(n.tb, load.Wait())
	return n.followWhole(load)
}

// followWhole audits blocks until they hold each stream's Count.
func (n *network) followWhole(load *traffic.Load) (sizes []int) {
	n.tb.Helper()
	return n.follow(func() bool {
		return !slices.ContainsFunc(load.Streams, func(stream *traffic.Stream) bool { return n.audit.Committed(stream) < stream.Count })
	})
}

// checkLedgers proves that all that was acknowledged is in one chain, which every node has.
func (n *network) checkLedgers() {
	n.tb.Helper()
	n.follow(func() bool { return n.audit.Missing() == 0 })
	must(n.tb, n.audit.Compare(n.ctx, n.client.Conns...))
}

func (n *network) height(node *devnet.Node) uint64 {
	n.tb.Helper()
	height, err := n.conn(node).Height(n.ctx)
	must(n.tb, err)
	return height
}

func (n *network) awaitHeight(node *devnet.Node, wanted uint64) {
	n.tb.Helper()
	await(n.ctx, n.tb, func() error {
		if height := n.height(node); height < wanted {
			return fmt.Errorf("node %s has %d of %d blocks", node.Name, height, wanted)
		}
		return nil
	})
}

// checkIdle proves that no block followed the audited ones, by showing that one
// more transaction lands in the very next block, alone.
func (n *network) checkIdle() {
	n.tb.Helper()
	next := n.audit.Height()
	if sizes := n.commit(n.Nodes[len(n.Nodes)-1:], 1); !slices.Equal(sizes, []int{1}) {
		n.tb.Fatalf("one transaction on an idle network should make block %d alone, but blocks of %v transactions came", next, sizes)
	}
}
