package bench

import (
	"bytes"
	"compress/flate"
	"errors"
	"math"
	"net"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"
	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/internal/netgen"
	"github.com/rcanopus/rcanopus/internal/ordererconn"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// fake is an ordering service whose flaw says what becomes of the nth envelope that it gets.
type fake struct {
	flaw func(n int) (status common.Status, copies int)

	mutex    sync.Mutex
	received int
	blocks   []*common.Block
	grown    chan struct{}
}

// fakeNode serves a fake's ledger, or one whose later blocks differ.
type fakeNode struct {
	*fake
	forked bool
}

func (f *fake) order(envelope *common.Envelope) common.Status {
	f.mutex.Lock()
	defer f.mutex.Unlock()
	f.received++
	status, copies := f.flaw(f.received)
	for range copies {
		previous := chain.HeaderHash(f.blocks[len(f.blocks)-1].Header)
		f.blocks = append(f.blocks, chain.NewBlock(uint64(len(f.blocks)), previous, [][]byte{must(proto.Marshal(envelope))}))
	}
	close(f.grown)
	f.grown = make(chan struct{})
	return status
}

func (f *fake) ledger() ([]*common.Block, <-chan struct{}) {
	f.mutex.Lock()
	defer f.mutex.Unlock()
	return f.blocks, f.grown
}

func (f fakeNode) Broadcast(rpc orderer.AtomicBroadcast_BroadcastServer) error {
	for {
		envelope, err := rpc.Recv()
		if err != nil {
			return err
		}
		status := f.order(envelope)
		if err := rpc.Send(&orderer.BroadcastResponse{Status: status, Info: "as planned"}); err != nil || status != common.Status_SUCCESS {
			return err
		}
	}
}

func (f fakeNode) Deliver(rpc orderer.AtomicBroadcast_DeliverServer) error {
	request, err := rpc.Recv()
	var payload common.Payload
	var seek orderer.SeekInfo
	if err := errors.Join(err, proto.Unmarshal(request.GetPayload(), &payload), proto.Unmarshal(payload.Data, &seek)); err != nil {
		return err
	}
	next := int(seek.Start.GetSpecified().GetNumber())
	if blocks, _ := f.ledger(); seek.Start.GetNewest() != nil {
		next = len(blocks) - 1
	}
	for {
		blocks, grown := f.ledger()
		for ; next < len(blocks); next++ {
			block := blocks[next]
			if f.forked && next > 0 {
				block = chain.NewBlock(uint64(next), block.Header.PreviousHash, [][]byte{[]byte("other")})
			}
			if err := rpc.Send(&orderer.DeliverResponse{Type: &orderer.DeliverResponse_Block{Block: block}}); err != nil {
				return err
			}
		}
		select {
		case <-grown:
		case <-rpc.Context().Done():
			return nil
		}
	}
}

func TestRun(t *testing.T) {
	const transactions = 30
	network, dir := must(netgen.Generate(netgen.Spec{Shape: [][]int{{1}}})), t.TempDir()
	if err := network.WriteCrypto(dir); err != nil {
		t.Fatal(err)
	}
	serve := func(t *testing.T, node fakeNode) []*ordererconn.Conn {
		listener, server := must(net.Listen("tcp", "127.0.0.1:0")), grpc.NewServer()
		orderer.RegisterAtomicBroadcastServer(server, node)
		go func() { _ = server.Serve(listener) }()
		t.Cleanup(server.Stop)
		identity := ordererconn.Identity{MSPID: network.Client.Org.MSPID, MSPDir: filepath.Join(dir, network.Client.MSPDir())}
		conn := must(ordererconn.Options{Identity: identity, Address: listener.Addr().String(), Plaintext: true}.Dial())
		t.Cleanup(func() { _ = conn.Close() })
		return []*ordererconn.Conn{conn}
	}
	for name, c := range map[string]struct {
		at, copies int
		status     common.Status
		forked     bool
		rate       float64
		want       string
		refusals   int
	}{
		"full load":           {},
		"at a rate":           {rate: 1000},
		"busy once":           {at: 7, status: common.Status_SERVICE_UNAVAILABLE, refusals: 1},
		"refused":             {at: 7, status: common.Status_FORBIDDEN, want: "FORBIDDEN: as planned"},
		"lost":                {at: 7, status: common.Status_SUCCESS, want: ErrLoss.Error()},
		"twice":               {at: 7, status: common.Status_SUCCESS, copies: 2, want: ErrDuplicate.Error()},
		"twice, past the end": {at: transactions, status: common.Status_SUCCESS, copies: 2, want: ErrDuplicate.Error()},
		"forked":              {forked: true, want: ErrFork.Error()},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := &fake{blocks: []*common.Block{network.Genesis}, grown: make(chan struct{}), flaw: func(n int) (common.Status, int) {
				if n == c.at {
					return c.status, c.copies
				}
				return common.Status_SUCCESS, 1
			}}
			service := Service{Receivers: serve(t, fakeNode{f, false}), Others: serve(t, fakeNode{f, c.forked}), Patience: time.Minute}
			if c.want == ErrLoss.Error() {
				service.Patience = 2 * time.Second
			}
			load := Load{Transactions: transactions, Size: UsualBytes, Streams: 3, Rate: c.rate}
			result, err := must(Prepare(t.Context(), network.Client.Signer, network.Channel, load)).Run(t.Context(), service)
			switch {
			case c.want != "":
				if err == nil || !strings.Contains(err.Error(), c.want) {
					t.Errorf("got %v, want %q", err, c.want)
				}
			case err != nil:
				t.Error(err)
			case result.Transactions != transactions || result.Blocks != transactions || result.Refusals != c.refusals || result.Latency(0) <= 0 || result.Latency(100) > result.Elapsed:
				t.Errorf("got %+v", result)
			}
		})
	}
}

func TestEnvelopesAreValidSizedAndIncompressible(t *testing.T) {
	network := must(netgen.Generate(netgen.Spec{Shape: [][]int{{1}}}))
	config := must(channelconfig.FromBlock(network.Genesis))
	for _, size := range []int{UsualBytes, 10 * UsualBytes} {
		var packed bytes.Buffer
		packer := must(flate.NewWriter(&packed, flate.DefaultCompression))
		w := must(Prepare(t.Context(), network.Client.Signer, network.Channel, Load{Transactions: 5, Size: size, Streams: 1}))
		for _, tx := range w.transactions {
			raw := must(proto.Marshal(tx.envelope))
			if err := config.CheckTransaction(raw); err != nil || len(raw) < size-8 || len(raw) > size+8 {
				t.Errorf("an envelope of %d bytes, want %d; %v", len(raw), size, err)
			}
			must(packer.Write(raw))
		}
		// Only the signer's certificate repeats.
		if err := packer.Close(); err != nil || packed.Len() < 5*(size-1200) {
			t.Errorf("5 envelopes of %d bytes pack into %d; %v", size, packed.Len(), err)
		}
	}
}

func TestBadLoadsNameTheirFlag(t *testing.T) {
	signer := must(netgen.Generate(netgen.Spec{Shape: [][]int{{1}}})).Client.Signer
	for load, want := range map[Load]string{
		{0, UsualBytes, 0, 1}: "--transactions", {math.MaxInt, UsualBytes, 0, 1}: "--transactions", {1, 0, 0, 1}: "--size", {1, 100, 0, 1}: "--size",
		{1, UsualBytes, -1, 1}: "--rate", {1, UsualBytes, math.NaN(), 1}: "--rate", {1, UsualBytes, math.Inf(1), 1}: "--rate", {1, UsualBytes, 0, 0}: "--streams",
	} {
		if _, err := Prepare(t.Context(), signer, "demo", load); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v: got %v, want %s", load, err, want)
		}
	}
}

func TestLatencyIsByNearestRank(t *testing.T) {
	r := Result{latencies: []time.Duration{1, 2, 3, 4, 5}}
	if got := []time.Duration{r.Latency(0), r.Latency(50), r.Latency(80), r.Latency(99)}; !slices.Equal(got, []time.Duration{1, 3, 4, 5}) {
		t.Errorf("got %d", got)
	}
}
