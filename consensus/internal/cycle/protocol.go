package cycle

import (
	"encoding/hex"

	"github.com/rcanopus/rcanopus/blockcutter"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

// NewestProtocol is the latest that this program runs.
const NewestProtocol = topology.Protocol2

// Protocol is all that differs between the versions of the protocol. No other code asks for a version's number.
type Protocol struct {
	// NamesGenesis says that every signature names the genesis block, and that a node must show its own to be heard.
	NamesGenesis bool
	// AcknowledgesByNumber says that a sibling may run a program that names no roots when it holds a lane.
	AcknowledgesByNumber bool
	// BarrierBytes is the size of a barrier's one envelope, which is random.
	BarrierBytes int
	// NeedsApprovals says that a change of the topology counts only if f+1 superleaves have found the nodes ready for it.
	NeedsApprovals bool
	// Cut splits a cycle's envelopes into blocks.
	Cut func(envelopes [][]byte, size channelconfig.BatchSize) [][][]byte
}

var protocols = map[topology.Protocol]Protocol{
	topology.Protocol1: {AcknowledgesByNumber: true, BarrierBytes: 1, Cut: blockcutter.Cut},
	topology.Protocol2: {NamesGenesis: true, BarrierBytes: 16, NeedsApprovals: true, Cut: blockcutter.CutV2},
}

// ProtocolOf returns the rules that a topology's protocol brings.
func ProtocolOf(members *topology.Topology) Protocol { return protocols[members.Protocol()] }

// Domain returns the name under which a channel's nodes sign. No channel's ID has a slash.
func (p Protocol) Domain(channelID string, genesisHash []byte) string {
	if !p.NamesGenesis {
		return channelID
	}
	return channelID + "/" + hex.EncodeToString(genesisHash)
}
