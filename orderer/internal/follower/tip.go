package follower

import (
	"bytes"
	"context"
	"fmt"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"

	"github.com/rcanopus/rcanopus/chain"
)

// tip is what an orderer says of itself.
type tip struct {
	// block is its newest, and may lack data.
	block   *common.Block
	keyHash string
}

func (t tip) height() uint64 { return t.block.Header.Number + 1 }

// checkAgainst tells whether the tip is in a ledger, if that is long enough to have it.
func (t tip) checkAgainst(ledger chain.Ledger) error {
	number := t.block.Header.Number
	if number >= ledger.Height() {
		return nil
	}
	own, err := hashAt(ledger, number)
	if theirs := chain.HeaderHash(t.block.Header); err == nil && !bytes.Equal(own, theirs) {
		err = fmt.Errorf("block %d has the hash %x there and %x here; one of the two was joined with a block of another network", number, theirs, own)
	}
	return err
}

func hashAt(ledger chain.Ledger, number uint64) ([]byte, error) {
	block, err := ledger.Block(number)
	if err != nil {
		return nil, err
	}
	return chain.HeaderHash(block.Header), nil
}

func (c *connection) tip(ctx context.Context) (t tip, err error) {
	ctx, cancel := context.WithTimeout(ctx, c.dialer.Timeout)
	defer cancel()
	newest := &orderer.SeekPosition{Type: &orderer.SeekPosition_Newest{Newest: &orderer.SeekNewest{}}}
	answer, err := c.seek(ctx, newest, newest, orderer.SeekInfo_HEADER_WITH_SIG)
	if err != nil {
		return t, err
	}
	if t.block, err = answer.next(); err != nil {
		return t, err
	}
	if header, _ := answer.Header(); len(header.Get(KeyHeader)) == 1 {
		t.keyHash = header.Get(KeyHeader)[0]
	}
	return t, nil
}
