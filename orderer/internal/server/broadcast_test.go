package server

import (
	"bytes"
	"errors"
	"net/http"
	"slices"
	"testing"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	mspproto "github.com/hyperledger/fabric-protos-go-apiv2/msp"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/rcanopus/rcanopus/internal/fabrictest"
	"github.com/rcanopus/rcanopus/internal/msptest"
	"github.com/rcanopus/rcanopus/internal/netgen"
	"github.com/rcanopus/rcanopus/orderer/internal/message"
)

func successes(count int) []common.Status { return slices.Repeat([]common.Status{success}, count) }

func TestStreamReadsAheadAndKeepsOrder(t *testing.T) {
	n := newNode(t, netgen.Spec{}).start(t, "a")
	// The large ones take longer to verify than those behind them.
	var envelopes []*common.Envelope
	for range 5 {
		envelopes = slices.Concat(envelopes, n.transactions(t, "a", 1, 1<<20), n.transactions(t, "a", 19, 10))
	}
	running := n.hold("a")
	wantAnswers := n.send(t, envelopes...)
	awaitHeld(t, running, len(envelopes))
	running.Release()
	wantAnswers(successes(len(envelopes))...)
	for i, block := range n.client.Seek(t, n.Client.Signer, "a", stored(1)).Want(t, len(envelopes), common.Status_NOT_FOUND) {
		if !bytes.Equal(block.Data.Data[0], msptest.Marshal(envelopes[i])) {
			t.Fatalf("block %d does not hold envelope %d", block.Header.Number, i)
		}
	}
}

func TestStalledStreamIsBoundedAndDisturbsNoOther(t *testing.T) {
	n := newNode(t, netgen.Spec{}).start(t, "a", "b")
	running := n.hold("a")
	wantAnswers := n.send(t, n.transactions(t, "a", 5, 5<<20)...)
	awaitHeld(t, running, 3)
	n.send(t, n.transactions(t, "b", 5, 5<<20)...)(successes(5)...)
	if held := running.Held(); held != 3 {
		t.Fatalf("the stream has %d envelopes of 5 MiB unanswered; its window takes 3", held)
	}
	running.Release()
	wantAnswers(successes(5)...)
}

func TestRefusalWaitsItsTurn(t *testing.T) {
	n := newNode(t, netgen.Spec{}).start(t, "a")
	running := n.hold("a")
	good := n.transactions(t, "a", 3, 10)
	wantAnswers := n.send(t, good[0], good[1], &common.Envelope{}, good[2])
	awaitHeld(t, running, 2)
	running.Release()
	wantAnswers(success, success, common.Status_BAD_REQUEST)
	n.client.Seek(t, n.Client.Signer, "a", stored(1)).Want(t, 2, common.Status_NOT_FOUND)
}

func TestEnvelopeIsStoredAsPeersEncodeIt(t *testing.T) {
	n := newNode(t, netgen.Spec{}).start(t, "a")
	envelope := n.transactions(t, "a", 1, 10)[0]
	stream, err := orderer.NewAtomicBroadcastClient(n.client.Conn).Broadcast(fabrictest.Context(t))
	fabrictest.Must(t, err)
	reversed := [][]byte{msptest.Marshal(&common.Envelope{Signature: envelope.Signature}), msptest.Marshal(&common.Envelope{Payload: envelope.Payload})}
	for i, want := range []common.Status{success, common.Status_BAD_REQUEST} {
		fabrictest.Must(t, stream.SendMsg(&message.Raw{Parts: [][][]byte{reversed, {{0xff}}}[i]}))
		if answer, err := stream.Recv(); answer.GetStatus() != want {
			t.Fatalf("got %v, %v; want %s", answer, err, want)
		}
	}
	if block := n.client.Seek(t, n.Client.Signer, "a", stored(1)).Block(t); !bytes.Equal(block.Data.Data[0], msptest.Marshal(envelope)) {
		t.Fatal("the block holds an envelope that changes when it is marshalled again")
	}
}

func TestMessageSizeLimits(t *testing.T) {
	n := newNode(t, netgen.Spec{})
	n.config.General.MaxRecvMsgSize, n.config.General.MaxSendMsgSize = 50_000, 30_000
	n.start(t, "a")
	answers, err := n.client.Broadcast(fabrictest.Context(t), n.transactions(t, "a", 1, 40_000)[0], n.transactions(t, "a", 1, 50_000)[0])
	if msptest.WantError(t, err, "General.MaxRecvMsgSize"); status.Code(err) != codes.ResourceExhausted || len(answers) != 1 {
		t.Fatalf("got %v and %v", answers, err)
	}
	_, err = n.client.Seek(t, n.Client.Signer, "a", stored(1)).Recv()
	msptest.WantError(t, err, "General.MaxSendMsgSize")
}

func TestExpirationChecksCanBeTurnedOff(t *testing.T) {
	ca := msptest.NewCA("root")
	expired := ca.Issue("user", msptest.Expired).As("Org2MSP")
	n := newNode(t, netgen.Spec{ApplicationOrgs: []*mspproto.FabricMSPConfig{msptest.Config("Org2MSP", ca)}})
	n.config.General.Authentication.NoExpirationChecks = true
	n.start(t, "a")
	n.client.Submit(t, fabrictest.Transaction(t, expired, "a", nil), success)
	n.client.Seek(t, expired, "a", stored(1)).Want(t, 1, common.Status_NOT_FOUND)
}

func TestUpdateIsBuiltAgainWhenAnotherCameFirst(t *testing.T) {
	n := newNode(t, netgen.Spec{}).start(t, "a")
	running := n.hold("a")
	var wantAnswers []func(...common.Status)
	for i, edit := range []fabrictest.Edit{
		fabrictest.SetBatchTimeout("2s"),
		fabrictest.SetOrdererValue("ChannelRestrictions", &orderer.ChannelRestrictions{MaxCount: 5}),
		fabrictest.SetBatchTimeout("3s"),
	} {
		wantAnswers = append(wantAnswers, n.send(t, n.Update(t, "a", n.Config, edit)))
		awaitHeld(t, running, i+1)
	}
	running.Release()
	wantAnswers[0](success)
	wantAnswers[1](success)
	wantAnswers[2](common.Status_BAD_REQUEST) // it was made for the timeout that the first replaced
	n.client.Seek(t, n.Client.Signer, "a", stored(1)).Want(t, 2, common.Status_NOT_FOUND)
}

func TestEnvelopeBehindAnUpdateMeetsTheNewConfig(t *testing.T) {
	n := newNode(t, netgen.Spec{}).start(t, "a")
	running := n.hold("a")
	smaller := fabrictest.SetOrdererValue("BatchSize", &orderer.BatchSize{MaxMessageCount: 1, PreferredMaxBytes: 50_000, AbsoluteMaxBytes: 50_000})
	wantAnswers := n.send(t, n.Update(t, "a", n.Config, smaller), n.transactions(t, "a", 1, 60_000)[0])
	awaitHeld(t, running, 1)
	n.submit(t, "other", common.Status_BAD_REQUEST) // a turn for the workers, which check the envelope under the old config
	running.Release()
	wantAnswers(success, common.Status_BAD_REQUEST)
}

func TestConsenterMayRefuseAnUpdate(t *testing.T) {
	n := newNode(t, netgen.Spec{}).start(t, "a")
	n.stop()
	n.consenter.Refusal = errors.New("the topology is bad")
	n.start(t)
	update := msptest.Marshal(n.Update(t, "a", n.Config, fabrictest.SetBatchTimeout("2s")))
	n.Administer(t, fabrictest.Upload(t, http.MethodPut, "config-update-envelope", update)).Want(t, http.StatusBadRequest, "the topology is bad")
}
