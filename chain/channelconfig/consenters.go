package channelconfig

import (
	"errors"
	"fmt"
	"slices"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer/etcdraft"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer/smartbft"
	"google.golang.org/protobuf/proto"
)

const prepareRemedy = `To change the channel's orderers, use "rcanopus config prepare"`

// ignoredConsenters finds consenters where Fabric's orderer looks for them and RCanopus
// does not. Package topology compares those in the Orderer group's Orderers value with the nodes.
func (c *Config) ignoredConsenters() (found []hazard) {
	if !c.HasOrdererCapability(RCanopusCapability) {
		return nil
	}
	var raft etcdraft.ConfigMetadata
	metadata := c.consensus.Metadata
	parses := proto.Unmarshal(metadata, &raft) == nil
	if parses && len(raft.Consenters) > 0 {
		found = append(found, hazard{"raft " + listOf(raft.Consenters), errors.New(
			"the metadata of ConsensusType lists consenters, which RCanopus would ignore; list none there. " + prepareRemedy)})
	}
	if c.ConsensusType() == "BFT" {
		parses = proto.Unmarshal(metadata, &smartbft.Options{}) == nil
	}
	if !parses {
		found = append(found, hazard{"metadata " + string(metadata), fmt.Errorf(
			"the metadata of ConsensusType does not parse as that of %q; leave it as it was, or empty. %s", c.ConsensusType(), prepareRemedy)})
	}
	if len(c.channelConsenters) > 0 {
		found = append(found, hazard{"channel " + listOf(c.channelConsenters), fmt.Errorf(
			"value %s/Orderers lists consenters, which RCanopus would ignore; remove it. %s", channelPath, prepareRemedy)})
	}
	return found
}

// listOf gives the same text for the same consenters.
func listOf[Consenter *etcdraft.Consenter | *common.Consenter](consenters []Consenter) string {
	var list []byte
	for _, consenter := range consenters {
		raw, _ := proto.MarshalOptions{Deterministic: true}.Marshal(proto.Message(consenter)) // It was unmarshalled.
		list = fmt.Appendf(list, "%x,", raw)
	}
	return string(list)
}

// checkOrderersKept refuses an update that takes all consenters out of the Orderers value and none out of the topology.
func (c *Config) checkOrderersKept(next *Config) error {
	emptied := len(c.consenters) > 0 && len(next.consenters) == 0 && next.isV3()
	if emptied && c.HasOrdererCapability(RCanopusCapability) && slices.Equal(c.kafkaBrokers, next.kafkaBrokers) {
		return errors.New("the update removes the consenters from the Orderers value, which RCanopus would ignore; keep them. " + prepareRemedy)
	}
	return nil
}
