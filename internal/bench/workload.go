// Package bench measures a Fabric ordering service, RCanopus or stock, through
// Broadcast and Deliver alone. A run gives figures only if every transaction is
// in the ledger exactly once, and all orderers have the same blocks.
package bench

import (
	"context"
	"crypto/rand"
	"fmt"
	"math"
	mathrand "math/rand/v2"
	"runtime"
	"time"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/hyperledger/fabric-protos-go-apiv2/peer"
	"golang.org/x/sync/errgroup"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/internal/envelope"
)

const (
	// UsualBytes is the size of a typical endorsed transaction.
	UsualBytes = 3500
	// maxWorkloadBytes bounds the signed envelopes, which all wait in memory.
	maxWorkloadBytes = 8 << 30
	maxStreams       = 100_000
	minRate          = 0.01
)

// Load says what to send.
type Load struct {
	Transactions int
	// Size is that of a marshalled envelope, to within a few bytes.
	Size int
	// Rate is the mean transactions per second, with Poisson arrivals; 0 is as fast as the orderers take them.
	Rate float64
	// Streams counts the Broadcast calls to all orderers together.
	Streams int
}

// Check tells what is wrong with a load.
func (l Load) Check() error {
	switch {
	case l.Transactions < 1 || l.Size < 1:
		return fmt.Errorf("cannot send %d transactions of %d bytes; give --transactions and --size above zero", l.Transactions, l.Size)
	case l.Transactions > maxWorkloadBytes/l.Size:
		return fmt.Errorf("%d transactions of %d bytes are signed beforehand, and would take over %d GiB of memory; give fewer --transactions or a smaller --size",
			l.Transactions, l.Size, maxWorkloadBytes>>30)
	case l.Rate != 0 && !(l.Rate >= minRate) || math.IsInf(l.Rate, 0):
		return fmt.Errorf("cannot send %v transactions per second; give a --rate of %v or more, or 0 for full load", l.Rate, minRate)
	case l.Streams < 1 || l.Streams > maxStreams:
		return fmt.Errorf("cannot open %d streams; give --streams from 1 to %d", l.Streams, maxStreams)
	}
	return nil
}

// Workload is a load whose envelopes are signed. Run it once.
type Workload struct {
	load         Load
	channel      string
	transactions []transaction
	byKey        map[chain.Key]int
	bytes        int
}

type transaction struct {
	envelope *common.Envelope
	// due is when it is to be sent, and committed when its block came, both from the start of the run.
	due, committed time.Duration
	// block is 0 until then.
	block uint64
}

// Prepare signs envelopes of random bytes, on all cores.
func Prepare(ctx context.Context, signer chain.Signer, channel string, load Load) (*Workload, error) {
	if err := load.Check(); err != nil {
		return nil, err
	}
	empty, _, err := sign(signer, channel, nil)
	if err != nil {
		return nil, err
	}
	const framing = 6 // the filler's tag and length, and the longer lengths around it
	overhead := proto.Size(empty) + framing
	if load.Size <= overhead {
		return nil, fmt.Errorf("your certificate and the headers take %d bytes of each envelope; give a --size above that", overhead)
	}
	w := &Workload{load: load, channel: channel, transactions: make([]transaction, load.Transactions), byKey: make(map[chain.Key]int, load.Transactions)}
	keys := make([]chain.Key, load.Transactions)
	group, ctx := errgroup.WithContext(ctx)
	workers := runtime.GOMAXPROCS(0)
	for worker := range workers {
		group.Go(func() (err error) {
			filler := make([]byte, load.Size-overhead)
			for i := worker; i < len(keys) && err == nil; i += workers {
				if err = context.Cause(ctx); err == nil {
					w.transactions[i].envelope, keys[i], err = sign(signer, channel, filler)
				}
			}
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	// The seed is fixed, so that services are compared on the same arrivals.
	arrivals, seconds := mathrand.New(mathrand.NewPCG(1, 1)), 0.0
	for i, key := range keys {
		w.byKey[key], w.bytes = i, w.bytes+proto.Size(w.transactions[i].envelope)
		if load.Rate > 0 {
			w.transactions[i].due = time.Duration(seconds * float64(time.Second))
			seconds += arrivals.ExpFloat64() / load.Rate
		}
	}
	return w, nil
}

// sign makes an endorser transaction, as Fabric's BFT orderer takes no other. It has
// no endorsement, but all the parts whose absence would stop a peer.
func sign(signer chain.Signer, channel string, filler []byte) (*common.Envelope, chain.Key, error) {
	_, _ = rand.Read(filler) // It never fails.
	action, err := proto.Marshal(&peer.ChaincodeActionPayload{ChaincodeProposalPayload: filler, Action: &peer.ChaincodeEndorsedAction{}})
	if err != nil {
		return nil, chain.Key{}, err
	}
	data, err := proto.Marshal(&peer.Transaction{Actions: []*peer.TransactionAction{{Payload: action}}})
	if err != nil {
		return nil, chain.Key{}, err
	}
	signed, err := envelope.New(signer, common.HeaderType_ENDORSER_TRANSACTION, channel, data)
	if err != nil {
		return nil, chain.Key{}, err
	}
	raw, err := proto.Marshal(signed)
	return signed, chain.KeyOf(raw), err
}
