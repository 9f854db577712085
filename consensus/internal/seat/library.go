package seat

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"time"

	"github.com/hyperledger-labs/SmartBFT/pkg/types"
	protos "github.com/hyperledger-labs/SmartBFT/smartbftprotos"
	"github.com/hyperledger/fabric-lib-go/common/flogging"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/consensus/internal/seat/seatpb"
)

// ticksToFinish is how many ticks the library waits for, holding a lock, before it
// finishes a proposal in a view change. It gets them at once, and no others.
const ticksToFinish = 2

// libraryProposal is the only form that a proposal has. Its count of decisions
// runs on through view changes, so any seat can start a replica at any sequence.
func libraryProposal(view, sequence uint64, payload []byte) types.Proposal {
	return types.Proposal{
		Payload:  payload,
		Metadata: marshal(&protos.ViewMetadata{ViewId: view, LatestSequence: sequence, DecisionsInView: sequence - 1}),
	}
}

// checkpoint stands for the certificate at a height as the library's last decision.
func checkpoint(height uint64) types.Proposal {
	if height == 0 {
		return types.Proposal{}
	}
	return libraryProposal(0, height, nil)
}

func wireProposal(p types.Proposal) *protos.Proposal {
	return &protos.Proposal{Payload: p.Payload, Metadata: p.Metadata}
}

func prePrepare(view, sequence uint64, payload []byte) *protos.PrePrepare {
	return &protos.PrePrepare{View: view, Seq: sequence, Proposal: wireProposal(libraryProposal(view, sequence, payload))}
}

func commit(signer, sequence uint64, on *ballot, signature *seatpb.Seal) *protos.Message {
	return &protos.Message{Content: &protos.Message_Commit{Commit: &protos.Commit{
		View: on.Origin, Seq: sequence, Digest: on.digest,
		Signature: &protos.Signature{Signer: signer, Value: packSeal(signature)},
	}}}
}

// writeAheadLog returns the log of a replica that has cast a vote and done nothing since.
func writeAheadLog(self, sequence uint64, b *ballot, committed bool) [][]byte {
	log := [][]byte{marshal(&protos.SavedMessage{Content: &protos.SavedMessage_ProposedRecord{ProposedRecord: &protos.ProposedRecord{
		PrePrepare: prePrepare(b.Origin, sequence, b.Payload),
		Prepare:    &protos.Prepare{View: b.Origin, Seq: sequence, Digest: b.digest},
	}}})}
	if committed {
		log = append(log, marshal(&protos.SavedMessage{Content: &protos.SavedMessage_Commit{Commit: commit(self, sequence, b, b.Commit)}}))
	}
	return log
}

// packSeal puts the signing node into the library's signature, which names only the member.
func packSeal(seal *seatpb.Seal) []byte {
	return append(binary.BigEndian.AppendUint32(nil, seal.GetNode()), seal.GetSignature()...)
}

func unpackSeal(packed []byte) *seatpb.Seal {
	if len(packed) < 4 {
		return nil
	}
	return &seatpb.Seal{Node: binary.BigEndian.Uint32(packed), Signature: packed[4:]}
}

// callbacks is all that the library sees of the world. Its methods run on the
// library's goroutines, read only what never changes, and never block: the seat
// decides later what is stored and sent.
type callbacks struct {
	seat    *Seat
	replica *replica
	ticks   chan time.Time
}

// tell runs event on the seat's goroutine, unless the replica is retired by then.
func (c *callbacks) tell(event func()) {
	c.seat.post(func() {
		if c.seat.replica == c.replica {
			event()
		}
	})
}

func (c *callbacks) vote(p types.Proposal, signature *seatpb.Seal) error {
	metadata := &protos.ViewMetadata{}
	if err := proto.Unmarshal(p.Metadata, metadata); err != nil {
		return err
	}
	vote := &seatpb.Ballot{View: c.replica.view, Origin: metadata.ViewId, Payload: p.Payload, Commit: signature}
	c.tell(func() { c.seat.voted(c.replica, metadata.LatestSequence, vote) })
	return nil
}

func (c *callbacks) Append(entry []byte, _ bool) error {
	saved := &protos.SavedMessage{}
	if err := proto.Unmarshal(entry, saved); err != nil {
		return err
	}
	if p := saved.GetProposedRecord().GetPrePrepare().GetProposal(); p != nil {
		return c.vote(types.Proposal{Payload: p.Payload, Metadata: p.Metadata}, nil)
	}
	return nil
}

func (c *callbacks) SignProposal(p types.Proposal, _ []byte) *types.Signature {
	if c.replica.changing {
		for range ticksToFinish {
			select {
			case c.ticks <- time.Time{}:
			default:
			}
		}
	}
	s := c.seat
	signature, err := s.sign(s.in.commitMessage(c.replica.view, p.Payload))
	if err != nil || c.vote(p, signature) != nil {
		return &types.Signature{ID: s.self}
	}
	return &types.Signature{ID: s.self, Value: packSeal(signature)}
}

func (c *callbacks) Sign(viewData []byte) []byte {
	signature, err := c.seat.sign(c.seat.in.bind(purposeViewData, viewData))
	if err != nil {
		return nil
	}
	return packSeal(signature)
}

func (c *callbacks) Deliver(p types.Proposal, signatures []types.Signature) types.Reconfig {
	var commits []*seatpb.Seal
	for _, signature := range signatures {
		if signature.ID != c.seat.self {
			commits = append(commits, unpackSeal(signature.Value))
		}
	}
	c.tell(func() { c.seat.delivered(c.replica, p.Payload, commits) })
	return types.Reconfig{}
}

// SendConsensus passes on only a view change's messages. Votes are sent from the stored record.
func (c *callbacks) SendConsensus(to uint64, m *protos.Message) {
	s := c.seat
	if signed := m.GetViewData(); len(signed.GetSignature()) > 0 {
		encoded := marshal(signed)
		c.tell(func() { s.change.viewData, s.change.viewDataSent = encoded, false })
	}
	if nv := m.GetNewView(); nv != nil && to == s.peers[0].id { // once for the broadcast
		encoded := marshal(nv)
		c.tell(func() {
			if err := s.noteNewView(s.self, encoded); err != nil {
				s.log.Errorf("Instance %d refuses its own new view: %v", s.in.ID, err)
			}
		})
	}
}

// Sync is never needed by a replica that gets only what is in step with it.
func (c *callbacks) Sync() types.SyncResponse {
	c.tell(func() { c.seat.discard("has lost its place") })
	return types.SyncResponse{}
}

func (c *callbacks) SendTransaction(uint64, []byte) {}

func (c *callbacks) Nodes() []uint64 {
	ids := make([]uint64, len(c.seat.in.Members))
	for i := range ids {
		ids[i] = uint64(i + 1)
	}
	return ids
}

// AssembleProposal proposes the one request, which is the payload.
func (c *callbacks) AssembleProposal(metadata []byte, requests [][]byte) types.Proposal {
	return types.Proposal{Metadata: metadata, Payload: requests[0]}
}

// VerifyProposal has nothing left to do: the library gets only proposals that passed Host.Check.
func (c *callbacks) VerifyProposal(p types.Proposal) ([]types.RequestInfo, error) {
	return c.RequestsFromProposal(p), nil
}

func (c *callbacks) RequestsFromProposal(p types.Proposal) []types.RequestInfo {
	return []types.RequestInfo{c.RequestID(p.Payload)}
}

func (c *callbacks) RequestID(request []byte) types.RequestInfo {
	hash := sha256.Sum256(request)
	return types.RequestInfo{ID: hex.EncodeToString(hash[:])}
}

func (c *callbacks) VerifyRequest(request []byte) (types.RequestInfo, error) {
	return c.RequestID(request), nil
}

func (c *callbacks) VerifyConsenterSig(signature types.Signature, p types.Proposal) ([]byte, error) {
	in := c.seat.in
	if !in.signedBy(signature.ID, in.commitMessage(c.replica.view, p.Payload), unpackSeal(signature.Value)) {
		return nil, errors.New("the member did not commit to this proposal in this view")
	}
	return nil, nil
}

func (c *callbacks) VerifySignature(signature types.Signature) error {
	return c.seat.in.verifyViewData(signature.ID, signature.Msg, signature.Value)
}

func (c *callbacks) VerificationSequence() uint64 { return 0 }
func (c *callbacks) AuxiliaryData([]byte) []byte  { return nil }

// libraryLogger shows the library's running commentary only at debug level. Its
// errors and panics pass unchanged.
type libraryLogger struct{ *flogging.FabricLogger }

func (l libraryLogger) Infof(format string, args ...any) { l.Debugf(format, args...) }
func (l libraryLogger) Warnf(format string, args ...any) { l.Debugf(format, args...) }
