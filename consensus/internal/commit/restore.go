package commit

import (
	"errors"
	"fmt"
	"math"
	"sync"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/blockmeta"
)

// stored is a block of the ledger with its metadata.
type stored struct {
	*common.Block
	lastConfig uint64
	// foreign says that RCanopus did not cut it, and state is the checkpoint that it carries, or nil.
	foreign bool
	state   *cycle.State
}

func readStored(ledger chain.Ledger, number uint64) (read stored, err error) {
	if read.Block, err = ledger.Block(number); err != nil {
		return read, err
	}
	var encoded []byte
	if read.lastConfig, encoded, err = chain.ReadMetadata(read.Block); err != nil {
		return read, err
	}
	metadata, err := blockmeta.Decode(encoded)
	switch {
	case number == 0 || errors.Is(err, blockmeta.ErrForeign):
		read.foreign, err = true, nil
	case err == nil && len(metadata.Checkpoint) > 0:
		read.state, err = cycle.DecodeState(metadata.Checkpoint)
	}
	if err != nil {
		return read, fmt.Errorf("block %d: %w", number, err)
	}
	return read, nil
}

// Restore reads the last checkpoint in a ledger.
func Restore(ledger chain.Ledger, rules cycle.Rules) (*cycle.State, error) {
	for number := ledger.Height() - 1; ; number-- {
		switch block, err := readStored(ledger, number); {
		case err != nil:
			return nil, err
		case block.foreign:
			return cycle.Initial(rules.Topology, number+1, chain.HeaderHash(block.Header), block.lastConfig), nil
		case block.state != nil:
			return block.state, nil
		}
	}
}

// Epoch is a past one.
type Epoch struct {
	// Rules are the last that held in it.
	cycle.Rules
	// End is the height after the config block that ended it.
	End uint64
}

// FormerEpoch returns the last epoch with other members than a state's. It is the zero Epoch if there was none.
func FormerEpoch(ledger chain.Ledger, state *cycle.State, members *topology.Topology) (former Epoch, err error) {
	for number, epoch := state.LastConfig, state.Epoch; epoch > 0; {
		block, err := readStored(ledger, number)
		if err != nil {
			return Epoch{}, err
		}
		if block.state == nil || block.state.Epoch < epoch {
			config, err := channelconfig.FromBlock(block.Block)
			if err == nil {
				former.Rules, err = cycle.NewRules(config)
			}
			if err != nil || !former.Topology.SameMembers(members) {
				return former, err
			}
			if block.state == nil {
				break
			}
			epoch = block.state.Epoch
		}
		if block, err = readStored(ledger, number-1); err != nil {
			return Epoch{}, err
		}
		former.End, number = number+1, block.lastConfig
	}
	return Epoch{}, nil
}

// LargestAllowed returns a function that gives the highest AbsoluteMaxBytes of all the configs in a ledger. It reads
// each config block once, and takes one that cannot be read for no limit. It is safe for concurrent use.
func LargestAllowed(ledger chain.Ledger) func() uint32 {
	var mu sync.Mutex
	var largest uint32
	var readUpTo uint64
	return func() uint32 {
		mu.Lock()
		defer mu.Unlock()
		height := ledger.Height()
		for next := height; next > readUpTo; {
			last, err := readStored(ledger, next-1)
			if err == nil && last.lastConfig < readUpTo {
				break
			}
			var config *channelconfig.Config
			if err == nil {
				last, err = readStored(ledger, last.lastConfig)
			}
			if err == nil {
				config, err = channelconfig.FromBlock(last.Block)
			}
			if err != nil {
				return math.MaxUint32
			}
			largest, next = max(largest, config.BatchSize().AbsoluteMaxBytes), last.Header.Number
			if last.foreign { // No transaction block is older than this config.
				break
			}
		}
		readUpTo = height
		return largest
	}
}
