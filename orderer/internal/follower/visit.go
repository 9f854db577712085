package follower

import (
	"context"
	"errors"
	"fmt"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"
	"golang.org/x/sync/semaphore"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain"
)

// At most this much is verified and not yet stored, or else one block; one more may have been read.
const windowBytes, windowBlocks = 16 << 20, 512

var errStalled = errors.New("it holds back blocks that it says it has")

// overtaken ends a visit because the ledger still lacks what another source had a while ago.
type overtaken struct{ by source }

func (o *overtaken) Error() string {
	return fmt.Sprintf("%q has had more blocks for a while", o.by.address)
}

// visit is the pulling from one source, under one config.
type visit struct {
	*Follower
	conn *connection
	// from is the ledger as the visit found it, and stored is its height now.
	from   chain.Ledger
	stored atomic.Uint64
	// writing says that the disk, not the source, is what the follower waits for.
	writing atomic.Bool
}

// visit returns nil once it has stored a config block.
func (f *Follower) visit(ctx context.Context, from source) error {
	conn, err := f.dialer.dial(from, f.channel)
	if err != nil {
		return err
	}
	defer conn.Close()
	v := &visit{Follower: f, conn: conn, from: f.ledger}
	before := f.height()
	v.stored.Store(before)
	offered, err := v.ask(ctx, conn)
	if err == nil && f.joining != nil {
		err = v.checkUseful(ctx, offered)
	}
	if err != nil {
		return err
	}
	err = v.pull(ctx, offered)
	switch {
	case f.height() > before || offered <= before:
		f.stall = f.dialer.Timeout
	case errors.Is(err, errStalled):
		f.stall = min(2*f.stall, mostStallTimeouts*f.dialer.Timeout)
	}
	if f.joining != nil {
		return v.judgeLedger(ctx, err)
	}
	return err
}

// ask returns the height that an orderer claims.
func (v *visit) ask(ctx context.Context, conn *connection) (uint64, error) {
	made := time.Now()
	t, err := conn.tip(ctx)
	switch {
	case err != nil:
		return 0, err
	case t.keyHash == v.keyHash:
		return 0, errors.New("that is this node itself")
	case v.joining == nil:
		if err := t.checkAgainst(v.from); err != nil {
			return 0, err
		}
	}
	stored := v.stored.Load()
	signed := v.joining == nil && t.height() > stored && v.from.Config().VerifyBlockSignatures(t.block) == nil
	v.heard(claim{t.height(), made, signed}, stored)
	return t.height(), nil
}

type verified struct {
	block  *common.Block
	weight int64
}

// pull stores, with one Append, all that was verified during the one before.
func (v *visit) pull(ctx context.Context, offered uint64) error {
	var helpers sync.WaitGroup
	defer helpers.Wait()
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	window, queue := semaphore.NewWeighted(windowBytes), make(chan verified, windowBlocks)
	var ended error
	helpers.Go(func() { cancel(v.watch(ctx, offered)) })
	helpers.Go(func() {
		defer close(queue)
		if ended = v.read(ctx, window, queue); ended != nil && ctx.Err() != nil {
			ended = context.Cause(ctx)
		}
	})
	for first := range queue {
		blocks, weight := []*common.Block{first.block}, first.weight
		for range len(queue) {
			next := <-queue
			blocks, weight = append(blocks, next.block), weight+next.weight
		}
		v.writing.Store(true)
		if err := v.store(blocks); err != nil {
			return err
		}
		v.stored.Store(v.height())
		v.writing.Store(false)
		window.Release(weight)
	}
	return ended
}

// read verifies blocks up to a config block, since other orderers may sign those after it.
func (v *visit) read(ctx context.Context, window *semaphore.Weighted, queue chan<- verified) error {
	check, err := verifierAfter(v.from)
	if err != nil {
		return fmt.Errorf("this node cannot read its ledger: %w", err)
	}
	blocks, err := v.conn.seek(ctx, at(check.height), at(math.MaxUint64), orderer.SeekInfo_BLOCK)
	if err != nil {
		return err
	}
	for {
		block, err := blocks.next()
		if err == nil {
			block, err = check.accept(block)
		}
		if err == nil && v.joining != nil {
			err = v.joining.check(block)
		}
		if err != nil {
			return err
		}
		weight := int64(min(max(proto.Size(block), windowBytes/windowBlocks), windowBytes))
		if err := window.Acquire(ctx, weight); err != nil {
			return err
		}
		queue <- verified{block, weight}
		if chain.IsConfigBlock(block) {
			return nil
		}
	}
}

// watch returns why the source should be left. Silence may be an idle channel's,
// so it asks the source, and one other in turn, how many blocks they have.
func (v *visit) watch(ctx context.Context, offered uint64) error {
	var rival source
	var rivalOffered uint64
	for before, wait := v.stored.Load(), v.stall; ; {
		if offered <= before {
			wait = v.dialer.Timeout
		}
		if err := sleep(ctx, wait); err != nil {
			return err
		}
		stored := v.stored.Load()
		switch {
		case v.writing.Load():
		case stored == before && stored < offered:
			return errStalled
		case stored < rivalOffered:
			return &overtaken{rival}
		}
		var err error
		if offered, err = v.ask(ctx, v.conn); err != nil {
			return err
		}
		if others := v.sources[1:]; len(others) > 0 {
			v.lookouts++
			rival = others[v.lookouts%len(others)]
			rivalOffered = v.askOther(ctx, rival)
		}
		before, wait = stored, v.stall
	}
}

// askOther returns 0 if there is no good answer.
func (v *visit) askOther(ctx context.Context, other source) uint64 {
	conn, err := v.dialer.dial(other, v.channel)
	if err != nil {
		return 0
	}
	defer conn.Close()
	height, _ := v.ask(ctx, conn)
	return height
}
