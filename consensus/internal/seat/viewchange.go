package seat

import (
	"errors"
	"fmt"

	protos "github.com/hyperledger-labs/SmartBFT/smartbftprotos"
	"google.golang.org/protobuf/proto"
)

// change is the evidence of the latest view change.
type change struct {
	// viewData is the running replica's, for the leader.
	viewData     []byte
	viewDataSent bool
	// newView is kept after its view opens, as proof for those who missed it.
	newView  *newView
	announce bool
}

// viewData is a member's signed account of its last vote, made on entering a view.
type viewData struct {
	signed *protos.SignedViewData
	view   uint64
	// height needs no proof: an account counts only once the seat has come as far.
	height   uint64
	prepared bool
}

// newView is a quorum of accounts for one view.
type newView struct {
	view     uint64
	accounts []*viewData
	encoded  []byte
}

// clears says whether a quorum left the earlier views with no commit above height.
func (nv *newView) clears(in Instance, height uint64) bool {
	unbound := 0
	for _, account := range nv.accounts {
		if account.height < height || account.height == height && !account.prepared {
			unbound++
		}
	}
	return unbound >= in.quorum()
}

// height returns the highest that an account claims.
func (nv *newView) height() uint64 {
	var height uint64
	for _, account := range nv.accounts {
		height = max(height, account.height)
	}
	return height
}

// decodeViewData accepts only the form that a seat's own replica writes, so that
// nothing in it can surprise the library. It does not verify the signature.
func (in Instance) decodeViewData(signed *protos.SignedViewData) (*viewData, error) {
	if len(signed.GetRawViewData())+len(signed.GetSignature()) > in.maxPayloadBytes()+memberBytes {
		return nil, errors.New("a view-change account is too large")
	}
	data, last, inFlight := &protos.ViewData{}, &protos.ViewMetadata{}, &protos.ViewMetadata{}
	if err := errors.Join(
		in.unmarshal(signed.GetRawViewData(), data),
		proto.Unmarshal(data.GetLastDecision().GetMetadata(), last),
		proto.Unmarshal(data.GetInFlightProposal().GetMetadata(), inFlight),
	); err != nil {
		return nil, err
	}
	height := last.LatestSequence
	expected := &protos.ViewData{NextView: data.NextView, LastDecision: wireProposal(checkpoint(height))}
	if p := data.InFlightProposal; p != nil {
		if _, err := in.decodePayload(p.Payload, height+1); err != nil {
			return nil, err
		}
		expected.InFlightProposal = wireProposal(libraryProposal(inFlight.ViewId, height+1, p.Payload))
		expected.InFlightPrepared = data.InFlightPrepared
	}
	if inFlight.ViewId >= data.NextView || !proto.Equal(data, expected) {
		return nil, errors.New("a view-change account is malformed")
	}
	return &viewData{signed, data.NextView, height, data.InFlightPrepared}, nil
}

func (in Instance) verifyViewData(signer uint64, raw, signature []byte) error {
	if !in.signedBy(signer, in.bind(purposeViewData, raw), unpackSeal(signature)) {
		return fmt.Errorf("replica %d did not sign its view-change account", signer)
	}
	return nil
}

// decodeNewView checks all of a NewView but its signatures.
func (in Instance) decodeNewView(encoded []byte) (*newView, error) {
	message := &protos.NewView{}
	if err := in.unmarshal(encoded, message); err != nil {
		return nil, err
	}
	if n := len(message.SignedViewData); n < in.quorum() || n > len(in.Members) {
		return nil, fmt.Errorf("a new view has %d accounts and needs %d to %d", n, in.quorum(), len(in.Members))
	}
	nv, signers := &newView{encoded: marshal(message)}, map[uint64]bool{}
	for i, signed := range message.SignedViewData {
		account, err := in.decodeViewData(signed)
		if err != nil {
			return nil, err
		}
		if signers[signed.Signer] || i > 0 && account.view != nv.view {
			return nil, errors.New("a new view repeats a signer or mixes views")
		}
		signers[signed.Signer] = true
		nv.view, nv.accounts = account.view, append(nv.accounts, account)
	}
	return nv, nil
}

// noteViewData keeps a member's account for a view that the seat is to lead.
func (s *Seat) noteViewData(p *peer, encoded []byte) error {
	if len(encoded) == 0 {
		return nil
	}
	signed := &protos.SignedViewData{}
	if err := s.in.unmarshal(encoded, signed); err != nil {
		return err
	}
	if p.viewData != nil && proto.Equal(p.viewData.signed, signed) {
		return nil
	}
	account, err := s.in.decodeViewData(signed)
	if err != nil {
		return err
	}
	if account.view < s.memory.view || account.view <= s.memory.cleared || s.in.leaderOf(account.view) != s.self {
		return nil
	}
	if signed.Signer != p.id {
		return errors.New("its view-change account is another member's")
	}
	if err := s.in.verifyViewData(signed.Signer, signed.RawViewData, signed.Signature); err != nil {
		return err
	}
	p.viewData = account
	return nil
}

// noteNewView takes from a view's leader the first NewView, and any that clears the
// view. From others it takes only one that clears a view that the seat has left: a
// member can put its own account into the leader's NewView, and so spoil the view.
func (s *Seat) noteNewView(from uint64, encoded []byte) error {
	if len(encoded) == 0 {
		return nil
	}
	nv, err := s.in.decodeNewView(encoded)
	if err != nil {
		return err
	}
	held, clears := s.change.newView, nv.clears(s.in, s.height())
	byLeader, left := from == s.in.leaderOf(nv.view), nv.view < s.memory.view
	first := byLeader && !left && (held == nil || held.view < nv.view || from == s.self)
	if wanted := first || clears && (byLeader || left); !wanted || nv.view <= s.memory.cleared {
		return nil
	}
	for _, account := range nv.accounts {
		if err := s.in.verifyViewData(account.signed.Signer, account.signed.RawViewData, account.signed.Signature); err != nil {
			return err
		}
	}
	if nv.view >= s.memory.view || held == nil || held.view < nv.view {
		s.change.newView, s.change.announce = nv, from == s.self
	}
	s.enter(nv.view)
	if clears {
		s.clear(nv.view)
	}
	return nil
}
