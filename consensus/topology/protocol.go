package topology

import (
	"fmt"

	"github.com/hyperledger/fabric-protos-go-apiv2/orderer/etcdraft"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain/channelconfig"
)

// Protocol is the version of all that a channel's nodes must agree on: signed bytes, the
// cutting of blocks and the meaning of a vote. An orderer capability selects it.
type Protocol uint32

// The protocols that this program runs.
const (
	Protocol1 Protocol = 1
	Protocol2 Protocol = 2
)

// Protocol returns the protocol that the channel runs. New gives Protocol1.
func (t *Topology) Protocol() Protocol { return max(t.protocol, Protocol1) }

// WithProtocol returns the same members and tuning under a protocol.
func (t *Topology) WithProtocol(protocol Protocol) (*Topology, error) {
	if protocol != Protocol1 && protocol != Protocol2 {
		return nil, fmt.Errorf("there is no protocol %d; use %d or %d", protocol, Protocol1, Protocol2)
	}
	changed := *t
	changed.protocol = protocol
	return &changed, nil
}

func protocolOf(config *channelconfig.Config) Protocol {
	if config.HasOrdererCapability(channelconfig.RCanopusV2Capability) {
		return Protocol2
	}
	return Protocol1
}

// capabilities lists the orderer capabilities that select the protocol.
func (p Protocol) capabilities() []string {
	if p == Protocol2 {
		return []string{channelconfig.RCanopusCapability, channelconfig.RCanopusV2Capability}
	}
	return []string{channelconfig.RCanopusCapability}
}

// commitsIgnoredEdits says that some nodes may not look for such edits of the Orderers value, so that none may drop one at commit.
func (p Protocol) commitsIgnoredEdits() bool { return p == Protocol1 }

// consensusMetadata has Fabric's default options for Raft. Nodes ignore
// them, but tools built on fabric-config cannot read a channel that has none.
func (p Protocol) consensusMetadata(peerProtocol string) ([]byte, error) {
	if p == Protocol1 || peerProtocol != PeerProtocolRaft {
		return nil, nil
	}
	return proto.MarshalOptions{Deterministic: true}.Marshal(&etcdraft.ConfigMetadata{Options: &etcdraft.Options{
		TickInterval: "500ms", ElectionTick: 10, HeartbeatTick: 1, MaxInflightBlocks: 5, SnapshotIntervalSize: 16 << 20,
	}})
}
