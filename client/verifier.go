package client

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/blockmeta"
	"github.com/rcanopus/rcanopus/internal/merkle"
)

// Verifier checks what orderers sign for one channel. It keeps each config that
// it has followed, reads no clock and no network, and is safe for concurrent use.
type Verifier struct {
	following sync.Mutex
	known     atomic.Pointer[history]
}

// history is the trusted config and then each later one, without a gap.
type history []*knownConfig

type knownConfig struct {
	*channelconfig.Config
	number      uint64
	hash, block []byte
	// members fails for a config from before a migration.
	members func() (*topology.Topology, error)
}

// NewVerifier trusts a marshalled config block, such as the channel's genesis block.
func NewVerifier(configBlock []byte) (*Verifier, error) {
	block, err := parseConfigBlock(configBlock)
	var config *channelconfig.Config
	if err == nil {
		config, err = channelconfig.FromBlock(block)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot trust the block: %w; give the genesis block, or one from \"peer channel fetch config\"", err)
	}
	v := &Verifier{}
	v.known.Store(&history{newKnownConfig(config, block, configBlock)})
	return v, nil
}

func parseConfigBlock(encoded []byte) (*common.Block, error) {
	block := &common.Block{}
	if proto.Unmarshal(encoded, block) != nil {
		return nil, errors.New("it is not a marshalled Block")
	}
	if err := chain.CheckBlock(block); err != nil {
		return nil, err
	}
	if !chain.IsConfigBlock(block) {
		return nil, fmt.Errorf("block %d is not a config block", block.Header.Number)
	}
	return block, nil
}

func newKnownConfig(config *channelconfig.Config, block *common.Block, encoded []byte) *knownConfig {
	return &knownConfig{
		Config: config, number: block.Header.Number, hash: chain.HeaderHash(block.Header), block: bytes.Clone(encoded),
		members: sync.OnceValues(func() (*topology.Topology, error) { return topology.FromConfig(config) }),
	}
}

func (v *Verifier) history() history { return *v.known.Load() }

func (h history) newest() *knownConfig { return h[len(h)-1] }

// genesisHash is nil if the trusted config is in a later block.
func (h history) genesisHash() []byte {
	if h[0].number > 0 {
		return nil
	}
	return h[0].hash
}

// before returns the configs in the blocks below a number.
func (h history) before(number uint64) history {
	if i := slices.IndexFunc(h, func(config *knownConfig) bool { return config.number >= number }); i >= 0 {
		return h[:i]
	}
	return h
}

// Channel returns the channel's name.
func (v *Verifier) Channel() string { return v.history()[0].ChannelID() }

// ConfigBlock returns the newest config block that is known, marshalled. Trust
// it at the next start, and orderers that have been removed stay distrusted.
func (v *Verifier) ConfigBlock() []byte { return bytes.Clone(v.history().newest().block) }

// Follow takes the channel's next config block, marshalled. The orderers of the
// config before it must have signed it, and that config must allow its update.
// A block that is known, or older than the trusted one, changes nothing.
func (v *Verifier) Follow(configBlock []byte) error {
	block, err := parseConfigBlock(configBlock)
	if err != nil {
		return fmt.Errorf("cannot follow a config block: %w", err)
	}
	v.following.Lock()
	defer v.following.Unlock()
	known, number := v.history(), block.Header.Number
	current := known.newest()
	if number <= current.number {
		if upTo := known.before(number + 1); len(upTo) > 0 && !bytes.Equal(upTo.newest().hash, chain.HeaderHash(block.Header)) {
			return fmt.Errorf("config block %d is not in the history of channel %q that is known up to block %d", number, current.ChannelID(), current.number)
		}
		return nil
	}
	next, err := current.CheckConfigTransaction(block.Data.Data[0])
	if err == nil {
		err = current.VerifyBlockSignatures(block)
	}
	if err != nil {
		return fmt.Errorf("config block %d does not follow from config block %d: %w", number, current.number, err)
	}
	known = append(slices.Clip(known), newKnownConfig(next, block, configBlock))
	v.known.Store(&known)
	return nil
}

// VerifyBlock checks a block's data against its header and its Merkle root, and
// its signatures against the config before it. It follows a config block.
// Comparing the previous hash with the block before is up to the caller.
func (v *Verifier) VerifyBlock(block *common.Block) error {
	if err := chain.CheckBlock(block); err != nil {
		return err
	}
	number := block.Header.Number
	switch metadata, err := blockmeta.Read(block); {
	case errors.Is(err, blockmeta.ErrForeign):
	case err != nil:
		return fmt.Errorf("block %d: %w", number, err)
	case metadata.Root != merkle.Root(block.Data.Data):
		return fmt.Errorf("the transactions of block %d do not match the Merkle root in its metadata", number)
	}
	if chain.IsConfigBlock(block) {
		encoded, err := proto.Marshal(block)
		if err == nil {
			err = v.Follow(encoded)
		}
		if err != nil {
			return err
		}
	}
	_, err := v.history().checkSigned(block)
	return err
}

// checkSigned checks a block's header and metadata, and returns the configs up to and in that block.
func (h history) checkSigned(block *common.Block) (history, error) {
	number := block.Header.Number
	lastConfig, _, err := chain.ReadMetadata(block)
	if err != nil {
		return nil, err
	}
	signers := h.before(number)
	if len(signers) == 0 {
		return nil, fmt.Errorf("block %d is %w, which is in block %d; start from an earlier config block", number, ErrTooOld, h[0].number)
	}
	upTo := h
	if len(signers) < len(h) {
		upTo = h.before(number + 1)
	}
	if err := upTo.checkLast(lastConfig, h); err != nil {
		return nil, fmt.Errorf("block %d: %w", number, err)
	}
	return upTo, signers.newest().VerifyBlockSignatures(block)
}

// checkLast tells whether a part of all ends with the config block that is claimed.
// Orderers who were removed would claim an old one.
func (h history) checkLast(claimed uint64, all history) error {
	switch last := h.newest().number; {
	case claimed > all.newest().number:
		return fmt.Errorf("%w: it names config block %d, and the newest that is known is %d; supply the config blocks in between", ErrUnknownConfig, claimed, last)
	case claimed != last:
		return fmt.Errorf("it names config block %d, but the config in force there is that of block %d", claimed, last)
	}
	return nil
}
