package client

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/status"
	"google.golang.org/grpc/test/bufconn"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/client/clientpb"
	"github.com/rcanopus/rcanopus/internal/chaintest"
	"github.com/rcanopus/rcanopus/internal/msptest"
)

const patience = time.Second

// world is fake orderers, in memory and in virtual time, that share one ledger.
type world struct {
	*chaintest.Chain
	// orderers get farther away from first to last.
	orderers []*fake
	began    time.Time

	mutex sync.Mutex
	// sent has, for each Broadcast, the whole patiences gone by and the orderer's name.
	sent []string
}

// fake is honest unless its fields say otherwise.
type fake struct {
	clientpb.UnimplementedGuaranteesServer
	orderer.UnimplementedAtomicBroadcastServer
	*world
	name     string
	distance time.Duration
	listener *bufconn.Listener

	down, drops bool
	refusal     common.Status
	// status, if set, answers in place of the ledger.
	status   func() (*clientpb.CommitProof, error)
	config   []byte
	height   uint64
	evidence []*clientpb.Equivocation
}

func inWorld(t *testing.T, shape string, test func(*testing.T, *world)) {
	synctest.Test(t, func(t *testing.T) {
		w := &world{Chain: chaintest.New(t, shape), began: time.Now()}
		for i, node := range w.Nodes {
			f := &fake{world: w, name: node.Name, distance: time.Duration(i+1) * time.Millisecond, listener: bufconn.Listen(1 << 16)}
			server := grpc.NewServer(grpc.Creds(credentials.NewTLS(&tls.Config{Certificates: []tls.Certificate{node.TLS}})))
			orderer.RegisterAtomicBroadcastServer(server, f)
			clientpb.RegisterGuaranteesServer(server, f)
			go func() { _ = server.Serve(f.listener) }() // It ends with Stop.
			t.Cleanup(server.Stop)
			w.orderers = append(w.orderers, f)
		}
		test(t, w)
	})
}

// connect returns once the client has measured all distances.
func (w *world) connect(t *testing.T, nearest string) *Client {
	c := must(New(trusting(w.Chain, 0), w.Client.Signer, Options{Nearest: nearest, Patience: patience, Dial: w.dial}))
	t.Cleanup(c.Close)
	c.routes.probes.Wait()
	w.began = time.Now()
	return c
}

func (w *world) dial(ctx context.Context, address string) (net.Conn, error) {
	for i, node := range w.Topology.Nodes() {
		if f := w.orderers[i]; node.Address == address && !f.down {
			select {
			case <-time.After(f.distance):
				return f.listener.DialContext(ctx)
			case <-ctx.Done():
			}
		}
	}
	return nil, errors.New("connection refused")
}

// takeSent returns the Broadcasts since it was last called.
func (w *world) takeSent() (sent []string) {
	synctest.Wait()
	w.mutex.Lock()
	defer w.mutex.Unlock()
	sent, w.sent, w.began = w.sent, nil, time.Now()
	return sent
}

func (w *world) find(id string) *common.Block {
	for _, block := range w.Blocks {
		if stored, _ := chain.TxIDOf(block.Data.Data[0]); stored.String() == id {
			return block
		}
	}
	return nil
}

func (f *fake) Broadcast(stream orderer.AtomicBroadcast_BroadcastServer) error {
	envelope, err := stream.Recv()
	if err != nil {
		return err
	}
	answer, encoded := &orderer.BroadcastResponse{Status: common.Status_SUCCESS}, msptest.Marshal(envelope)
	f.mutex.Lock()
	f.sent = append(f.sent, fmt.Sprintf("%d %s", time.Since(f.began)/patience, f.name))
	if id, _ := chain.TxIDOf(encoded); f.refusal != 0 {
		answer = &orderer.BroadcastResponse{Status: f.refusal, Info: "no\x1b[2J"}
	} else if !f.drops && f.find(id.String()) == nil {
		f.Add(encoded)
	}
	f.mutex.Unlock()
	return stream.Send(answer)
}

func open(signed *clientpb.SignedRequest) *clientpb.Request {
	request := &clientpb.Request{}
	must(0, proto.Unmarshal(signed.Request, request))
	return request
}

func (f *fake) Status(ctx context.Context, signed *clientpb.SignedRequest) (*clientpb.StatusResponse, error) {
	if f.status != nil {
		offered, err := f.status()
		return &clientpb.StatusResponse{Proof: offered}, err
	}
	query := open(signed).GetStatus()
	f.mutex.Lock()
	block := f.find(query.TxId)
	f.mutex.Unlock()
	if block != nil && !f.drops {
		return &clientpb.StatusResponse{Proof: prove(block, 0)}, nil
	}
	select {
	case <-time.After(time.Duration(query.WaitMillis) * time.Millisecond):
	case <-ctx.Done():
	}
	return nil, status.Error(codes.NotFound, "not here")
}

func (f *fake) NextConfig(_ context.Context, signed *clientpb.SignedRequest) (*clientpb.NextConfigResponse, error) {
	if f.config != nil {
		return &clientpb.NextConfigResponse{Block: f.config}, nil
	}
	f.mutex.Lock()
	defer f.mutex.Unlock()
	for _, block := range f.Blocks[open(signed).GetNextConfig().AfterBlock+1:] {
		if chain.IsConfigBlock(block) {
			return &clientpb.NextConfigResponse{Block: msptest.Marshal(block)}, nil
		}
	}
	return nil, status.Error(codes.NotFound, "none")
}

func (f *fake) Barrier(ctx context.Context, _ *clientpb.SignedRequest) (*clientpb.BarrierResponse, error) {
	if f.drops {
		<-ctx.Done()
	}
	return &clientpb.BarrierResponse{Height: f.height}, ctx.Err()
}

// Equivocations gives pages of one.
func (f *fake) Equivocations(_ context.Context, signed *clientpb.SignedRequest) (*clientpb.EquivocationsResponse, error) {
	rest := f.evidence[open(signed).GetEquivocations().Skip:]
	return &clientpb.EquivocationsResponse{Evidence: rest[:min(1, len(rest))], Total: uint32(len(f.evidence))}, nil
}
