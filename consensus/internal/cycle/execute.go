package cycle

import (
	"github.com/hyperledger/fabric-protos-go-apiv2/common"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/blockmeta"
	"github.com/rcanopus/rcanopus/internal/merkle"
)

// Rules is a channel config with the topology that it holds.
type Rules struct {
	Config   *channelconfig.Config
	Topology *topology.Topology
}

// NewRules reads the topology of a config.
func NewRules(config *channelconfig.Config) (Rules, error) {
	members, err := topology.FromConfig(config)
	return Rules{config, members}, err
}

// Next returns the rules after a CONFIG envelope, or why it is not valid now.
func (r Rules) Next(envelope []byte) (Rules, error) {
	config, err := r.Config.CheckConfigTransaction(envelope)
	if err != nil {
		return Rules{}, err
	}
	next, err := NewRules(config)
	if err != nil {
		return Rules{}, err
	}
	return next, topology.CheckChange(r.Topology, next.Topology)
}

// Job is all that committing the next cycle needs.
type Job struct {
	// Domain is the name under which the channel's nodes sign.
	Domain  string
	State   *State
	Rules   Rules
	Outcome Outcome
	// Ordered and Cursors come from Outcome.Order.
	Ordered []*TxBlock
	Cursors Cursors
	// Committed tells whether the ledger had a key before this cycle.
	Committed func(chain.Key) (bool, error)
}

// Block is a Fabric block that lacks its signatures.
type Block struct {
	*common.Block
	LastConfig uint64
	// MetadataValue is what is signed beside the header.
	MetadataValue []byte
}

// Result is what a cycle commits.
type Result struct {
	// Cycle differs from State.Cycle when it ended an epoch.
	Cycle  uint64
	State  *State
	Rules  Rules
	Blocks []Block
	// Keys are those of the envelopes in Blocks.
	Keys map[chain.Key]struct{}
	// Invalid counts the envelopes that the config no longer allows.
	Invalid int
	// Repeats are the duplicates that were dropped. Some may show that a client equivocated.
	Repeats [][]byte
}

// Execute commits a cycle: it drops duplicates (R9), cuts blocks (R10) and moves the state on.
func Execute(job Job) (*Result, error) {
	state := job.State.clone()
	state.Cycle++
	state.Cursors = job.Cursors
	var rejoins []Rejoin
	for _, input := range job.Outcome.Inputs {
		rejoins = append(rejoins, input.Rejoins...)
	}
	state.applyOutcome(job.Outcome.Counted, rejoins, job.Rules.Topology.Tuning)

	result := &Result{Cycle: state.Cycle, State: state, Rules: job.Rules}
	envelopes, leaves, err := result.ordinary(job)
	if err != nil {
		return nil, err
	}
	for _, batch := range ProtocolOf(job.Rules.Topology).Cut(envelopes, job.Rules.Config.BatchSize()) {
		result.cut(batch)
	}
	if err := result.reconfigure(job); err != nil {
		return nil, err
	}
	for i := range result.Blocks {
		block := &result.Blocks[i]
		if len(leaves) == 0 { // the config block
			leaves = merkle.Leaves(block.Data.Data)
		}
		metadata := blockmeta.Metadata{Cycle: result.Cycle, Root: merkle.RootOf(leaves[:len(block.Data.Data)])}
		leaves = leaves[len(block.Data.Data):]
		if i == len(result.Blocks)-1 {
			metadata.Checkpoint = state.Encode()
		}
		block.MetadataValue = chain.MetadataValue(block.LastConfig, metadata.Encode())
	}
	return result, nil
}

// ordinary returns the envelopes that enter ordinary blocks, with their Merkle leaves.
func (r *Result) ordinary(job Job) ([][]byte, []merkle.Hash, error) {
	most := 0
	for _, block := range job.Ordered {
		most += len(block.Envelopes)
	}
	r.Keys = make(map[chain.Key]struct{}, most)
	envelopes, leaves := make([][]byte, 0, most), make([]merkle.Hash, 0, most)
	for _, block := range job.Ordered {
		if block.Kind != Ordinary {
			continue
		}
		recheck := block.ConfigSequence != job.Rules.Config.Sequence()
		hashed := block.Leaves
		if hashed == nil {
			hashed = merkle.Leaves(block.Envelopes)
		}
		for i, envelope := range block.Envelopes {
			if recheck && job.Rules.Config.CheckTransaction(envelope) != nil {
				r.Invalid++
				continue
			}
			first, err := r.claim(job, envelope)
			if err != nil {
				return nil, nil, err
			}
			if first {
				envelopes, leaves = append(envelopes, envelope), append(leaves, hashed[i])
			}
		}
	}
	return envelopes, leaves, nil
}

// reconfigure cuts the first config transaction that is still valid, and has the approvals that it needs, as the cycle's last block.
func (r *Result) reconfigure(job Job) error {
	for _, block := range job.Ordered {
		if block.Kind != Config {
			continue
		}
		next, envelope, err := job.Rules.nextApproved(job.Domain, block.Envelopes[0])
		if err != nil {
			r.Invalid++
			continue
		}
		first, err := r.claim(job, envelope)
		if err != nil {
			return err
		}
		if !first {
			continue
		}
		r.State.LastConfig = r.State.Height
		r.cut([][]byte{envelope})
		if !next.Topology.Equal(job.Rules.Topology) {
			r.State.endEpoch(job.Rules.Topology, next.Topology)
		}
		r.Rules = next
		break
	}
	return nil
}

// claim tells whether an envelope is the first with its key.
func (r *Result) claim(job Job, envelope []byte) (first bool, err error) {
	key := chain.KeyOf(envelope)
	_, duplicate := r.Keys[key]
	if !duplicate {
		if duplicate, err = job.Committed(key); err != nil {
			return false, err
		}
	}
	if duplicate {
		r.Repeats = append(r.Repeats, envelope)
		return false, nil
	}
	r.Keys[key] = struct{}{}
	return true, nil
}

func (r *Result) cut(envelopes [][]byte) {
	block := chain.NewBlock(r.State.Height, r.State.Head, envelopes)
	r.State.Height, r.State.Head = r.State.Height+1, chain.HeaderHash(block.Header)
	r.Blocks = append(r.Blocks, Block{Block: block, LastConfig: r.State.LastConfig})
}
