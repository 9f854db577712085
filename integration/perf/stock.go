package main

import (
	"errors"
	"net/netip"
	"os"
	"path/filepath"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	mspproto "github.com/hyperledger/fabric-protos-go-apiv2/msp"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer/etcdraft"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer/smartbft"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/netgen"
)

// Stock's tuning: large blocks, a short wait for them, a large pool, and no timeout that a full pool could set off.
// A BFT follower that is behind at the end catches up only after ten heartbeats, so there is one a second.
const (
	stockBlockTransactions = 1000
	stockBlockBytes        = 10 << 20
	stockBatchTimeout      = "50ms"
)

var (
	bftOptions = &smartbft.Options{
		RequestBatchMaxCount: stockBlockTransactions, RequestBatchMaxBytes: stockBlockBytes, RequestBatchMaxInterval: stockBatchTimeout,
		IncomingMessageBufferSize: 200, RequestPoolSize: 100_000,
		RequestForwardTimeout: "10m", RequestComplainTimeout: "20m", RequestAutoRemoveTimeout: "30m",
		ViewChangeResendInterval: "5s", ViewChangeTimeout: "20s", LeaderHeartbeatTimeout: "5m", LeaderHeartbeatCount: 300, CollectTimeout: "1s",
		LeaderRotation: smartbft.Options_ROTATION_OFF,
	}
	raftOptions = &etcdraft.Options{TickInterval: "500ms", ElectionTick: 10, HeartbeatTick: 1, MaxInflightBlocks: 5, SnapshotIntervalSize: 16 << 20}
)

// stockConfig gathers errors, so that a config reads as one expression.
type stockConfig struct {
	group *common.ConfigGroup
	err   error
}

// writeStockGenesis hands the channel to a stock consenter. Its keys, organisations and access policies stay the same.
func (n *network) writeStockGenesis() error {
	genesis, err := n.Genesis()
	if err != nil {
		return err
	}
	ours, err := channelconfig.FromBlock(genesis)
	if err != nil {
		return err
	}
	members, err := topology.FromConfig(ours)
	if err != nil {
		return err
	}
	config := ours.Proto()
	c := &stockConfig{group: config.ChannelGroup.Groups["Orderer"]}
	delete(c.group.Values, "KafkaBrokers")
	delete(c.group.Values, "Orderers")
	c.set("Capabilities", &common.Capabilities{Capabilities: map[string]*common.Capability{"V2_0": {}}})
	c.set("BatchSize", &orderer.BatchSize{MaxMessageCount: stockBlockTransactions, PreferredMaxBytes: stockBlockBytes, AbsoluteMaxBytes: stockBlockBytes})
	c.set("BatchTimeout", &orderer.BatchTimeout{Timeout: stockBatchTimeout})

	var consenters []*common.Consenter
	for _, node := range members.Nodes() {
		folder, err := filepath.Glob(n.Path("crypto/ordererOrganizations/*/orderers/" + node.Name + ".*"))
		if err != nil || len(folder) != 1 {
			return errors.Join(err, errors.New("cannot find the TLS certificate of "+node.Name))
		}
		tls, err := os.ReadFile(filepath.Join(folder[0], "tls/server.crt"))
		if err != nil {
			return err
		}
		address := netip.MustParseAddrPort(node.Address)
		consenters = append(consenters, &common.Consenter{
			Id: uint32(node.ID), Host: address.Addr().String(), Port: uint32(address.Port()),
			MspId: node.Superleaf.MSPID, Identity: node.Certificate, ClientTlsCert: tls, ServerTlsCert: tls,
		})
	}
	if n.system == stockBFT {
		c.useBFT(consenters)
	} else {
		c.useRaft(consenters)
	}
	if genesis, err = netgen.GenesisBlock(n.Manifest.Channel, config); err != nil {
		return err
	}
	raw := c.marshal(genesis)
	return errors.Join(c.err, os.WriteFile(n.Path(n.Manifest.Genesis), raw, 0o644))
}

func (c *stockConfig) useBFT(consenters []*common.Consenter) {
	c.set("ConsensusType", &orderer.ConsensusType{Type: "BFT", Metadata: c.marshal(bftOptions)})
	c.set("Orderers", &common.Orderers{ConsenterMapping: consenters})
	quorum := &common.SignaturePolicy_NOutOf{N: int32(topology.Quorum(len(consenters)))}
	policy := &common.SignaturePolicyEnvelope{Rule: &common.SignaturePolicy{Type: &common.SignaturePolicy_NOutOf_{NOutOf: quorum}}}
	for i, consenter := range consenters {
		identity := c.marshal(&mspproto.SerializedIdentity{Mspid: consenter.MspId, IdBytes: consenter.Identity})
		policy.Identities = append(policy.Identities, &mspproto.MSPPrincipal{PrincipalClassification: mspproto.MSPPrincipal_IDENTITY, Principal: identity})
		quorum.Rules = append(quorum.Rules, &common.SignaturePolicy{Type: &common.SignaturePolicy_SignedBy{SignedBy: int32(i)}})
	}
	c.group.Policies["BlockValidation"].Policy = &common.Policy{Type: int32(common.Policy_SIGNATURE), Value: c.marshal(policy)}
}

func (c *stockConfig) useRaft(consenters []*common.Consenter) {
	metadata := &etcdraft.ConfigMetadata{Options: raftOptions}
	for _, node := range consenters {
		metadata.Consenters = append(metadata.Consenters,
			&etcdraft.Consenter{Host: node.Host, Port: node.Port, ClientTlsCert: node.ClientTlsCert, ServerTlsCert: node.ServerTlsCert})
	}
	c.set("ConsensusType", &orderer.ConsensusType{Type: "etcdraft", Metadata: c.marshal(metadata)})
	c.group.Policies["BlockValidation"] = c.group.Policies["Writers"]
}

func (c *stockConfig) set(key string, value proto.Message) {
	c.group.Values[key] = &common.ConfigValue{ModPolicy: "Admins", Value: c.marshal(value)}
}

func (c *stockConfig) marshal(message proto.Message) []byte {
	raw, err := proto.Marshal(message)
	c.err = errors.Join(c.err, err)
	return raw
}
