// Package guarantees serves clientpb.Guarantees: commit proofs, the read
// barrier, membership and evidence of equivocation.
package guarantees

import (
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/hyperledger/fabric-lib-go/common/flogging"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/client/clientpb"
	"github.com/rcanopus/rcanopus/orderer/internal/channels"
	"github.com/rcanopus/rcanopus/orderer/internal/localconfig"
)

// evidencePageBytes ends a page of evidence.
const evidencePageBytes = 4 << 20

var logger = flogging.MustGetLogger("orderer.guarantees")

// Options is what a Service works with.
type Options struct {
	Channels       *channels.Registry
	Authentication localconfig.Authentication
	MaxSendBytes   int
	// Rate is the calls per second of one identity, and of one connection.
	Rate int
}

// Service serves all channels of a process.
type Service struct {
	clientpb.UnimplementedGuaranteesServer
	options                 Options
	connections, identities *limiter
	open                    openCalls
	sources                 sourceCache
}

// New returns a Service.
func New(options Options) *Service {
	return &Service{options: options, connections: newLimiter(options.Rate), identities: newLimiter(options.Rate)}
}

// Barrier implements clientpb.GuaranteesServer.
func (s *Service) Barrier(ctx context.Context, signed *clientpb.SignedRequest) (*clientpb.BarrierResponse, error) {
	return serve(ctx, s, signed, (*clientpb.Request).GetBarrier, func(c call, _ *clientpb.BarrierQuery) (*clientpb.BarrierResponse, error) {
		ctx, cancel := context.WithTimeoutCause(ctx, maxWait, errors.New("no cycle has carried the barrier in a minute"))
		defer cancel()
		height, err := consult(c.channel, func(offered chain.Guarantees) (uint64, error) { return offered.Barrier(ctx) })
		if err != nil && ctx.Err() != nil {
			err = unavailable(context.Cause(ctx))
		}
		return &clientpb.BarrierResponse{Height: height}, err
	})
}

// Membership implements clientpb.GuaranteesServer.
func (s *Service) Membership(ctx context.Context, signed *clientpb.SignedRequest) (*clientpb.MembershipResponse, error) {
	return serve(ctx, s, signed, (*clientpb.Request).GetMembership, func(c call, _ *clientpb.MembershipQuery) (*clientpb.MembershipResponse, error) {
		membership, err := consult(c.channel, chain.Guarantees.Membership)
		if err != nil {
			return nil, err
		}
		response := &clientpb.MembershipResponse{Epoch: membership.Epoch, Cycle: membership.Cycle, ConvergenceQuorum: uint32(membership.ConvergenceQuorum)}
		for _, group := range membership.Groups {
			response.Groups = append(response.Groups, describe(group))
		}
		if certificate := membership.Certificate; certificate != nil {
			response.Certificate = &clientpb.QuorumCertificate{Checkpoint: certificate.Checkpoint, GenesisHash: certificate.GenesisHash}
			for _, id := range slices.Sorted(maps.Keys(certificate.Signatures)) {
				response.Certificate.Signatures = append(response.Certificate.Signatures, &clientpb.NodeSignature{NodeId: id, Signature: certificate.Signatures[id]})
			}
		}
		return response, nil
	})
}

func describe(group chain.Group) *clientpb.Group {
	described := &clientpb.Group{Name: group.Name, Active: group.Active, Quorum: uint32(group.Quorum), Faults: uint32(group.Faults)}
	for _, superleaf := range group.Superleaves {
		var nodes []*clientpb.Node
		for _, node := range superleaf.Nodes {
			nodes = append(nodes, &clientpb.Node{Id: node.ID, Name: node.Name, MspId: node.MSPID, Address: node.Address, Dead: node.Dead})
		}
		described.Superleaves = append(described.Superleaves, &clientpb.Superleaf{Name: superleaf.Name, Nodes: nodes})
	}
	return described
}

// Equivocations implements clientpb.GuaranteesServer.
func (s *Service) Equivocations(ctx context.Context, signed *clientpb.SignedRequest) (*clientpb.EquivocationsResponse, error) {
	return serve(ctx, s, signed, (*clientpb.Request).GetEquivocations, func(c call, query *clientpb.EquivocationsQuery) (*clientpb.EquivocationsResponse, error) {
		kept, err := consult(c.channel, chain.Guarantees.Equivocations)
		if err != nil {
			return nil, err
		}
		response := &clientpb.EquivocationsResponse{Total: uint32(len(kept))}
		// Each costs the read of a block, so the blocks' sizes fill the page.
		for next, size := query.Skip, 0; next < response.Total && size < evidencePageBytes; next++ {
			evidence := kept[next]
			block, err := c.channel.Ledger.Block(evidence.First.Block)
			if err != nil {
				return nil, unavailable(err)
			}
			for _, envelope := range block.Data.Data {
				size += len(envelope)
			}
			size += len(evidence.Second)
			response.Evidence = append(response.Evidence, &clientpb.Equivocation{
				BlockNumber: evidence.First.Block, First: block.Data.Data[evidence.First.Index], Second: evidence.Second,
			})
		}
		return response, nil
	})
}

// consult puts a question to a channel's consenter.
func consult[T any](channel *channels.Channel, question func(chain.Guarantees) (T, error)) (answer T, err error) {
	if offered, ok := channel.Chain.(chain.Guarantees); ok {
		answer, err = question(offered)
	} else if err = channel.Chain.WaitReady(); err == nil {
		return answer, status.Error(codes.Unimplemented, "the channel's consenter does not offer this")
	}
	if err != nil {
		return answer, unavailable(err)
	}
	return answer, nil
}

func unavailable(cause error) error {
	return status.Errorf(codes.Unavailable, "%v; ask another orderer, or this one later", cause)
}
