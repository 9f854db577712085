// Package channelconfig reads a Fabric channel's config and applies it: which
// envelopes may be ordered, which updates lead to a next config, and whose
// signatures make a block.
//
// Apart from CheckCreatorExpiry, every verdict depends on the config and the
// input alone, so all nodes reach the same one. What passes here also passes a
// stock peer's checks of a block's form and of a config transaction. System
// channels are refused. To check Idemix members, import package msp/idemix.
//
// Limits: groups nest at most 8 deep, policies 32 deep,
// and the channel's AbsoluteMaxBytes bounds every envelope and update.
package channelconfig

import (
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"
	"github.com/hyperledger/fabric-protos-go-apiv2/peer"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/internal/configname"
	"github.com/rcanopus/rcanopus/internal/fabricwire"
	"github.com/rcanopus/rcanopus/internal/msprules"
	"github.com/rcanopus/rcanopus/msp"
)

// RCanopusCapability is the orderer capability that selects the RCanopus consenter.
const RCanopusCapability = "RCANOPUS_V1"

// RCanopusV2Capability selects protocol 2. It stands beside RCanopusCapability.
const RCanopusV2Capability = "RCANOPUS_V2"

var (
	// ErrForbidden means that the signer may not write to the channel: status FORBIDDEN.
	ErrForbidden = errors.New("permission denied")
	// ErrMaintenance means that only config updates are taken: status SERVICE_UNAVAILABLE.
	ErrMaintenance = errors.New("the channel is in maintenance mode; send the transaction again when it has ended")
)

// BatchSize bounds a block, and through AbsoluteMaxBytes an envelope.
type BatchSize struct{ MaxMessageCount, PreferredMaxBytes, AbsoluteMaxBytes uint32 }

// OrdererOrg is an organisation that runs orderers. Callers must not change it.
type OrdererOrg struct {
	Name, MSPID                string
	Endpoints                  []string
	TLSRoots, TLSIntermediates []*x509.Certificate
}

// Config is one valid config of a channel. It is immutable and safe for concurrent use.
type Config struct {
	channelID string
	source    *common.Config
	items     itemSet

	channelCapabilities, ordererCapabilities, applicationCapabilities capabilities

	batchSize      BatchSize
	consensus      *orderer.ConsensusType
	kafkaBrokers   []string
	consenters     []*common.Consenter
	ordererOrgs    []*OrdererOrg
	hasApplication bool

	batchTimeout    time.Duration
	globalAddresses []string
	// channelConsenters are those of the Channel group's Orderers value, which nothing uses.
	channelConsenters []*common.Consenter
	acls              map[string]*peer.APIResource

	// mspIDs is keyed by the path of an organisation's group.
	mspIDs   map[string]string
	members  *msprules.Manager
	policies map[string]*msprules.ChannelPolicy
}

// New checks a config as a stock orderer does. It keeps a copy of its own.
func New(channelID string, config *common.Config) (*Config, error) {
	if err := configname.CheckChannel(channelID); err != nil {
		return nil, err
	}
	if config.GetChannelGroup() == nil {
		return nil, fmt.Errorf("the config of channel %q is empty; it needs a channel group", channelID)
	}
	c := &Config{
		channelID: channelID,
		source:    proto.CloneOf(config),
		mspIDs:    map[string]string{},
		policies:  map[string]*msprules.ChannelPolicy{},
	}
	if err := c.load(); err != nil {
		return nil, fmt.Errorf("invalid config of channel %q: %w", channelID, err)
	}
	return c, nil
}

// FromBlock returns the config in a config block, and an error for any other
// block. It does not check who made the block.
func FromBlock(block *common.Block) (*Config, error) {
	channelID, config, err := openBlock(block)
	if err != nil {
		return nil, err
	}
	return New(channelID, config)
}

func openBlock(block *common.Block) (channelID string, config *common.Config, err error) {
	number, data := block.GetHeader().GetNumber(), block.GetData().GetData()
	if len(data) != 1 {
		return "", nil, fmt.Errorf("block %d is not a config block: it has %d envelopes, not one", number, len(data))
	}
	var envelope common.Envelope
	if proto.Unmarshal(data[0], &envelope) != nil {
		return "", nil, fmt.Errorf("block %d is not a config block: its data is not an envelope", number)
	}
	var content common.ConfigEnvelope
	payload, err := fabricwire.ParsePayload(envelope.Payload)
	if err == nil {
		err = payload.Decode(common.HeaderType_CONFIG, &content)
	}
	if err != nil {
		return "", nil, fmt.Errorf("block %d is not a config block: %w", number, err)
	}
	return string(payload.ChannelID), content.Config, nil
}

// ChannelID returns the channel's name.
func (c *Config) ChannelID() string { return c.channelID }

// Sequence returns the number of updates that led to this config.
func (c *Config) Sequence() uint64 { return c.source.Sequence }

// Proto returns a copy of the config, which the caller may change.
func (c *Config) Proto() *common.Config { return proto.CloneOf(c.source) }

// BatchSize returns the bounds on blocks.
func (c *Config) BatchSize() BatchSize { return c.batchSize }

// BatchTimeout returns the value of that name, which RCanopus does not use.
func (c *Config) BatchTimeout() time.Duration { return c.batchTimeout }

// ConsensusType returns "etcdraft", "BFT" or "rcanopus".
func (c *Config) ConsensusType() string { return c.consensus.Type }

// Maintenance tells whether the channel takes only config updates, from orderer organisations.
func (c *Config) Maintenance() bool {
	return c.consensus.State == orderer.ConsensusType_STATE_MAINTENANCE
}

// KafkaBrokers returns the lines of the legacy value of that name.
func (c *Config) KafkaBrokers() []string { return slices.Clone(c.kafkaBrokers) }

// Orderers returns the entries of the Orderers value. Callers must not change them.
func (c *Config) Orderers() []*common.Consenter { return slices.Clone(c.consenters) }

// HasOrdererCapability tells whether the Orderer group lists a capability.
func (c *Config) HasOrdererCapability(name string) bool { return c.ordererCapabilities.hasAny(name) }

// HasChannelCapability tells whether the Channel group lists a capability.
func (c *Config) HasChannelCapability(name string) bool { return c.channelCapabilities.hasAny(name) }

// OrdererOrg returns the first orderer organisation with an MSP ID, or nil.
func (c *Config) OrdererOrg(mspID string) *OrdererOrg {
	for _, org := range c.ordererOrgs {
		if org.MSPID == mspID {
			return org
		}
	}
	return nil
}

// OrdererOrgs returns the orderer organisations, sorted by name.
func (c *Config) OrdererOrgs() []*OrdererOrg { return slices.Clone(c.ordererOrgs) }

// ValidateIdentity tells whether a marshalled SerializedIdentity is a member of
// one of the channel's organisations. Expiry does not count.
func (c *Config) ValidateIdentity(serialized []byte) error { return c.members.Validate(serialized) }

// VerifySignature tells whether a member of one of the channel's organisations made a signature.
func (c *Config) VerifySignature(signed msp.SignedData) error { return c.members.Verify(signed) }
