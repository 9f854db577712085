package commit

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/holdings"
	"github.com/rcanopus/rcanopus/consensus/internal/local"
	"github.com/rcanopus/rcanopus/consensus/internal/transport"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

// Bounds on one answer. The block that crosses the byte limit is still sent.
const (
	maxBatchBlocks = 256
	maxBatchBytes  = 4 << 20
)

// batch is the verified part of an answer: signed blocks that follow one another.
type batch struct {
	from   *topology.Node
	blocks []*common.Block
	// checkpoint is the last that came with them, or nil.
	checkpoint *holdings.Checkpoint
	// height is what the sender claims to have, and full says that it could not have sent more.
	height uint64
	full   bool
}

func (b *batch) end() uint64 {
	if len(b.blocks) == 0 {
		return 0
	}
	return b.blocks[len(b.blocks)-1].Header.Number + 1
}

// HandleBlockRequest answers with blocks below a height, and with the checkpoint after them if no block carries it.
func (c *Committer) HandleBlockRequest(from *topology.Node, request *wire.BlockRequest, below uint64) {
	c.Lock()
	answer, checkpoint := &wire.Blocks{Height: min(c.Blocks, below)}, c.checkpoint
	c.Unlock()
	var blocks [][]byte
	next := request.GetFrom()
	for size := 0; next < answer.Height && size < maxBatchBytes && len(blocks) < maxBatchBlocks; next++ {
		block, err := c.ledger.RawBlock(next)
		if err != nil {
			c.Logger.Errorf("Cannot serve block %d to %s: %v", next, from.Name, err)
			break
		}
		blocks, size = append(blocks, block), size+len(block)
	}
	if next == checkpoint.State.Height && next < below && len(checkpoint.Signed.Signatures) > 0 {
		answer.Checkpoint = checkpoint.Signed
	}
	joined := wire.Join(blocks)
	c.Budgets.Charge(from.ID, local.Requests, local.MessageWork+local.BytesWork(len(joined)))
	c.Send(from.ID, transport.Bulk, &wire.Message{Kind: &wire.Message_Blocks{Blocks: answer}}, joined)
}

// readBatch returns an answer up to its first fault. It needs no lock.
func (c *Committer) readBatch(from *topology.Node, head *wire.Blocks, joined []byte) (*batch, error) {
	read := &batch{from: from, height: head.GetHeight()}
	parts, err := wire.Split(joined, maxBatchBlocks)
	if err != nil {
		return read, err
	}
	size := 0
	for i, part := range parts {
		block, checkpoint, err := c.readBlock(part)
		if err != nil {
			return read, err
		}
		if i > 0 && (block.Header.Number != read.end() || !bytes.Equal(block.Header.PreviousHash, chain.HeaderHash(read.blocks[i-1].Header))) {
			return read, fmt.Errorf("block %d does not follow the one before it", block.Header.Number)
		}
		read.blocks, size = append(read.blocks, block), size+proto.Size(block)
		if checkpoint != nil {
			read.checkpoint = checkpoint
		}
		if chain.IsConfigBlock(block) && i < len(parts)-1 { // other members may have signed the rest
			read.full = true
			return read, nil
		}
	}
	// Padding must not pass for a full answer, and another node's copy may be a little smaller.
	read.full = len(parts) == maxBatchBlocks || size >= maxBatchBytes/2
	if signed := head.GetCheckpoint(); signed != nil {
		statement := cycle.CheckpointStatement(c.Domain, signed.Checkpoint)
		signatures := c.Keys.Vouching(signed.Signatures, func(*topology.Node) []byte { return statement })
		if signatures == nil {
			return read, errors.New("a checkpoint lacks the signatures of enough superleaves of one group")
		}
		checkpoint, err := holdings.NewCheckpoint(&wire.SignedCheckpoint{Checkpoint: signed.Checkpoint, Signatures: signatures})
		if err != nil {
			return read, err
		}
		if len(parts) == 0 || checkpoint.State.Height == read.end() {
			read.checkpoint = checkpoint
		}
	}
	return read, nil
}
