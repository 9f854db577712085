package server

import (
	"context"
	"strings"
	"testing"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/internal/fabrictest"
	"github.com/rcanopus/rcanopus/internal/msptest"
	"github.com/rcanopus/rcanopus/internal/netgen"
	"github.com/rcanopus/rcanopus/orderer/internal/localconfig"
)

// scripted is a consenter that shows the test each transaction, and answers as the test says.
type scripted struct {
	chain.Consenter
	ordered  chan chain.Transaction
	verdicts verdicts
}

type scriptedChain struct {
	chain.Chain
	script *scripted
}

type verdicts chan error

func (v verdicts) Wait(ctx context.Context) error {
	select {
	case err := <-v:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (s *scripted) HandleChain(ledger chain.Ledger) (chain.Chain, error) {
	running, err := s.Consenter.HandleChain(ledger)
	return scriptedChain{running, s}, err
}

func (c scriptedChain) Order(_ context.Context, tx chain.Transaction) (chain.Receipt, error) {
	c.script.ordered <- tx
	return c.script.verdicts, nil
}

func startScripted(t *testing.T, ack string, channels ...string) (*node, *scripted) {
	n, script := newNode(t, netgen.Spec{}), &scripted{ordered: make(chan chain.Transaction, 8), verdicts: make(verdicts, 8)}
	n.config.Consensus.Ack = ack
	n.wrap = func(inner chain.Consenter) chain.Consenter {
		script.Consenter = inner
		return script
	}
	return n.start(t, channels...), script
}

func TestTransactionsCarryTheirStreamAndTheAckSetting(t *testing.T) {
	for _, ack := range []string{localconfig.AckHeld, localconfig.AckCommitted} {
		n, script := startScripted(t, ack, "a", "b")
		a, b := n.transactions(t, "a", 3, 10), n.transactions(t, "b", 1, 10)
		for range 4 {
			script.verdicts <- nil
		}
		n.send(t, a[0], b[0], a[1])(successes(3)...)
		n.send(t, a[2])(success)
		for i, first := range []*common.Envelope{a[0], b[0], a[0], a[2]} {
			if tx := <-script.ordered; tx.Stream != chain.KeyOf(msptest.Marshal(first)) || tx.AwaitCommit != (ack == localconfig.AckCommitted) {
				t.Errorf("under Ack: %s, transaction %d has stream %x and AwaitCommit %t", ack, i, tx.Stream, tx.AwaitCommit)
			}
		}
	}
}

// leaveToOrderers takes a policy's rights from the application organisations.
func leaveToOrderers(policy string) fabrictest.Edit {
	return func(root *common.ConfigGroup) {
		root.Policies[policy].Policy = root.Groups["Orderer"].Groups["Orderer1MSP"].Policies[policy].Policy
	}
}

func TestDroppedTransactionGetsItsRealStatus(t *testing.T) {
	const dropped = "dropped at commit"
	for _, test := range []struct {
		verdict error
		edit    fabrictest.Edit
		want    common.Status
		reasons []string
	}{
		{chain.ErrDropped, leaveToOrderers("Writers"), common.Status_FORBIDDEN, []string{dropped, "/Channel/Writers"}},
		{
			chain.ErrDropped, fabrictest.SetOrdererValue("BatchSize", &orderer.BatchSize{MaxMessageCount: 1, PreferredMaxBytes: 1, AbsoluteMaxBytes: 90_000}),
			common.Status_BAD_REQUEST, []string{dropped, "the channel allows 90000"},
		},
		{chain.ErrDropped, fabrictest.SetBatchTimeout("2s"), unavailable, []string{dropped, "send it again"}},
		{chain.ErrEquivocation, fabrictest.SetBatchTimeout("2s"), common.Status_BAD_REQUEST, []string{"fresh nonce"}},
	} {
		n, script := startScripted(t, localconfig.AckCommitted, "a")
		stream, err := orderer.NewAtomicBroadcastClient(n.client.Conn).Broadcast(fabrictest.Context(t))
		fabrictest.Must(t, err)
		fabrictest.Must(t, stream.Send(n.transactions(t, "a", 1, 100_000)[0]))
		<-script.ordered
		n.client.Submit(t, n.Update(t, "a", n.Config, test.edit), success)
		script.verdicts <- test.verdict
		answer, err := stream.Recv()
		fabrictest.Must(t, err)
		for _, reason := range test.reasons {
			if answer.Status != test.want || !strings.Contains(answer.Info, reason) {
				t.Errorf("got %v; want %v and %q", answer, test.want, reason)
			}
		}
	}
}
