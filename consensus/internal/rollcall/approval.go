package rollcall

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

const (
	// reviewTime is how long a node has to approve. It probes every node, and calls the roll itself.
	reviewTime = 30 * time.Second
	// leastRest follows each review before the same node may ask for another. A longer review earns a longer rest.
	leastRest, mostRest = 250 * time.Millisecond, 2 * time.Second
)

// ErrOtherConfig is a reviewer's word that it is not at the config which an envelope is built on. It then says nothing.
var ErrOtherConfig = errors.New("the node is at another config")

// review is the work that one request has caused.
type review struct {
	call uint64
	// verdict is nil while the review runs, or if it gave none.
	verdict *message
	// restUntil is zero while the review runs.
	restUntil time.Time
}

// receiveRequest lets each member of the node's group cause one review at a time.
func (e *Endpoint) receiveRequest(from *topology.Node, request message) {
	self := e.config.Members.Node(e.config.Self.ID)
	if from = e.config.Members.Node(from.ID); from == nil || self == nil || from.Superleaf.Group != self.Superleaf.Group {
		return
	}
	var verdict *message
	e.mu.Lock()
	switch last := e.reviews[from.ID]; {
	case last != nil && last.call == request.call && last.verdict != nil:
		verdict = last.verdict
	case last != nil && (last.restUntil.IsZero() || time.Now().Before(last.restUntil)):
	case e.ctx.Err() == nil:
		next := &review{call: request.call}
		e.reviews[from.ID] = next
		e.reviewing.Go(func() { e.review(from, request, next) })
	}
	e.mu.Unlock()
	if verdict != nil {
		e.send(from, *verdict)
	}
}

func (e *Endpoint) review(from *topology.Node, request message, state *review) {
	ctx, cancel := context.WithTimeout(e.ctx, reviewTime)
	defer cancel()
	began := time.Now()
	signature, err := e.config.Review(ctx, binary.BigEndian.Uint64(request.body), request.body[sequenceBytes:])
	verdict := &message{kindApproval, request.call, signature}
	switch {
	case errors.Is(err, ErrOtherConfig) || e.ctx.Err() != nil:
		verdict = nil
	case err != nil:
		reason := err.Error()
		verdict.kind, verdict.body = kindRefusal, []byte(reason[:min(len(reason), maxRefusalBytes)])
	}
	e.mu.Lock()
	state.verdict, state.restUntil = verdict, time.Now().Add(min(max(time.Since(began), leastRest), mostRest))
	e.mu.Unlock()
	if verdict != nil {
		e.send(from, *verdict)
	}
}

// Request asks for the approval of a CONFIG envelope.
type Request struct {
	// Sequence is that of the config which Envelope is built on.
	Sequence uint64
	Envelope []byte
	// Valid tells whether a signature is a node's approval of it.
	Valid func(node *topology.Node, signature []byte) bool
	// GiveUp tells whether the approvals would be of no use any more.
	GiveUp func() bool
}

// Approvals gathers those of f+1 superleaves of the node's group. Its errors match chain.ErrUnavailable.
func (e *Endpoint) Approvals(ctx context.Context, request Request) ([]cycle.Approval, error) {
	group := e.config.Self.Superleaf.Group
	var silent []*topology.Node
	for _, superleaf := range group.Superleaves {
		silent = append(silent, superleaf.Nodes...)
	}
	var approvals []cycle.Approval
	var refusal string
	approved, needed := map[*topology.Superleaf]bool{}, group.Faults()+1
	hear := func(a answer) bool {
		silent = slices.DeleteFunc(silent, func(node *topology.Node) bool { return node == a.from })
		switch {
		case a.kind == kindRefusal && (refusal == "" || a.from.ID == e.config.Self.ID):
			refusal = fmt.Sprintf("; %q refuses: %q", a.from.Name, a.body)
		case a.kind == kindApproval && !approved[a.from.Superleaf] && request.Valid(a.from, a.body):
			approved[a.from.Superleaf], approvals = true, append(approvals, cycle.Approval{Node: a.from.ID, Signature: a.body})
		}
		return true
	}
	decided := func() bool {
		possible := 0
		for _, superleaf := range group.Superleaves {
			if approved[superleaf] || slices.ContainsFunc(silent, func(node *topology.Node) bool { return node.Superleaf == superleaf }) {
				possible++
			}
		}
		return len(approvals) >= needed || possible < needed || request.GiveUp()
	}
	question := message{kind: kindRequest, body: append(binary.BigEndian.AppendUint64(nil, request.Sequence), request.Envelope...)}
	if err := e.ask(ctx, silent, question, reviewTime, hear, decided); err != nil {
		return nil, err
	}
	if len(approvals) >= needed {
		return approvals, nil
	}
	var names []string
	for _, node := range silent {
		names = append(names, fmt.Sprintf("%q", node.Name))
	}
	if len(names) > 0 {
		refusal += "; no answer from " + List(names)
	}
	return nil, notYet{fmt.Errorf("the update needs the approval of %d superleaves of group %q, and has %d%s; mend that, and send the update again",
		needed, group.Name, len(approvals), refusal)}
}
