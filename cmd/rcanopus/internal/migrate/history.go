package migrate

import (
	"maps"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	mspproto "github.com/hyperledger/fabric-protos-go-apiv2/msp"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/cmd/rcanopus/internal/configfile"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

const mspTypeX509 = 0

// parseHistoricConfig reads a config well enough to verify the blocks after it.
// An old channel may once have had what RCanopus refuses: Kafka, or an Idemix
// organisation. Neither bears on who signs blocks, so it is left out here. The
// config at the switch is read in full.
func parseHistoricConfig(block *common.Block) (*channelconfig.Config, error) {
	config, refusal := channelconfig.FromBlock(block)
	if refusal == nil {
		return config, nil
	}
	opened, err := configfile.OpenBlock(block)
	if err != nil {
		return nil, refusal
	}
	root := opened.GetConfig().GetChannelGroup()
	consensus := root.GetGroups()[ordererGroup].GetValues()[consensusTypeValue]
	if consensus == nil {
		return nil, refusal
	}
	if consensus.Value, err = proto.Marshal(&orderer.ConsensusType{Type: topology.PeerProtocolRaft}); err != nil {
		return nil, err
	}
	maps.DeleteFunc(root.Groups["Application"].GetGroups(), func(_ string, org *common.ConfigGroup) bool {
		var member mspproto.MSPConfig
		return proto.Unmarshal(org.GetValues()["MSP"].GetValue(), &member) == nil && member.Type != mspTypeX509
	})
	return channelconfig.New(opened.Channel, opened.Config)
}
