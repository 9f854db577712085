package traffic

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"golang.org/x/sync/errgroup"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
)

// parallelReads bounds the ledgers that Compare reads at once.
const parallelReads = 4

// Audit checks one chain, block by block: hashes, signatures, and that no
// transaction of a stream is there twice or out of order. It keeps a hash for
// each block and a number for each transaction. It is not safe for concurrent use.
type Audit struct {
	hashes [][]byte
	// configs has the config that each config block brings in.
	configs map[uint64]*channelconfig.Config
	config  *channelconfig.Config
	tallies map[streamID]*tally
}

// tally is what the chain holds of one stream.
type tally struct {
	stream *Stream
	// blocks has the block of each transaction, by its number in the stream.
	blocks map[uint64]uint64
	// whole counts the transactions from the first that are there with no gap.
	whole uint64
}

// NewAudit starts from a trusted genesis block.
func NewAudit(genesis *common.Block) (*Audit, error) {
	config, err := channelconfig.FromBlock(genesis)
	if err != nil {
		return nil, err
	}
	return &Audit{
		hashes:  [][]byte{chain.HeaderHash(genesis.Header)},
		configs: map[uint64]*channelconfig.Config{0: config},
		config:  config,
		tallies: map[streamID]*tally{},
	}, nil
}

// Expect makes the audit account for a load. Call it before adding any block
// that may hold the load's transactions.
func (a *Audit) Expect(load *Load) {
	for _, stream := range load.Streams {
		a.tallies[stream.id] = &tally{stream: stream, blocks: map[uint64]uint64{}}
	}
}

// Height is the number of blocks that the audit has seen.
func (a *Audit) Height() uint64 { return uint64(len(a.hashes)) }

// Head is the hash of the last of those blocks.
func (a *Audit) Head() []byte { return a.hashes[len(a.hashes)-1] }

// Config is the config in force after those blocks.
func (a *Audit) Config() *channelconfig.Config { return a.config }

// Committed is how many of a stream's transactions those blocks hold, from the
// first and with no gap.
func (a *Audit) Committed(stream *Stream) int { return int(a.tallies[stream.id].whole) }

// Missing counts the acknowledged transactions from each stream's first gap on.
func (a *Audit) Missing() int {
	missing := 0
	for _, tally := range a.tallies {
		missing += max(0, tally.stream.Acknowledged()-int(tally.whole))
	}
	return missing
}

// Add checks the next block.
func (a *Audit) Add(block *common.Block) error {
	number := a.Height()
	if err := a.add(block); err != nil {
		return fmt.Errorf("block %d: %w", number, err)
	}
	return nil
}

func (a *Audit) add(block *common.Block) error {
	if err := checkSigned(block, a.config); err != nil {
		return err
	}
	number := a.Height()
	if block.Header.Number != number || !bytes.Equal(block.Header.PreviousHash, a.hashes[number-1]) {
		return fmt.Errorf("it has number %d and previous hash %x, but must follow %x", block.Header.Number, block.Header.PreviousHash, a.hashes[number-1])
	}
	if chain.IsConfigBlock(block) {
		next, err := a.config.CheckConfigTransaction(block.Data.Data[0])
		if err != nil {
			return err
		}
		a.configs[number], a.config = next, next
	}
	for _, transaction := range block.Data.Data {
		if id, index, ok := readLabel(transaction); ok && a.tallies[id] != nil {
			if err := a.tallies[id].add(index, number); err != nil {
				return fmt.Errorf("transaction %d of the stream to node %s %w", index, a.tallies[id].stream.Conns[0].Name, err)
			}
		}
	}
	a.hashes = append(a.hashes, chain.HeaderHash(block.Header))
	return nil
}

func checkSigned(block *common.Block, config *channelconfig.Config) error {
	if err := chain.CheckBlock(block); err != nil {
		return err
	}
	return config.VerifyBlockSignatures(block)
}

func (t *tally) add(index, block uint64) error {
	if first, repeated := t.blocks[index]; repeated {
		return fmt.Errorf("is already in block %d", first)
	}
	if len(t.stream.Conns) == 1 && index != t.whole {
		return fmt.Errorf("came before transaction %d", t.whole)
	}
	t.blocks[index] = block
	for t.blocks[t.whole] != 0 {
		t.whole++
	}
	return nil
}

func readLabel(transaction []byte) (id streamID, index uint64, ok bool) {
	var signed common.Envelope
	var payload common.Payload
	if proto.Unmarshal(transaction, &signed) != nil || proto.Unmarshal(signed.Payload, &payload) != nil || len(payload.Data) < labelBytes {
		return id, 0, false
	}
	return streamID(payload.Data), binary.BigEndian.Uint64(payload.Data[len(id):]), true
}

// Follow adds a node's next blocks until done says so, which it asks before
// each block. If onBlock is not nil, it sees each block that passed.
func (a *Audit) Follow(ctx context.Context, conn *Conn, done func() bool, onBlock func(*common.Block) error) error {
	if done() {
		return nil
	}
	for block, err := range conn.Blocks(ctx, a.Height()) {
		if err != nil {
			return fmt.Errorf("with %d acknowledged transactions not in the ledger: %w", a.Missing(), err)
		}
		if err := a.Add(block); err != nil {
			return fmt.Errorf("node %s: %w", conn.Name, err)
		}
		if onBlock != nil {
			if err := onBlock(block); err != nil {
				return err
			}
		}
		if done() {
			break
		}
	}
	return nil
}

// Compare reads every audited block from each node, waiting for those that are
// behind, and checks that it is the same block and properly signed.
func (a *Audit) Compare(ctx context.Context, conns ...*Conn) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(parallelReads)
	for _, conn := range conns {
		group.Go(func() error { return a.compare(ctx, conn) })
	}
	return group.Wait()
}

func (a *Audit) compare(ctx context.Context, conn *Conn) error {
	var number uint64
	var config *channelconfig.Config
	for block, err := range conn.Blocks(ctx, 0) {
		if err != nil {
			return err
		}
		if number == 0 {
			err = chain.CheckBlock(block)
		} else {
			err = checkSigned(block, config)
		}
		if err == nil && !bytes.Equal(chain.HeaderHash(block.Header), a.hashes[number]) {
			err = fmt.Errorf("%w: its hash is %x and not %x", errFork, chain.HeaderHash(block.Header), a.hashes[number])
		}
		if err != nil {
			return fmt.Errorf("node %s: block %d: %w", conn.Name, number, err)
		}
		if next := a.configs[number]; next != nil {
			config = next
		}
		if number++; number == a.Height() {
			break
		}
	}
	return nil
}

// errFork means that two nodes have different blocks at one height.
var errFork = errors.New("the ledgers differ")
