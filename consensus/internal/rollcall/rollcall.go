// Package rollcall lets a node ask the others before the channel's members or protocol
// change: which protocol they run, whether they have finished their part of the last
// change of members, and whether they approve a config transaction.
//
// A call repeats its question until it is answered or its time is up, so messages may be
// lost. A node that does not answer is down, cut off or runs a program without roll calls.
package rollcall

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/transport"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

const (
	// answerTime is how long the nodes have to say where they stand.
	answerTime = 4 * time.Second
	// A question is repeated after a pause that doubles between these bounds.
	leastPause, mostPause = 100 * time.Millisecond, time.Second
	// maxCalls bounds the calls that a node makes at once.
	maxCalls = 16
)

var (
	errBusy   = notYet{fmt.Errorf("this orderer is checking %d other config updates; send this one again", maxCalls)}
	errClosed = notYet{errors.New("the channel restarted on this orderer during its roll call; send the update again")}
)

// notYet is a refusal that a later try may not meet.
type notYet struct{ error }

func (notYet) Is(target error) bool { return target == chain.ErrUnavailable }

// Config is a node's place in a channel, for one epoch.
type Config struct {
	// Self is a node of Members or, if it has left, of Former.
	Self *topology.Node
	// Members is the topology in force. Former is the one before the last change of members, or nil.
	Members, Former *topology.Topology
	// Change names that change by the ledger's height after it.
	Change uint64
	// Send never blocks, and may lose the message.
	Send func(to topology.NodeID, class transport.Class, message []byte)
	// Duty returns the node's own, and Birth that of its log.
	Duty  func() Duty
	Birth func() uint64
	// Active tells whether a group takes part in the cycles.
	Active func(topology.GroupID) bool
	// Review returns the node's signature if it approves a CONFIG envelope, which is built
	// on a config sequence. It returns ErrOtherConfig if the node is not at that config.
	Review func(ctx context.Context, sequence uint64, envelope []byte) (signature []byte, err error)
}

// Endpoint makes and answers one node's roll calls. It is safe for concurrent use.
type Endpoint struct {
	config Config
	began  time.Time

	ctx       context.Context
	cancel    context.CancelFunc
	reviewing sync.WaitGroup

	mu    sync.Mutex
	calls map[uint64]*call
	// reviews has the last one that each node of the group has asked for.
	reviews map[topology.NodeID]*review
}

// call is a question that waits for answers.
type call struct {
	// owing has the nodes that have not answered since they were last asked. So none can answer more often than that.
	owing   map[topology.NodeID]*topology.Node
	answers chan answer
}

type answer struct {
	from *topology.Node
	message
}

// New returns an endpoint, which must be closed.
func New(config Config) *Endpoint {
	e := &Endpoint{config: config, began: time.Now(), calls: map[uint64]*call{}, reviews: map[topology.NodeID]*review{}}
	e.ctx, e.cancel = context.WithCancel(context.Background())
	return e
}

// Close fails the open calls, and waits for the reviews to end.
func (e *Endpoint) Close() {
	e.mu.Lock()
	e.cancel()
	e.mu.Unlock()
	e.reviewing.Wait()
}

// Receive takes a message from a node of Members or Former, and owns its bytes. It does not wait for a review.
func (e *Endpoint) Receive(from *topology.Node, raw []byte) error {
	m, err := decode(raw)
	if err != nil {
		return err
	}
	switch m.kind {
	case kindQuestion:
		e.send(from, message{kindStanding, m.call, standing{cycle.NewestProtocol, e.config.Change, e.config.Duty(), e.config.Birth()}.encode()})
	case kindRequest:
		e.receiveRequest(from, m)
	default:
		e.mu.Lock()
		defer e.mu.Unlock()
		if c := e.calls[m.call]; c != nil && c.owing[from.ID] != nil {
			select {
			case c.answers <- answer{c.owing[from.ID], m}:
			default: // It will be asked again.
			}
			delete(c.owing, from.ID)
		}
	}
	return nil
}

func (e *Endpoint) send(to *topology.Node, m message) { e.sendEncoded(to, m.kind, m.encode()) }

func (e *Endpoint) sendEncoded(to *topology.Node, what kind, raw []byte) {
	switch {
	case to.ID == e.config.Self.ID:
		_ = e.Receive(e.config.Self, raw) // Its own messages are well formed.
	case what == kindRequest:
		e.config.Send(to.ID, transport.Bulk, raw)
	default:
		e.config.Send(to.ID, transport.Control, raw)
	}
}

// ask puts a question to some nodes, until hear has called each one's answer final, enough
// returns true or the time is up. An error means that the call was cut short.
func (e *Endpoint) ask(ctx context.Context, nodes []*topology.Node, question message, limit time.Duration, hear func(answer) (final bool), enough func() bool) error {
	question.call = rand.Uint64() //nolint:gosec // it only tells one call from the next
	c := &call{owing: map[topology.NodeID]*topology.Node{}, answers: make(chan answer, len(nodes))}
	e.mu.Lock()
	if len(e.calls) >= maxCalls {
		e.mu.Unlock()
		return errBusy
	}
	e.calls[question.call] = c
	e.mu.Unlock()
	defer func() {
		e.mu.Lock()
		defer e.mu.Unlock()
		delete(e.calls, question.call)
	}()

	raw, pending := question.encode(), slices.Clone(nodes)
	deadline, again := time.NewTimer(limit), time.NewTimer(0)
	defer deadline.Stop()
	defer again.Stop()
	for pause := leastPause; len(pending) > 0 && !enough(); {
		select {
		case <-ctx.Done():
			return notYet{context.Cause(ctx)}
		case <-e.ctx.Done():
			return errClosed
		case <-deadline.C:
			return nil
		case <-again.C:
			for _, node := range pending {
				e.mu.Lock()
				c.owing[node.ID] = node
				e.mu.Unlock()
				e.sendEncoded(node, question.kind, raw)
			}
			again.Reset(pause)
			pause = min(2*pause, mostPause)
		case heard := <-c.answers:
			if i := slices.Index(pending, heard.from); i >= 0 && hear(heard) {
				pending = slices.Delete(pending, i, i+1)
			}
		}
	}
	return nil
}

// roll has the last word of each node that has answered.
type roll map[topology.NodeID]standing

// callRoll asks nodes where they stand. It asks those again that have not finished, as they soon may have.
func (e *Endpoint) callRoll(ctx context.Context, nodes []*topology.Node, enough func(roll) bool) (roll, error) {
	heard := roll{}
	err := e.ask(ctx, nodes, message{kind: kindQuestion}, answerTime, func(a answer) bool {
		if a.kind != kindStanding {
			return false
		}
		heard[a.from.ID] = decodeStanding(a.body)
		return heard[a.from.ID].finished(e.config.Change)
	}, func() bool { return enough(heard) })
	return heard, err
}

// finished tells whether a node knows of a change, and has done its part of it.
func (s standing) finished(change uint64) bool { return s.change >= change && s.duty == Finished }

// count is how many of some nodes have answered in a way that matches.
func (r roll) count(nodes []*topology.Node, matches func(standing) bool) (count int) {
	for _, node := range nodes {
		if said, answered := r[node.ID]; answered && matches(said) {
			count++
		}
	}
	return count
}

// mostAnswered tells whether a majority of some nodes has answered at all.
func (r roll) mostAnswered(nodes []*topology.Node) bool {
	return r.count(nodes, func(standing) bool { return true }) >= cycle.Majority(len(nodes))
}
