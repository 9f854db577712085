package sim

import (
	"crypto"
	"crypto/sha256"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/envelope"
	"github.com/rcanopus/rcanopus/internal/fabrictest"
	"github.com/rcanopus/rcanopus/internal/netgen"
	"github.com/rcanopus/rcanopus/msp"
)

// blockEnvelopes is small, so that a cycle often makes several blocks.
const blockEnvelopes = 4

// shape has, for each group, the number of nodes in each superleaf.
type shape [][]int

func grid(text string) shape { return must(netgen.ParseShape(text)) }

// must is for the steps of a test's own preparation that cannot fail.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// brisk is a tuning under which faults play out in little simulated time.
func brisk() topology.Tuning {
	tuning := topology.DefaultTuning()
	tuning.ReportTimeout, tuning.LeaderTimeout = time.Second, time.Second
	tuning.PendingBytes = 64 << 10
	return tuning
}

// fixture is what all runs of one shape and tuning share, because it is dear to make.
type fixture struct {
	*netgen.Network
	config *channelconfig.Config
	// founders is the topology in the genesis block.
	founders  *topology.Topology
	envelopes [][]byte
}

// fixtures needs no lock: simulations run one at a time.
var fixtures = map[string]*fixture{}

// fixtureFor must be called in a bubble, whose clock the certificates follow.
func fixtureFor(nodes shape, tuning topology.Tuning) *fixture {
	return fixtureWith(nodes, tuning, topology.PeerProtocolRaft, topology.Protocol2)
}

func fixtureWith(nodes shape, tuning topology.Tuning, peerProtocol string, protocol topology.Protocol) *fixture {
	key := fmt.Sprint(nodes, tuning, peerProtocol, protocol)
	if fixtures[key] == nil {
		network := must(netgen.Generate(netgen.Spec{
			Shape: nodes, Tuning: tuning, PeerProtocol: peerProtocol, Protocol: protocol,
			BatchSize: channelconfig.BatchSize{MaxMessageCount: blockEnvelopes, PreferredMaxBytes: 1 << 20, AbsoluteMaxBytes: 2 << 20},
		}))
		fixtures[key] = &fixture{Network: network, config: must(channelconfig.FromBlock(network.Genesis)), founders: network.Topology}
	}
	return fixtures[key]
}

// parseConfig spares each node the checks of every organisation in the genesis block.
func (f *fixture) parseConfig(block *common.Block) (*channelconfig.Config, error) {
	if proto.Equal(block.Data, f.Genesis.Data) {
		return f.config, nil
	}
	return channelconfig.FromBlock(block)
}

// pooledEnvelope returns the same small transaction for the same index.
func (f *fixture) pooledEnvelope(index int) []byte {
	for len(f.envelopes) <= index {
		f.envelopes = append(f.envelopes, f.newEnvelope(8))
	}
	return f.envelopes[index]
}

func (f *fixture) newEnvelope(dataBytes int) []byte {
	signed := must(envelope.New(f.Client.Signer, common.HeaderType_MESSAGE, f.Channel, make([]byte, dataBytes)))
	return must(proto.Marshal(signed))
}

// batchSizeUpdate returns the CONFIG envelope that a front end would build to set MaxMessageCount.
func (f *fixture) batchSizeUpdate(t *testing.T, current *channelconfig.Config, count uint32) []byte {
	t.Helper()
	size := current.BatchSize()
	return f.configUpdate(t, current, fabrictest.SetOrdererValue("BatchSize", &orderer.BatchSize{
		MaxMessageCount: count, PreferredMaxBytes: size.PreferredMaxBytes, AbsoluteMaxBytes: size.AbsoluteMaxBytes,
	}))
}

func (f *fixture) configUpdate(t *testing.T, current *channelconfig.Config, edit fabrictest.Edit) []byte {
	t.Helper()
	update := &common.ConfigUpdateEnvelope{ConfigUpdate: must(proto.Marshal(fabrictest.ComputeUpdate(t, f.Channel, current.Proto(), edit)))}
	for _, admin := range f.OrdererAdmins {
		header := chain.SignatureHeader(admin.Signer.Serialize())
		signature := must(admin.Signer.Sign(append(header[:len(header):len(header)], update.ConfigUpdate...)))
		update.Signatures = append(update.Signatures, &common.ConfigSignature{SignatureHeader: header, Signature: signature})
	}
	request := must(envelope.New(f.OrdererAdmins[0].Signer, common.HeaderType_CONFIG_UPDATE, f.Channel, must(proto.Marshal(update))))
	built, _, err := current.ProposeUpdate(request, f.Nodes[0].Signer, time.Now())
	if err != nil {
		t.Fatalf("building a config transaction: %v", err)
	}
	return built
}

// notary remembers the real signatures that a run has made or verified, so
// that each costs one curve operation and not one per node.
type notary struct {
	mu   sync.Mutex
	good map[string]signed
	// checks counts the calls of verify.
	checks int
}

type signed struct {
	key     crypto.PublicKey
	message [sha256.Size]byte
}

func (n *notary) remember(key crypto.PublicKey, message, signature []byte) {
	entry := signed{key, sha256.Sum256(message)}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.good[string(signature)] = entry
}

func (n *notary) verify(key crypto.PublicKey, message, signature []byte) error {
	n.mu.Lock()
	entry, known := n.good[string(signature)]
	n.checks++
	n.mu.Unlock()
	if known && entry.message == sha256.Sum256(message) && entry.key.(interface{ Equal(crypto.PublicKey) bool }).Equal(key) {
		return nil
	}
	err := msp.Verify(key, message, signature)
	if err == nil {
		n.remember(key, message, signature)
	}
	return err
}

// notarised is a signer whose signatures the notary learns.
type notarised struct {
	*msp.Signer
	notary *notary
}

func (s notarised) Sign(message []byte) ([]byte, error) {
	signature, err := s.Signer.Sign(message)
	if err == nil {
		s.notary.remember(s.Certificate().PublicKey, message, signature)
	}
	return signature, err
}
