package client

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/client/clientpb"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

const (
	// commitWait is how long one call waits for a transaction. Submit then sends it there again.
	commitWait = 30 * time.Second
	// answerBytes is what an answer may hold beside two of the channel's largest envelopes.
	answerBytes = 8 << 20
	// maxConfigBlockBytes is above Fabric's limit on a message.
	maxConfigBlockBytes = 128 << 20
	// maxEvidenceBytes bounds what Equivocations gathers.
	maxEvidenceBytes = 256 << 20
)

// Proof finds a committed transaction and verifies its proof. Orderers that are
// behind may not have it yet, and give ErrUnknownTransaction.
func (c *Client) Proof(ctx context.Context, txID string) (*Commit, error) {
	return c.find(ctx, txID, func(ctx context.Context, to *endpoint, id string) (*Commit, error) {
		return c.fetchCommit(ctx, to, id, 0)
	})
}

// AwaitProof is Proof for a transaction that may be committed later.
func (c *Client) AwaitProof(ctx context.Context, txID string) (*Commit, error) {
	return c.find(ctx, txID, c.awaitCommit)
}

func (c *Client) find(ctx context.Context, txID string, fetch func(context.Context, *endpoint, string) (*Commit, error)) (*Commit, error) {
	id, err := chain.ParseTxID(txID)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrRefused, err)
	}
	return askOne(ctx, c, func(ctx context.Context, to *endpoint) (*Commit, error) { return fetch(ctx, to, id.String()) })
}

func (c *Client) awaitCommit(ctx context.Context, to *endpoint, id string) (*Commit, error) {
	commit, err := c.fetchCommit(ctx, to, id, commitWait)
	if errors.Is(err, ErrUnknownTransaction) {
		return nil, errors.New("the transaction is not in its ledger yet")
	}
	return commit, err
}

func (c *Client) fetchCommit(ctx context.Context, to *endpoint, id string, wait time.Duration) (*Commit, error) {
	query := &clientpb.Request_Status{Status: &clientpb.StatusQuery{TxId: id, WaitMillis: uint32(wait.Milliseconds())}}
	answer, err := call(ctx, c, to, to.service.Status, &clientpb.Request{Query: query})
	if err != nil {
		return nil, err
	}
	commit, err := verified(ctx, c, to, func() (*Commit, error) { return c.verifier.verifyProof(answer.Proof) })
	if err == nil && commit.TxID != id {
		return nil, fmt.Errorf("it sent the proof of transaction %s in place of the one that was asked for", commit.TxID)
	}
	return commit, err
}

// Barrier returns a count of blocks that covers all that was committed anywhere
// before the call. A read is linearizable once its source has that many. It is
// the median of what 2f+1 superleaves of a group say, so no f can bend it.
func (c *Client) Barrier(ctx context.Context) (height uint64, err error) {
	heights := map[topology.GroupID]map[topology.SuperleafID]uint64{}
	return ask(ctx, c, question[uint64]{
		waves: quorumWaves,
		attempt: func(ctx context.Context, to *endpoint) (uint64, error) {
			answer, err := call(ctx, c, to, to.service.Barrier, &clientpb.Request{Query: &clientpb.Request_Barrier{Barrier: &clientpb.BarrierQuery{}}})
			return answer.GetHeight(), err
		},
		settle: func(from *topology.Superleaf, height uint64) (uint64, bool) {
			group := from.Group
			if heights[group.ID] == nil {
				heights[group.ID] = map[topology.SuperleafID]uint64{}
			}
			heights[group.ID][from.ID] = height
			sorted := slices.Sorted(maps.Values(heights[group.ID]))
			return sorted[len(sorted)/2], len(sorted) > 2*group.Faults()
		},
	})
}

// Membership returns what an orderer's newest global quorum certificate proves,
// and that orderer's own word on how things stand now.
func (c *Client) Membership(ctx context.Context) (certified *Membership, reported *clientpb.MembershipResponse, err error) {
	type both struct {
		certified *Membership
		reported  *clientpb.MembershipResponse
	}
	result, err := askOne(ctx, c, func(ctx context.Context, to *endpoint) (both, error) {
		answer, err := call(ctx, c, to, to.service.Membership, &clientpb.Request{Query: &clientpb.Request_Membership{Membership: &clientpb.MembershipQuery{}}})
		if err == nil && answer.Certificate == nil {
			err = errors.New("it has no quorum certificate yet")
		}
		if err != nil {
			return both{}, err
		}
		certified, err := verified(ctx, c, to, func() (*Membership, error) { return c.verifier.VerifyCertificate(answer.Certificate) })
		return both{certified, answer}, err
	})
	return result.certified, result.reported, err
}

// Equivocations returns the evidence that one orderer has kept, oldest first and
// up to 256 MiB. It has verified both signatures of each.
func (c *Client) Equivocations(ctx context.Context) ([]Equivocation, error) {
	return askOne(ctx, c, func(ctx context.Context, to *endpoint) (all []Equivocation, err error) {
		for size := 0; ; {
			query := &clientpb.Request_Equivocations{Equivocations: &clientpb.EquivocationsQuery{Skip: uint32(len(all))}}
			page, err := call(ctx, c, to, to.service.Equivocations, &clientpb.Request{Query: query})
			if err != nil {
				return nil, err
			}
			for _, offered := range page.Evidence {
				evidence, err := c.verifier.verifyEquivocation(offered)
				if err != nil {
					return nil, fmt.Errorf("its evidence does not hold: %w", err)
				}
				all = append(all, evidence)
			}
			if size += proto.Size(page); len(page.Evidence) == 0 || uint32(len(all)) >= page.Total || size >= maxEvidenceBytes {
				return all, nil
			}
		}
	})
}

// verified runs a check, and again after each config block that it lacks and the orderer supplies.
func verified[T any](ctx context.Context, c *Client, from *endpoint, check func() (T, error)) (T, error) {
	for {
		known := c.verifier.history().newest()
		result, err := check()
		if errors.Is(err, ErrTooOld) {
			return result, &refusal{ErrTooOld, err.Error()}
		}
		if !errors.Is(err, ErrUnknownConfig) {
			return result, err
		}
		if err := c.followAfter(ctx, from, known); err != nil {
			return result, err
		}
	}
}

// followAfter returns nil only once the verifier has a later config than the known one.
func (c *Client) followAfter(ctx context.Context, from *endpoint, known *knownConfig) error {
	signed, err := c.sign(&clientpb.Request{Query: &clientpb.Request_NextConfig{NextConfig: &clientpb.NextConfigQuery{AfterBlock: known.number}}})
	if err != nil {
		return err
	}
	answer, err := from.service.NextConfig(ctx, signed, grpc.MaxCallRecvMsgSize(maxConfigBlockBytes))
	if err != nil {
		return fmt.Errorf("it does not supply the config block after block %d: %s", known.number, fromStatus(err).Error())
	}
	if err = c.verifier.Follow(answer.Block); err == nil && c.verifier.history().newest() == known {
		return fmt.Errorf("it sent an old config block in place of the one after block %d", known.number)
	}
	return err
}

func call[Answer any](ctx context.Context, c *Client, to *endpoint,
	method func(context.Context, *clientpb.SignedRequest, ...grpc.CallOption) (*Answer, error), request *clientpb.Request,
) (*Answer, error) {
	signed, err := c.sign(request)
	if err != nil {
		return nil, err
	}
	known, largest := c.verifier.history(), 0
	for _, config := range known {
		largest = max(largest, int(config.BatchSize().AbsoluteMaxBytes))
	}
	answer, err := method(ctx, signed, grpc.MaxCallRecvMsgSize(answerBytes+2*largest))
	if status.Code(err) == codes.ResourceExhausted {
		_ = c.followAfter(ctx, to, known.newest()) // A later config may allow larger envelopes; the next try will tell.
	}
	if err != nil {
		return nil, fromStatus(err)
	}
	return answer, nil
}

func (c *Client) sign(request *clientpb.Request) (*clientpb.SignedRequest, error) {
	request.Channel, request.Identity, request.UnixSeconds, request.TlsCertHash = c.verifier.Channel(), c.signer.Serialize(), time.Now().Unix(), c.tlsCertHash
	encoded, err := proto.Marshal(request)
	if err != nil {
		return nil, err
	}
	signature, err := c.signer.Sign(clientpb.SignedBytes(encoded))
	if err != nil {
		return nil, fmt.Errorf("cannot sign a request to it: %w", err)
	}
	return &clientpb.SignedRequest{Request: encoded, Signature: signature}, nil
}
