package configfile

import (
	"errors"
	"fmt"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"

	"github.com/rcanopus/rcanopus/chain"
)

// Block is a config block, opened. Nobody has checked its config yet.
type Block struct {
	Number  uint64
	Channel string
	*common.ConfigEnvelope
}

// ReadBlock reads a file that holds a config block.
func ReadBlock(path string) (*Block, error) {
	raw, err := Read(path)
	if err != nil {
		return nil, err
	}
	block, err := parseBlock(raw)
	if err != nil {
		return nil, fmt.Errorf(`%q is not a config block: %w; give a file as "rcanopus config fetch" or configtxgen wrote it, not JSON or a copy saved as text`, path, err)
	}
	return block, nil
}

func parseBlock(raw []byte) (*Block, error) {
	var block common.Block
	if decoder.Unmarshal(raw, &block) != nil {
		return nil, errors.New("it does not decode as a block")
	}
	return OpenBlock(&block)
}

// OpenBlock checks a block against its data hash, and takes its config out.
func OpenBlock(block *common.Block) (*Block, error) {
	if err := chain.CheckBlock(block); err != nil {
		return nil, err
	}
	opened := &Block{Number: block.Header.Number, ConfigEnvelope: &common.ConfigEnvelope{}}
	var envelope common.Envelope
	if !chain.IsConfigBlock(block) || decoder.Unmarshal(block.Data.Data[0], &envelope) != nil {
		return nil, fmt.Errorf("block %d holds ordinary transactions", opened.Number)
	}
	var err error
	opened.Channel, err = open(&envelope, common.HeaderType_CONFIG, opened.ConfigEnvelope)
	return opened, err
}

// Cause returns the marshalled ConfigUpdate that led to the block, or nil.
func (b *Block) Cause() []byte {
	var update common.ConfigUpdateEnvelope
	if _, err := open(b.GetLastUpdate(), common.HeaderType_CONFIG_UPDATE, &update); err != nil {
		return nil
	}
	return update.ConfigUpdate
}
