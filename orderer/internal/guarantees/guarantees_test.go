package guarantees

import (
	"encoding/binary"
	"math"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	mspproto "github.com/hyperledger/fabric-protos-go-apiv2/msp"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/internal/chaintest"
	"github.com/rcanopus/rcanopus/internal/msptest"
)

func TestLimiterGrantsItsRateAndForgetsTheIdle(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l, granted := newLimiter(10), 0
		l.allow(caller{1})
		for range 5001 {
			if l.allow(caller{2}) {
				granted++
			}
			<-time.After(time.Millisecond)
		}
		if granted < 59 || granted > 60 {
			t.Errorf("a burst of 10 and 5 s at 10 a second gave %d", granted)
		}
		if len(l.recent)+len(l.older) != 2 || !l.allow(caller{1}) {
			t.Errorf("it keeps %v and %v", l.recent, l.older)
		}
	})
}

func TestOpenCallsAreBounded(t *testing.T) {
	var open openCalls
	nth := func(n int) (who caller) {
		binary.BigEndian.PutUint32(who[:], uint32(n/maxOpenPerCaller))
		return who
	}
	for n := range maxOpen {
		msptest.WantError(t, open.enter(nth(n)), "")
	}
	msptest.WantError(t, open.enter(nth(0)), "this identity has 4096 calls")
	msptest.WantError(t, open.enter(nth(maxOpen)), "this orderer has 32768 calls")
	for n := range maxOpen {
		open.leave(nth(n))
	}
	if open.total != 0 || len(open.byCaller) != 0 {
		t.Fatalf("%d calls of %d callers are left", open.total, len(open.byCaller))
	}
}

func TestAnotherEncodingIsTheSameCaller(t *testing.T) {
	c := chaintest.New(t, "1x1x1")
	padded := msptest.Marshal(&mspproto.SerializedIdentity{Mspid: "Org1MSP", IdBytes: append(slices.Clone(c.Client.Certificate), '\n')})
	if own := callerOf(c.Client.Signer.Serialize()); own != callerOf(padded) || own == callerOf(c.Admin.Signer.Serialize()) {
		t.Fatal("callers are not told apart by their keys")
	}
}

// lastConfigs is a ledger of which only each block's last config is known.
type lastConfigs struct {
	chain.Ledger
	of []uint64
}

func (l lastConfigs) Height() uint64 { return uint64(len(l.of)) }

func (l lastConfigs) Block(number uint64) (*common.Block, error) {
	block := chain.NewBlock(number, nil, nil)
	chain.SetMetadata(block, l.of[number], chain.MetadataValue(l.of[number], nil), nil)
	return block, nil
}

func TestNextConfigIsFoundInEveryLedgerOfNineBlocks(t *testing.T) {
	for isConfig := range 1 << 8 {
		ledger := lastConfigs{of: make([]uint64, 9)}
		for n := uint64(1); n < 9; n++ {
			if ledger.of[n] = ledger.of[n-1]; isConfig>>(n-1)&1 == 1 {
				ledger.of[n] = n
			}
		}
		for _, after := range []uint64{0, 1, 2, 3, 4, 5, 6, 7, 8, 9, math.MaxUint64} {
			want := uint64(max(0, slices.IndexFunc(ledger.of, func(last uint64) bool { return last > after })))
			if got, err := nextConfig(ledger, after); err != nil || got != want {
				t.Fatalf("in %v after block %d: got %d and %v, want %d", ledger.of, after, got, err, want)
			}
		}
	}
}
