package conformance

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"sync"
	"testing"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer/etcdraft"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/internal/fabrictest"
	"github.com/rcanopus/rcanopus/internal/msptest"
	"github.com/rcanopus/rcanopus/internal/netgen"
)

const (
	success     = common.Status_SUCCESS
	badRequest  = common.Status_BAD_REQUEST
	forbidden   = common.Status_FORBIDDEN
	notFound    = common.Status_NOT_FOUND
	unavailable = common.Status_SERVICE_UNAVAILABLE
)

var (
	batchSize = channelconfig.BatchSize{MaxMessageCount: 10, PreferredMaxBytes: 100_000, AbsoluteMaxBytes: 500_000}
	garbage   = []byte{0xff, 0xff, 0xff}
	binDir    string
)

func TestMain(m *testing.M) {
	var err error
	if binDir, err = os.MkdirTemp("", "rcanopus-conformance-"); err != nil {
		panic(err)
	}
	defer os.RemoveAll(binDir)
	m.Run()
}

var build = sync.OnceValues(func() ([]byte, error) {
	return exec.Command("go", "build", "-buildvcs=false", "-o", binDir, "../../cmd/orderer").CombinedOutput()
})

func stockProgram(t *testing.T, name string) string {
	t.Helper()
	dir := os.Getenv("FABRIC_BIN")
	if dir == "" {
		t.Skip("set FABRIC_BIN to the folder of stock Fabric's binaries to run this test")
	}
	return filepath.Join(dir, name)
}

// subject is a running orderer of either kind.
type subject struct {
	*fabrictest.Site
	stock    bool
	channels int
}

// onBoth runs a test against each kind of orderer. Both read the same orderer.yaml.
func onBoth(t *testing.T, spec netgen.Spec, test func(*testing.T, *subject)) {
	if testing.Short() {
		t.Skip("runs real processes, so it is skipped with -short")
	}
	run := func(t *testing.T, program string, stock bool) {
		spec.BatchSize = batchSize
		s := &subject{Site: fabrictest.NewSite(t, spec), stock: stock}
		if stock {
			s.selectRaft(t)
		}
		command := exec.Command(program)
		command.Env = s.Environment("ORDERER_METRICS_PROVIDER=prometheus")
		s.Start(t, command)
		test(t, s)
	}
	t.Run("rcanopus", func(t *testing.T) {
		if output, err := build(); err != nil {
			t.Fatalf("building the orderer: %v\n%s", err, output)
		}
		run(t, filepath.Join(binDir, "orderer"), false)
	})
	t.Run("stock", func(t *testing.T) { run(t, stockProgram(t, "orderer"), true) })
}

// selectRaft makes the site's config one for Fabric's Raft consenter.
func (s *subject) selectRaft(t *testing.T) {
	certificate, err := os.ReadFile(s.Path(s.Nodes[0].TLSDir(), "server.crt"))
	fabrictest.Must(t, err)
	var port uint32
	_, err = fmt.Sscanf(s.Address, "127.0.0.1:%d", &port)
	fabrictest.Must(t, err)
	metadata := &etcdraft.ConfigMetadata{
		Consenters: []*etcdraft.Consenter{{Host: "127.0.0.1", Port: port, ClientTlsCert: certificate, ServerTlsCert: certificate}},
		Options:    &etcdraft.Options{TickInterval: "20ms", ElectionTick: 10, HeartbeatTick: 1, MaxInflightBlocks: 5, SnapshotIntervalSize: 16 << 20},
	}
	root := s.Config.ChannelGroup
	fabrictest.SetOrdererValue("ConsensusType", &orderer.ConsensusType{Type: "etcdraft", Metadata: msptest.Marshal(metadata)})(root)
	fabrictest.SetOrdererValue("Capabilities", &common.Capabilities{Capabilities: map[string]*common.Capability{"V2_0": {}}})(root)
	fabrictest.SetBatchTimeout("20ms")(root)
}

// differ returns what this kind of orderer should do, where the two differ on purpose.
func differ[T comparable](s *subject, ours, stock T) T {
	if s.stock {
		return stock
	}
	return ours
}

// channel is a joined channel, and a reader that has seen every block up to next.
type channel struct {
	*subject
	client *fabrictest.Client
	name   string
	config *common.Config
	next   uint64
}

// join returns a new channel once it orders.
func (s *subject) join(t *testing.T) *channel {
	t.Helper()
	s.channels++
	c := &channel{subject: s, name: fmt.Sprintf("channel%d", s.channels), config: s.Config, next: 1}
	s.Join(t, c.name, c.config)
	c.client = s.Connect(t, s.Client)
	first := c.transaction(t)
	fabrictest.Await(t, func() error {
		answers, err := c.client.Broadcast(t.Context(), first)
		if err == nil && answers[0].Status != success {
			err = fmt.Errorf("the channel answers %v", answers)
		}
		return err
	})
	c.wantOrdered(t, first)
	return c
}

func (c *channel) draft() *fabrictest.Draft {
	return fabrictest.NewDraft(c.Client.Signer, common.HeaderType_ENDORSER_TRANSACTION, c.name, []byte("a transaction"))
}

func (c *channel) transaction(t *testing.T) *common.Envelope { return c.draft().Sign(t) }

// nextBlock waits for a block. It reads as the orderer's admin, whom maintenance does not shut out.
func (c *channel) nextBlock(t *testing.T) *common.Block {
	t.Helper()
	position := fabrictest.At(c.next)
	c.next++
	return c.client.Seek(t, c.OrdererAdmins[0].Signer, c.name, &orderer.SeekInfo{Start: position, Stop: position}).Want(t, 1, success)[0]
}

// wantOrdered checks that the next blocks hold these envelopes, byte for byte, and no others.
func (c *channel) wantOrdered(t *testing.T, envelopes ...*common.Envelope) (blocks []*common.Block) {
	t.Helper()
	var got [][]byte
	for len(got) < len(envelopes) {
		blocks = append(blocks, c.nextBlock(t))
		got = append(got, blocks[len(blocks)-1].Data.Data...)
	}
	if !slices.EqualFunc(got, envelopes, func(raw []byte, want *common.Envelope) bool { return bytes.Equal(raw, msptest.Marshal(want)) }) {
		t.Fatalf("the blocks before %d hold %d envelopes that are not the %d that were sent, in their order", c.next, len(got), len(envelopes))
	}
	return blocks
}

// order commits one transaction, and so shows that nothing else was ordered before it.
func (c *channel) order(t *testing.T) *common.Block {
	t.Helper()
	envelope := c.transaction(t)
	c.client.Submit(t, envelope, success)
	return c.wantOrdered(t, envelope)[0]
}

// reconfigure commits an edit, and returns its block.
func (c *channel) reconfigure(t *testing.T, edit fabrictest.Edit) *common.Block {
	t.Helper()
	update := c.Update(t, c.name, c.config, edit)
	c.client.Submit(t, update, success)
	return c.wantConfig(t, update)
}

func (c *channel) wantConfig(t *testing.T, update *common.Envelope) *common.Block {
	t.Helper()
	block := c.nextBlock(t)
	if !chain.IsConfigBlock(block) {
		t.Fatalf("block %d is not a config block", block.Header.Number)
	}
	var envelope common.Envelope
	var payload common.Payload
	var content common.ConfigEnvelope
	fabrictest.Must(t, proto.Unmarshal(block.Data.Data[0], &envelope))
	fabrictest.Must(t, proto.Unmarshal(envelope.Payload, &payload))
	fabrictest.Must(t, proto.Unmarshal(payload.Data, &content))
	if !proto.Equal(content.LastUpdate, update) || content.Config.Sequence != c.config.Sequence+1 {
		t.Fatalf("block %d has sequence %d after %d, or another last_update than was sent", block.Header.Number, content.Config.Sequence, c.config.Sequence)
	}
	c.config = content.Config
	return block
}
