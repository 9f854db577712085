package server

import (
	"context"
	"fmt"
	"testing"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"

	"github.com/rcanopus/rcanopus/internal/fabrictest"
	"github.com/rcanopus/rcanopus/internal/netgen"
)

func TestOpenStreamsAreBounded(t *testing.T) {
	const limit = 16384
	n := newNode(t, netgen.Spec{}).start(t, "a")
	service := orderer.NewAtomicBroadcastClient(n.client.Conn)
	// Each opens a silent stream, and returns the wait for its first answer.
	for name, open := range map[string]func(context.Context) func() common.Status{
		"Broadcast": func(ctx context.Context) func() common.Status {
			stream, err := service.Broadcast(ctx)
			fabrictest.Must(t, err)
			return func() common.Status { answer, _ := stream.Recv(); return answer.GetStatus() }
		},
		"Deliver": func(ctx context.Context) func() common.Status {
			stream, err := service.Deliver(ctx)
			fabrictest.Must(t, err)
			return func() common.Status { answer, _ := stream.Recv(); return answer.GetStatus() }
		},
	} {
		ctx, cancel := context.WithCancel(fabrictest.Context(t))
		answers := make(chan common.Status, limit+1)
		for range limit + 1 {
			await := open(ctx)
			go func() { answers <- await() }()
		}
		if first := <-answers; first != common.Status_SERVICE_UNAVAILABLE {
			t.Errorf("one %s stream too many got %v", name, first)
		}
		cancel()
	}
	fabrictest.Await(t, func() error {
		_, delivery := n.client.Seek(t, n.Client.Signer, "a", stored(0)).Rest(t)
		answers, err := n.client.Broadcast(fabrictest.Context(t), n.transactions(t, "a", 1, 10)...)
		if err != nil || answers[0].Status != success || delivery != common.Status_NOT_FOUND {
			return fmt.Errorf("after the streams ended: %v, %v and %w", delivery, answers, err)
		}
		return nil
	})
}
