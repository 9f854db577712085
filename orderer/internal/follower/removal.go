package follower

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
)

// maxMissedConfigs bounds the config blocks that one search for a removal passes.
const maxMissedConfigs = 4096

// FindRemoval asks one orderer, at random, for the config blocks beyond a ledger. It returns the number of the
// first that is proved and does not list the node, or else 0. It only reads the ledger, which a consenter may fill meanwhile.
func (f *Follower) FindRemoval(ctx context.Context, ledger chain.Ledger, listed func(*channelconfig.Config) bool) (uint64, error) {
	ctx, cancel := context.WithTimeout(ctx, patienceTimeouts*f.dialer.Timeout)
	defer cancel()
	own, err := verifierAfter(ledger)
	if err != nil {
		return 0, err
	}
	if f.listSources(own.config); len(f.sources) == 0 {
		return 0, nil
	}
	conn, err := f.dialer.dial(f.sources[0], f.channel)
	if err != nil {
		return 0, err
	}
	defer conn.Close()
	missed, err := conn.configsBeyond(ctx, own)
	if err != nil {
		return 0, err
	}
	for _, number := range missed {
		block, err := conn.block(ctx, number, orderer.SeekInfo_BLOCK)
		if err == nil {
			err = errors.Join(chain.CheckBlock(block), own.config.VerifyBlockSignatures(block))
		}
		if err == nil {
			own.config, err = channelconfig.FromBlock(block)
		}
		switch {
		case err != nil:
			return 0, err
		case !listed(own.config):
			return number, nil
		}
	}
	return 0, nil
}

// configsBeyond lists, oldest first, where an orderer says that its chain has config blocks beyond a ledger.
func (c *connection) configsBeyond(ctx context.Context, own verifier) (numbers []uint64, err error) {
	t, err := c.tip(ctx)
	if err != nil || t.height() <= own.height {
		return nil, err
	}
	// A channel that was made anew may have the same signers.
	next, err := c.block(ctx, own.height, orderer.SeekInfo_HEADER_WITH_SIG)
	if err != nil {
		return nil, err
	}
	if !bytes.Equal(next.Header.PreviousHash, own.head) {
		return nil, errOtherChain
	}
	for block := t.block; len(numbers) < maxMissedConfigs; {
		number, _, err := chain.ReadMetadata(block)
		if err != nil || number < own.height {
			slices.Reverse(numbers)
			return numbers, err
		}
		numbers = append(numbers, number)
		if block, err = c.block(ctx, number-1, orderer.SeekInfo_HEADER_WITH_SIG); err != nil {
			return nil, err
		}
	}
	return nil, errors.New("it claims too many config blocks")
}

func (c *connection) block(ctx context.Context, number uint64, content orderer.SeekInfo_SeekContentType) (*common.Block, error) {
	ctx, cancel := context.WithTimeout(ctx, c.dialer.Timeout)
	defer cancel()
	answer, err := c.seek(ctx, at(number), at(number), content)
	if err != nil {
		return nil, err
	}
	block, err := answer.next()
	if err == nil && block.Header.Number != number {
		return nil, fmt.Errorf("it sent block %d in place of block %d", block.Header.Number, number)
	}
	return block, err
}
