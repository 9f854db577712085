package topology_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/netgen"
)

// channel is a generated network whose config a test may edit. Its first group
// has superleaves 1 to 4 and nodes 1 to 5, its second superleaf 5 and node 6.
type channel struct {
	*netgen.Network
	tb testing.TB
}

func newChannel(tb testing.TB, capability string) *channel {
	tb.Helper()
	network, err := netgen.Generate(netgen.Spec{Shape: [][]int{{2, 1, 1, 1}, {1}}, ChannelCapability: capability})
	must(tb, err)
	return &channel{network, tb}
}

// copyFor spares each case of a table the making of keys.
func (c *channel) copyFor(tb testing.TB) *channel {
	network := *c.Network
	network.Config = proto.CloneOf(c.Config)
	var err error
	network.Topology, err = topology.New(c.Topology.Groups, c.Topology.Tuning)
	must(tb, err)
	return &channel{&network, tb}
}

func (c *channel) orderer() *common.ConfigGroup { return c.Config.ChannelGroup.Groups["Orderer"] }

func (c *channel) parsed() *channelconfig.Config {
	c.tb.Helper()
	config, err := channelconfig.New(c.Channel, c.Config)
	must(c.tb, err)
	return config
}

func (c *channel) read() (*topology.Topology, error) {
	c.tb.Helper()
	return topology.FromConfig(c.parsed())
}

func (c *channel) marshal(message proto.Message) []byte {
	c.tb.Helper()
	raw, err := proto.Marshal(message)
	must(c.tb, err)
	return raw
}

// edit changes the message that raw holds.
func edit[M proto.Message](c *channel, raw *[]byte, message M, change func(M)) {
	c.tb.Helper()
	must(c.tb, proto.Unmarshal(*raw, message))
	change(message)
	*raw = c.marshal(message)
}

func (c *channel) lines() []string { return c.parsed().KafkaBrokers() }

func (c *channel) setLines(lines []string) {
	c.orderer().Values["KafkaBrokers"].Value = c.marshal(&orderer.KafkaBrokers{Brokers: lines}) //nolint:staticcheck // It holds the topology.
}

// replace edits the first line that has the old text, and returns its number.
func (c *channel) replace(old, replacement string) int {
	c.tb.Helper()
	lines := c.lines()
	index := slices.IndexFunc(lines, func(line string) bool { return strings.Contains(line, old) })
	if index < 0 {
		c.tb.Fatalf("no line has %q: %q", old, lines)
	}
	lines[index] = strings.Replace(lines[index], old, replacement, 1)
	c.setLines(lines)
	return index + 1
}

func (c *channel) blockPolicy() *common.Policy { return c.orderer().Policies["BlockValidation"].Policy }

func (c *channel) editPolicy(change func(*common.SignaturePolicyEnvelope)) {
	edit(c, &c.blockPolicy().Value, &common.SignaturePolicyEnvelope{}, change)
}

func (c *channel) setType(name string) {
	c.orderer().Values["ConsensusType"].Value = c.marshal(&orderer.ConsensusType{Type: name})
}

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

func wantError(tb testing.TB, err error, parts ...string) {
	tb.Helper()
	for _, part := range parts {
		if err == nil || !strings.Contains(err.Error(), part) {
			tb.Fatalf("want an error that says %q, got %v", part, err)
		}
	}
}

func (c *channel) wantTopology(wanted *topology.Topology) {
	c.tb.Helper()
	got, err := c.read()
	must(c.tb, err)
	if !got.Equal(wanted) {
		c.tb.Fatalf("the config reads as another topology: %q", c.lines())
	}
}
