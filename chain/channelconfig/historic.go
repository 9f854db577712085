package channelconfig

import (
	"maps"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	mspproto "github.com/hyperledger/fabric-protos-go-apiv2/msp"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"
	"google.golang.org/protobuf/proto"
)

// FromHistoricBlock reads a config well enough to verify the blocks after it, and for
// nothing else. A migrated channel may once have had what FromBlock refuses: Kafka, or an
// Idemix organisation that it cannot use. Neither bears on who signs blocks, so it is left out.
func FromHistoricBlock(block *common.Block) (*Config, error) {
	channelID, source, err := openBlock(block)
	if err != nil {
		return nil, err
	}
	config, refusal := New(channelID, source)
	root := source.GetChannelGroup()
	consensus := root.GetGroups()["Orderer"].GetValues()["ConsensusType"]
	if refusal == nil || consensus == nil {
		return config, refusal
	}
	if consensus.Value, err = proto.Marshal(&orderer.ConsensusType{Type: "etcdraft"}); err != nil {
		return nil, err
	}
	maps.DeleteFunc(root.Groups["Application"].GetGroups(), func(_ string, org *common.ConfigGroup) bool {
		var member mspproto.MSPConfig
		return proto.Unmarshal(org.GetValues()["MSP"].GetValue(), &member) == nil && member.Type != mspTypeX509
	})
	return New(channelID, source)
}
