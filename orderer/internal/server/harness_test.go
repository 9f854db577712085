package server

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"testing"

	"github.com/hyperledger/fabric-lib-go/common/flogging"
	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/internal/fabrictest"
	"github.com/rcanopus/rcanopus/internal/netgen"
	"github.com/rcanopus/rcanopus/orderer/internal/localconfig"
	"github.com/rcanopus/rcanopus/orderer/internal/solo"
)

const (
	success     = common.Status_SUCCESS
	unavailable = common.Status_SERVICE_UNAVAILABLE
)

func TestMain(m *testing.M) {
	flogging.ActivateSpec("fatal")
	m.Run()
}

// node is a server in this process, with the consenter solo.
type node struct {
	*fabrictest.Site
	config    *localconfig.Config
	consenter *solo.Consenter
	// lend, if set, sees what the consenter is given.
	lend func(chain.Host)
	// wrap, if set, stands between the server and the consenter.
	wrap   func(chain.Consenter) chain.Consenter
	client *fabrictest.Client
	stop   func()
}

func newNode(t *testing.T, spec netgen.Spec) *node {
	n := &node{Site: fabrictest.NewSite(t, spec), consenter: &solo.Consenter{}}
	var err error
	n.config, err = localconfig.Load(n.ConfigPath)
	fabrictest.Must(t, err)
	return n
}

func (n *node) run(ctx context.Context) error {
	return Run(ctx, n.config, func(host chain.Host) (chain.Consenter, error) {
		if n.lend != nil {
			n.lend(host)
		}
		if n.wrap != nil {
			return n.wrap(n.consenter), nil
		}
		return n.consenter, nil
	})
}

// start runs the server until stop or the test's end, and joins it to new channels.
func (n *node) start(t *testing.T, channels ...string) *node {
	t.Helper()
	ctx, cancel := context.WithCancel(context.Background())
	ended := make(chan struct{})
	var err error
	go func() {
		defer close(ended)
		err = n.run(ctx)
	}()
	n.stop = sync.OnceFunc(func() {
		cancel()
		if <-ended; err != nil {
			t.Errorf("the server ended with: %v", err)
		}
	})
	t.Cleanup(n.stop)
	n.AwaitAdmin(t, ended, func() error { return err })
	for _, channel := range channels {
		n.Join(t, channel, n.Config)
	}
	n.client = n.Connect(t, n.Client)
	return n
}

func (n *node) transactions(t *testing.T, channel string, count, size int) (envelopes []*common.Envelope) {
	for range count {
		envelopes = append(envelopes, fabrictest.Transaction(t, n.Client.Signer, channel, make([]byte, size)))
	}
	return envelopes
}

// submit ends the test unless a new transaction gets the status, with a reason that has all the parts.
func (n *node) submit(t *testing.T, channel string, want common.Status, parts ...string) {
	t.Helper()
	reason := n.client.Submit(t, n.transactions(t, channel, 1, 10)[0], want)
	for _, part := range parts {
		if !strings.Contains(reason, part) {
			t.Fatalf("the reason %q lacks %q", reason, part)
		}
	}
}

// send starts a stream. The function that it returns waits for the end, and checks the statuses.
func (n *node) send(t *testing.T, envelopes ...*common.Envelope) func(want ...common.Status) {
	var answers []*orderer.BroadcastResponse
	var err error
	var stream sync.WaitGroup
	ctx := fabrictest.Context(t)
	stream.Go(func() { answers, err = n.client.Broadcast(ctx, envelopes...) })
	return func(want ...common.Status) {
		t.Helper()
		if stream.Wait(); err != nil || len(answers) != len(want) {
			t.Fatalf("got %d answers and %v; want %d answers", len(answers), err, len(want))
		}
		for i, answer := range answers {
			if answer.Status != want[i] {
				t.Fatalf("answer %d is %v; want %s", i, answer, want[i])
			}
		}
	}
}

func (n *node) hold(channel string) *solo.Chain {
	running := n.consenter.Chain(channel)
	running.Hold()
	return running
}

func awaitHeld(t *testing.T, running *solo.Chain, want int) {
	t.Helper()
	fabrictest.Await(t, func() error {
		if got := running.Held(); got != want {
			return fmt.Errorf("the chain holds %d envelopes; want %d", got, want)
		}
		return nil
	})
}

// stored asks for the blocks that exist, from one on.
func stored(from uint64) *orderer.SeekInfo {
	info := fabrictest.From(from)
	info.Behavior = orderer.SeekInfo_FAIL_IF_NOT_READY
	return info
}

func (n *node) health(t *testing.T) fabrictest.Reply {
	t.Helper()
	return n.Operate(t, fabrictest.Request{Path: "/healthz"})
}
