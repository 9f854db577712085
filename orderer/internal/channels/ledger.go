package channels

import (
	"errors"
	"sync/atomic"
	"time"

	"github.com/hyperledger/fabric-lib-go/common/metrics"
	"github.com/hyperledger/fabric-protos-go-apiv2/common"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/internal/ledger"
)

// Ledger is a channel's ledger, watched for the sake of metrics and /healthz.
type Ledger struct {
	*ledger.Ledger
	height     metrics.Gauge
	commitTime metrics.Histogram
	// appended and counter count transactions since the ledger was opened.
	appended    atomic.Uint64
	counter     metrics.Counter
	genesisHash atomic.Pointer[[]byte]
	// damage is the first that a read has met. It stays, since the remedy takes a restart.
	damage atomic.Pointer[ledger.DamageError]
}

// Append implements chain.Ledger.
func (l *Ledger) Append(blocks ...*common.Block) error {
	began := time.Now()
	if err := l.Ledger.Append(blocks...); err != nil {
		return err
	}
	l.commitTime.Observe(time.Since(began).Seconds())
	l.height.Set(float64(l.Height()))
	for _, block := range blocks {
		count := len(block.GetData().GetData())
		l.appended.Add(uint64(count))
		l.counter.Add(float64(count))
	}
	return nil
}

// Transactions counts those appended since the ledger was opened.
func (l *Ledger) Transactions() uint64 { return l.appended.Load() }

// GenesisHash returns the hash of block 0, or nil if that cannot be read.
func (l *Ledger) GenesisHash() []byte {
	if known := l.genesisHash.Load(); known != nil {
		return *known
	}
	block, err := l.Block(0)
	if err != nil {
		return nil
	}
	hash := chain.HeaderHash(block.Header)
	l.genesisHash.Store(&hash)
	return hash
}

// Block implements chain.Ledger.
func (l *Ledger) Block(number uint64) (*common.Block, error) {
	block, err := l.Ledger.Block(number)
	return block, l.noteDamage(err)
}

// RawBlock implements chain.Ledger.
func (l *Ledger) RawBlock(number uint64) ([]byte, error) {
	raw, err := l.Ledger.RawBlock(number)
	return raw, l.noteDamage(err)
}

func (l *Ledger) noteDamage(err error) error {
	if damage, ok := errors.AsType[*ledger.DamageError](err); ok && l.damage.CompareAndSwap(nil, damage) {
		logger.Errorf("Channel %s: %v", l.Config().ChannelID(), damage)
	}
	return err
}
