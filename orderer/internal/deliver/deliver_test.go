package deliver

import (
	"context"
	"io"
	"testing"
	"time"

	"github.com/hyperledger/fabric-lib-go/common/metrics/disabled"
	"github.com/hyperledger/fabric-lib-go/healthz"
	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"
	"google.golang.org/grpc/metadata"

	"github.com/rcanopus/rcanopus/internal/chaintest"
	"github.com/rcanopus/rcanopus/internal/fabrictest"
	"github.com/rcanopus/rcanopus/internal/msptest"
	"github.com/rcanopus/rcanopus/internal/vfs/memfs"
	"github.com/rcanopus/rcanopus/orderer/internal/channels"
	"github.com/rcanopus/rcanopus/orderer/internal/follower/sourcetest"
	"github.com/rcanopus/rcanopus/orderer/internal/message"
	"github.com/rcanopus/rcanopus/orderer/internal/solo"
)

// oneSeek is a stream that sends a request, and calls idle when it is asked for the next.
type oneSeek struct {
	orderer.AtomicBroadcast_DeliverServer
	request []byte
	idle    func()
	status  common.Status
}

func (*oneSeek) Context() context.Context    { return context.Background() }
func (*oneSeek) SetHeader(metadata.MD) error { return nil }
func (*oneSeek) SendMsg(any) error           { return nil }

func (s *oneSeek) Send(response *orderer.DeliverResponse) error {
	s.status = response.GetStatus()
	return nil
}

func (s *oneSeek) RecvMsg(into any) error {
	if s.request == nil {
		s.idle()
		return io.EOF
	}
	into.(*message.Raw).Parts, s.request = [][]byte{s.request}, nil
	return nil
}

func TestStreamIsNoLaggardBetweenSeeks(t *testing.T) {
	source := chaintest.New(t, "1x1x1")
	store, err := channels.OpenStore(memfs.New(), "/data")
	fabrictest.Must(t, err)
	registry, err := channels.Open(channels.Options{
		Store: store, Consenter: &solo.Consenter{}, Signer: source.Nodes[0].Signer, Dialer: sourcetest.Dialer(source.Nodes[0]),
		Metrics: &disabled.Provider{}, Health: healthz.NewHealthHandler(),
	})
	fabrictest.Must(t, err)
	defer registry.Close()
	channel, err := registry.Join(source.Encoded(0))
	fabrictest.Must(t, err)
	for _, envelope := range source.Transactions(recentBlocks) {
		fabrictest.Must(t, channel.Ledger.Append(source.Add(envelope)))
	}

	handler := New(Options{Channels: registry, Metrics: &disabled.Provider{}, MaxReceiveBytes: 1 << 20, MaxSendBytes: 1 << 20, TimeWindow: time.Hour})
	first := &orderer.SeekInfo{Start: fabrictest.At(0), Stop: fabrictest.At(0)}
	stream := &oneSeek{
		request: msptest.Marshal(fabrictest.NewDraft(source.Client.Signer, common.HeaderType_DELIVER_SEEK_INFO, channel.Name, msptest.Marshal(first)).Sign(t)),
		idle: func() {
			if !handler.laggards.TryAcquire(maxLaggards) {
				t.Error("an idle stream keeps others from reading old blocks")
			}
		},
	}
	if fabrictest.Must(t, handler.Deliver(stream, message.Client{})); stream.status != common.Status_SUCCESS {
		t.Errorf("the seek ended with %v", stream.status)
	}
}
