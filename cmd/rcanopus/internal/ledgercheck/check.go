package ledgercheck

import (
	"bytes"
	"encoding/hex"
	"fmt"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/client"
)

// summary is what --json prints.
type summary struct {
	Channel      string   `json:"channel"`
	Height       uint64   `json:"height"`
	Transactions uint64   `json:"transactions"`
	ConfigBlocks []uint64 `json:"config_blocks"`
	GenesisHash  string   `json:"genesis_hash"`
	HeadHash     string   `json:"head_hash"`
	// TrustedBlock is null if block 0 was taken as it came.
	TrustedBlock *uint64 `json:"trusted_block"`
}

// check takes a ledger's blocks in order. Those up to the trusted one are bound
// to it by their hashes; the later ones must be signed as the configs demand.
type check struct {
	summary
	verifier *client.Verifier
	// trusted is nil until block 0, if the caller has no block to trust.
	trusted *common.BlockHeader
	head    []byte
}

// trust takes a marshalled config block.
func (c *check) trust(encoded []byte) (err error) {
	var block common.Block
	if c.verifier, err = client.NewVerifier(encoded); err == nil {
		err = proto.Unmarshal(encoded, &block)
	}
	if err != nil {
		return err
	}
	if name := c.verifier.Channel(); c.Channel != "" && c.Channel != name {
		return fmt.Errorf("it is of channel %q, not %q", name, c.Channel)
	}
	c.Channel, c.trusted = c.verifier.Channel(), block.Header
	return nil
}

func (c *check) visit(block *common.Block) error {
	if err := c.verify(block); err != nil {
		return fmt.Errorf("the ledger fails at block %d: %w", c.Height, err)
	}
	c.head = chain.HeaderHash(block.Header)
	if c.HeadHash = hex.EncodeToString(c.head); c.Height == 0 {
		c.GenesisHash = c.HeadHash
	}
	if chain.IsConfigBlock(block) {
		c.ConfigBlocks = append(c.ConfigBlocks, c.Height)
	} else {
		c.Transactions += uint64(len(block.Data.Data))
	}
	c.Height++
	return nil
}

func (c *check) verify(block *common.Block) error {
	header := block.GetHeader()
	switch {
	case header == nil || header.Number != c.Height:
		return fmt.Errorf("block %d stands in its place", header.GetNumber())
	case c.Height > 0 && !bytes.Equal(header.PreviousHash, c.head):
		return fmt.Errorf("it names the previous hash %.32x, but the block before it has the hash %x", header.PreviousHash, c.head)
	case c.trusted == nil:
		encoded, err := proto.Marshal(block)
		if err != nil {
			return err
		}
		return c.trust(encoded)
	case c.Height > c.trusted.Number:
		return c.verifier.VerifyBlock(block)
	case c.Height == c.trusted.Number && !proto.Equal(header, c.trusted):
		return fmt.Errorf("it has the hash %x, and the trusted block %x; the ledger is of another network, or has forked", chain.HeaderHash(header), chain.HeaderHash(c.trusted))
	}
	return chain.CheckBlock(block)
}

func (c *check) finish() error {
	if c.trusted == nil || c.Height <= c.trusted.Number {
		return fmt.Errorf("the ledger has %d blocks, and so lacks block %d, which is the one to trust; give an earlier --block, or let the node catch up", c.Height, c.trusted.GetNumber())
	}
	return nil
}
