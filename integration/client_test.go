package integration

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"
	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/client"
	"github.com/rcanopus/rcanopus/client/clientpb"
	"github.com/rcanopus/rcanopus/internal/devnet"
	"github.com/rcanopus/rcanopus/internal/fabrictest"
	"github.com/rcanopus/rcanopus/internal/msptest"
)

func (n *network) verifier() *client.Verifier {
	n.tb.Helper()
	genesis, err := os.ReadFile(n.Path(n.Manifest.Genesis))
	must(n.tb, err)
	verifier, err := client.NewVerifier(genesis)
	must(n.tb, err)
	return verifier
}

func (n *network) signerOf(member devnet.Identity) chain.Signer {
	n.tb.Helper()
	signer, err := n.Signer(member)
	must(n.tb, err)
	return signer
}

// application returns a client that knows only the genesis block.
func (n *network) application(options client.Options) *client.Client {
	n.tb.Helper()
	c, err := client.New(n.verifier(), n.signerOf(n.Manifest.Client), options)
	must(n.tb, err)
	n.tb.Cleanup(c.Close)
	return c
}

// on returns the network as a subtest sees it.
func (n *network) on(t *testing.T) *network {
	view := *n
	view.tb = t
	return &view
}

// impersonate serves something else with a node's TLS certificate, and returns its address.
func (n *network) impersonate(node *devnet.Node, register func(*grpc.Server)) string {
	n.tb.Helper()
	dirs, err := filepath.Glob(n.Path(path.Join("crypto/ordererOrganizations/*/orderers", node.Name+".*", "tls")))
	if err != nil || len(dirs) != 1 {
		n.tb.Fatalf("node %s has the TLS folders %q (%v)", node.Name, dirs, err)
	}
	transport, err := credentials.NewServerTLSFromFile(filepath.Join(dirs[0], "server.crt"), filepath.Join(dirs[0], "server.key"))
	must(n.tb, err)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(n.tb, err)
	server := grpc.NewServer(grpc.Creds(transport))
	register(server)
	go func() { _ = server.Serve(listener) }() // It ends with Stop.
	n.tb.Cleanup(server.Stop)
	return listener.Addr().String()
}

// blackHole is a front end that acknowledges and drops everything.
type blackHole struct {
	orderer.UnimplementedAtomicBroadcastServer
	clientpb.UnimplementedGuaranteesServer
	swallowed atomic.Int64
}

func (b *blackHole) Broadcast(stream orderer.AtomicBroadcast_BroadcastServer) error {
	for {
		if _, err := stream.Recv(); err != nil {
			return err
		}
		b.swallowed.Add(1)
		if err := stream.Send(&orderer.BroadcastResponse{Status: common.Status_SUCCESS}); err != nil {
			return err
		}
	}
}

func (*blackHole) Status(ctx context.Context, _ *clientpb.SignedRequest) (*clientpb.StatusResponse, error) {
	<-ctx.Done()
	return nil, ctx.Err()
}

// broadcastOne sends an envelope on a stream of its own, as Fabric's Gateway does.
func broadcastOne(ctx context.Context, conn *grpc.ClientConn, envelope *common.Envelope) (*orderer.BroadcastResponse, error) {
	answers, err := (&fabrictest.Client{Conn: conn}).Broadcast(ctx, envelope)
	if err == nil && len(answers) != 1 {
		err = fmt.Errorf("one envelope got the answers %v", answers)
	}
	if err != nil {
		return nil, err
	}
	return answers[0], nil
}

// places returns the blocks that hold each TxID, in the whole ledger as of a barrier.
func (n *network) places() map[string][]uint64 {
	n.tb.Helper()
	height, err := n.application(client.Options{}).Barrier(n.ctx)
	must(n.tb, err)
	places := map[string][]uint64{}
	for block, err := range n.client.Conns[0].Blocks(n.ctx, 0) {
		must(n.tb, err)
		for _, envelope := range block.Data.Data {
			id, _ := chain.TxIDOf(envelope)
			places[id.String()] = append(places[id.String()], block.Header.Number)
		}
		if block.Header.Number+1 == height {
			break
		}
	}
	return places
}

func TestClientsGuarantees(t *testing.T) {
	n := openNetwork(t, devnet.Options{Topology: "2x4x1"})
	committing := n.Nodes[len(n.Nodes)-1]
	settings, err := os.OpenFile(filepath.Join(committing.Dir(), "orderer.yaml"), os.O_APPEND|os.O_WRONLY, 0)
	must(t, err)
	_, err = settings.WriteString("Consensus:\n  Ack: committed\n")
	must(t, errors.Join(err, settings.Close()))
	n.start()

	t.Run("one front end drops everything", func(t *testing.T) { testDroppingFrontEnds(t, n.on(t), n.Nodes[:1]) })
	t.Run("a whole group's front ends do", func(t *testing.T) { testDroppingFrontEnds(t, n.on(t), n.group("bg1")) })
	t.Run("Ack committed and the barrier", func(t *testing.T) { testAckAndBarrier(t, n.on(t), committing) })
	t.Run("equivocation", func(t *testing.T) { testEquivocation(t, n.on(t), committing) })
	t.Run("membership", func(t *testing.T) { testMembership(t, n.on(t)) })
	t.Run("example", func(t *testing.T) {
		text := mustOutput(t, exec.CommandContext(n.ctx, program(t, "submit"), n.Path("."), "hello"))
		if !strings.Contains(text, "holds offline") || !strings.Contains(text, "Group bg2 has 4 superleaves and a quorum of 3; active: true") {
			t.Fatal(text)
		}
	})
	t.Run("commands", func(t *testing.T) { testProofCommands(t, n.on(t)) })
}

func testDroppingFrontEnds(t *testing.T, n *network, faulty []*devnet.Node) {
	const transactions = 40
	hole, detours := &blackHole{}, map[string]string{}
	for _, node := range faulty {
		detours[node.Address] = n.impersonate(node, func(server *grpc.Server) {
			orderer.RegisterAtomicBroadcastServer(server, hole)
			clientpb.RegisterGuaranteesServer(server, hole)
		})
	}
	// The patience is so short that many honest superleaves get the same transaction too.
	c := n.application(client.Options{Nearest: faulty[0].Name, Patience: 100 * time.Millisecond, Dial: func(ctx context.Context, address string) (net.Conn, error) {
		if detour, found := detours[address]; found {
			address = detour
		}
		return new(net.Dialer).DialContext(ctx, "tcp", address)
	}})
	commits := make([]*client.Commit, transactions)
	var submitting errgroup.Group
	for i := range commits {
		envelope, err := c.NewEnvelope([]byte{byte(i)})
		must(t, err)
		submitting.Go(func() (err error) {
			commits[i], err = c.Submit(n.ctx, envelope)
			return err
		})
	}
	must(t, submitting.Wait())
	places := n.places()
	for i, commit := range commits {
		if !slices.Equal(places[commit.TxID], []uint64{commit.BlockNumber}) || !bytes.Equal(commit.Data, []byte{byte(i)}) {
			t.Errorf("transaction %d is proved in block %d, and stands in blocks %v", i, commit.BlockNumber, places[commit.TxID])
		}
	}
	if hole.swallowed.Load() == 0 {
		t.Error("no transaction went to a faulty front end")
	}
}

func testAckAndBarrier(t *testing.T, n *network, committing *devnet.Node) {
	conn, elsewhere := n.dial(committing.Address), n.application(client.Options{Nearest: n.Nodes[0].Name})
	for range 5 {
		before := n.height(committing)
		envelope, err := elsewhere.NewEnvelope(nil)
		must(t, err)
		answer, err := broadcastOne(n.ctx, conn, envelope)
		must(t, err)
		after := n.height(committing)
		if answer.Status != common.Status_SUCCESS || after != before+1 {
			t.Fatalf("the answer %v came at height %d, from %d", answer, after, before)
		}
		if height, err := elsewhere.Barrier(n.ctx); err != nil || height != after {
			t.Fatalf("a barrier in another group gave %d and %v after block %d was acknowledged", height, err, after-1)
		}
	}
}

func testEquivocation(t *testing.T, n *network, committing *devnet.Node) {
	c, signer := n.application(client.Options{Nearest: committing.Name}), n.signerOf(n.Manifest.Client)
	first, err := c.NewEnvelope([]byte("pay Alice"))
	must(t, err)
	commit, err := c.Submit(n.ctx, first)
	must(t, err)
	resigned, rival := &common.Envelope{Payload: first.Payload}, &common.Envelope{Payload: bytes.Replace(first.Payload, []byte("pay Alice"), []byte("pay Carol"), 1)}
	resigned.Signature, rival.Signature = n.sign(signer, resigned.Payload), n.sign(signer, rival.Payload)

	front := &fabrictest.Client{Conn: n.dial(committing.Address)}
	front.Submit(t, first, common.Status_SUCCESS)
	front.Submit(t, resigned, common.Status_SUCCESS)
	if evidence, err := c.Equivocations(n.ctx); err != nil || len(evidence) > 0 {
		t.Fatalf("resends gave the evidence %v and %v", evidence, err)
	}
	if reason := front.Submit(t, rival, common.Status_BAD_REQUEST); !strings.Contains(reason, "fresh nonce") {
		t.Fatal(reason)
	}
	if _, err := c.Submit(n.ctx, rival); !errors.Is(err, client.ErrEquivocation) {
		t.Fatalf("the second payload gave %v", err)
	}
	await(n.ctx, t, func() error {
		evidence, err := c.Equivocations(n.ctx)
		if err == nil && (len(evidence) != 1 || evidence[0].TxID != commit.TxID || !proto.Equal(evidence[0].First, first) || !proto.Equal(evidence[0].Second, rival)) {
			err = fmt.Errorf("the evidence is %v", evidence)
		}
		return err
	})
	if counted := n.counter(committing, "equivocations_total", func(map[string]string) bool { return true }); counted < 1 {
		t.Errorf("the metric says %v", counted)
	}
	if places := n.places()[commit.TxID]; len(places) != 1 {
		t.Errorf("the transaction stands in blocks %v", places)
	}
}

func testMembership(t *testing.T, n *network) {
	certified, reported, err := n.application(client.Options{}).Membership(n.ctx)
	must(t, err)
	if len(certified.Groups) != 2 || len(certified.Certificate.Signatures) < 6 || reported.Cycle <= certified.Cycle || reported.ConvergenceQuorum != 0 {
		t.Fatalf("certified: %+v\nreported: %v", certified, reported)
	}
	for i, group := range certified.Groups {
		for _, superleaf := range reported.Groups[i].Superleaves {
			superleaf.Nodes[0].Dead = false // A starved node may pass for dead.
		}
		if !proto.Equal(group, reported.Groups[i]) || !group.Active || group.Quorum != 3 || group.Faults != 1 || group.Superleaves[3].Nodes[0].Address != n.Nodes[4*i+3].Address {
			t.Errorf("certified: %v\nreported: %v", group, reported.Groups[i])
		}
	}
	forged := proto.CloneOf(certified.Certificate)
	forged.Signatures = forged.Signatures[:5]
	_, err = n.verifier().VerifyCertificate(forged)
	msptest.WantError(t, err, "5 of the 8 superleaves have signed")
}
