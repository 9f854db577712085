package guarantees

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/client/clientpb"
	"github.com/rcanopus/rcanopus/internal/blockmeta"
	"github.com/rcanopus/rcanopus/internal/proof"
	"github.com/rcanopus/rcanopus/orderer/internal/channels"
)

// cachedSources is how many blocks, of all channels, are kept with their Merkle trees.
const cachedSources = 8

// Status implements clientpb.GuaranteesServer.
func (s *Service) Status(ctx context.Context, signed *clientpb.SignedRequest) (*clientpb.StatusResponse, error) {
	return serve(ctx, s, signed, (*clientpb.Request).GetStatus, func(c call, query *clientpb.StatusQuery) (*clientpb.StatusResponse, error) {
		id, err := chain.ParseTxID(query.TxId)
		if err != nil {
			return nil, status.Error(codes.InvalidArgument, err.Error())
		}
		location, err := await(ctx, c.channel, id, min(time.Duration(query.WaitMillis)*time.Millisecond, maxWait))
		if err != nil {
			return nil, err
		}
		source, err := s.sources.get(c.channel.Ledger, location.Block)
		if errors.Is(err, blockmeta.ErrForeign) {
			return nil, status.Errorf(codes.FailedPrecondition, "transaction %s is in block %d, which RCanopus did not cut and so has no proofs; fetch the block by Deliver", id, location.Block)
		}
		if err != nil {
			return nil, unavailable(err)
		}
		return &clientpb.StatusResponse{Proof: source.Prove(location.Index)}, nil
	})
}

func await(ctx context.Context, channel *channels.Channel, id chain.TxID, patience time.Duration) (chain.Location, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	for {
		grown, height := channel.Ledger.Grown(), channel.Ledger.Height()
		location, found, err := channel.Ledger.FindID(id)
		if found {
			return location, nil
		}
		// A node that cannot commit may lack what the others have.
		if err == nil {
			err = channel.Chain.WaitReady()
		}
		if err != nil {
			return location, unavailable(err)
		}
		select {
		case <-grown:
		case <-channel.Chain.Errored():
			return location, unavailable(channel.Fault())
		case <-channel.Halted():
			return location, unavailable(errors.New("the channel was removed, or the orderer is stopping"))
		case <-ctx.Done():
			return location, status.Errorf(codes.NotFound, "transaction %s is not in the %d blocks that this orderer has of channel %s; check the ID, or wait for it",
				id, height, channel.Name)
		}
	}
}

// sourceCache lets all who wait for one block share the hashing of it.
type sourceCache struct {
	mutex sync.Mutex
	// entries has the oldest first.
	entries []*cachedSource
}

type cachedSource struct {
	ledger *channels.Ledger
	number uint64
	load   func() (*proof.Source, error)
}

func (c *sourceCache) get(ledger *channels.Ledger, number uint64) (*proof.Source, error) {
	entry := c.entry(ledger, number)
	source, err := entry.load()
	if err != nil {
		c.mutex.Lock()
		defer c.mutex.Unlock()
		c.entries = slices.DeleteFunc(c.entries, func(e *cachedSource) bool { return e == entry })
	}
	return source, err
}

func (c *sourceCache) entry(ledger *channels.Ledger, number uint64) *cachedSource {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	if i := slices.IndexFunc(c.entries, func(e *cachedSource) bool { return e.ledger == ledger && e.number == number }); i >= 0 {
		return c.entries[i]
	}
	if len(c.entries) == cachedSources {
		c.entries = slices.Delete(c.entries, 0, 1)
	}
	entry := &cachedSource{ledger, number, sync.OnceValues(func() (*proof.Source, error) {
		block, err := ledger.Block(number)
		if err != nil {
			return nil, err
		}
		return proof.NewSource(block)
	})}
	c.entries = append(c.entries, entry)
	return entry
}

// NextConfig implements clientpb.GuaranteesServer.
func (s *Service) NextConfig(ctx context.Context, signed *clientpb.SignedRequest) (*clientpb.NextConfigResponse, error) {
	return serve(ctx, s, signed, (*clientpb.Request).GetNextConfig, func(c call, query *clientpb.NextConfigQuery) (*clientpb.NextConfigResponse, error) {
		number, err := nextConfig(c.channel.Ledger, query.AfterBlock)
		if err != nil {
			return nil, unavailable(err)
		}
		if number == 0 {
			return nil, status.Errorf(codes.NotFound, "this orderer has no config block of channel %s after block %d", c.channel.Name, query.AfterBlock)
		}
		block, err := c.channel.Ledger.RawBlock(number)
		if err != nil {
			return nil, unavailable(err)
		}
		return &clientpb.NextConfigResponse{Block: block}, nil
	})
}

// nextConfig returns 0 if there is none. Each block names the last config block up to itself, so it can halve the search.
func nextConfig(ledger chain.Ledger, after uint64) (found uint64, err error) {
	newest := ledger.Height() - 1
	// The answer is found, or else lies above low and up to high.
	for low, high, probe := after, newest, newest; low < high; probe = high - (high-low)/2 {
		block, err := ledger.Block(probe)
		if err != nil {
			return 0, err
		}
		lastConfig, _, err := chain.ReadMetadata(block)
		if err != nil {
			return 0, err
		}
		if lastConfig > low {
			found, high = lastConfig, lastConfig-1
		} else {
			low = probe
		}
	}
	return found, nil
}
