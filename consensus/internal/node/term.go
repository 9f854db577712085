package node

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/rcanopus/rcanopus/consensus/internal/converge"
	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/exchange"
	"github.com/rcanopus/rcanopus/consensus/internal/group"
	"github.com/rcanopus/rcanopus/consensus/internal/holdings"
	"github.com/rcanopus/rcanopus/consensus/internal/resume"
	"github.com/rcanopus/rcanopus/consensus/internal/seat"
	"github.com/rcanopus/rcanopus/consensus/internal/seat/seatpb"
	"github.com/rcanopus/rcanopus/consensus/internal/transport"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

var errDeposed = errors.New("the node is no longer its superleaf's monitor")

// term is the time for which a node is the monitor, and so runs its superleaf's seats (R1).
type term struct {
	number         uint64
	lane           cycle.Lane
	began          time.Duration
	representative *exchange.Representative
	gate           *resume.Gate
	// hosts has the group's seat, then the Convergence Module's if one runs. It is empty until the gate lets them vote, which it did at seated.
	hosts  []*host
	seated time.Duration
	// cause is why the superleaf must begin a new lane, which ends the term, or 0. Renewing says that the entry is on its way.
	cause    resume.Cause
	renewing bool
	// dated is when the superleaf's next block last named no config that is still to come.
	dated time.Duration
}

// groupSeat is zero until the superleaf has taken its seats.
func (t *term) groupSeat() seat.Status {
	if t == nil || len(t.hosts) == 0 {
		return seat.Status{}
	}
	return t.hosts[0].status
}

// member decides what a seat proposes and votes for.
type member interface {
	Step() (demand seat.Demand, complain bool)
	Excuse()
	Propose(previous *cycle.Value) (value *cycle.Value, needed bool)
	Check(ctx context.Context, previous, value *cycle.Value, mayBeNoOp bool) error
	Hold(ctx context.Context, previous, value *cycle.Value) error
}

// host implements seat.Host.
type host struct {
	node     *node
	term     *term
	instance holdings.Instance
	member   member
	seat     *seat.Seat
	// advanced, demand and status are what the seat was last told, and last said.
	advanced uint64
	demand   seat.Demand
	status   seat.Status
}

func (n *node) beginTerm() {
	view := n.view
	n.term = &term{number: view.Role.Term, lane: view.Store.Lane, began: view.Now, dated: view.Now}
	n.term.gate = resume.NewGate(view, n.exchange.Ask, n.log.Load().Status().Committed, n.recovery.warm.Load())
	n.term.representative = n.exchange.BeginTerm()
	n.committer.BeginTerm()
}

func (n *node) takeSeats() error {
	n.term.seated = n.view.Now
	if err := n.takeSeat(n.view.Group.ID, group.New(n.view, n.term.representative)); err != nil {
		return err
	}
	if cycle.HasConvergence(n.view.Members) {
		return n.takeSeat(holdings.Convergence, converge.New(n.view))
	}
	return nil
}

func (n *node) takeSeat(id topology.GroupID, member member) (err error) {
	view := n.view
	h := &host{node: n, term: n.term, instance: view.Instance(id), member: member}
	config := seat.Config{
		Self: view.Superleaf.ID, Node: view.Self.ID, Birth: view.Store.Life, State: view.Store.Seat(h.instance).State,
		Host: h, LeaderTimeout: view.Tuning.LeaderTimeout, Logger: view.Logger,
	}
	config.Instance, _ = view.Agreement(id)
	if newest := view.Store.Newest(h.instance); newest != nil {
		config.Latest, h.advanced = newest.Certificate, newest.Sequence
	}
	if h.seat, err = seat.Start(config); err != nil {
		return err
	}
	h.status = h.seat.Status()
	n.term.hosts = append(n.term.hosts, h)
	return nil
}

func (n *node) endTerm() {
	if n.term == nil {
		return
	}
	n.leaveSeats()
	n.term, n.view.Mark = nil, nil
	n.view.Readiness = n.toldReadiness()
	n.exchange.EndTerm()
}

func (n *node) leaveSeats() {
	for _, h := range n.term.hosts {
		n.stopping.Go(h.seat.Stop) // its calls need the lock in order to end
	}
	n.term.hosts = nil
}

// noteSeats reads where the seats stand.
func (t *term) noteSeats() {
	for _, h := range t.hosts {
		status := h.seat.Status()
		if status.View != h.status.View {
			h.member.Excuse()
			if h.instance.Group != holdings.Convergence {
				h.node.meter.leaderChanges.Add(1)
			}
		}
		h.status = status
	}
}

func (t *term) step() {
	for _, h := range t.hosts {
		h.step()
	}
}

func (h *host) step() {
	for _, record := range h.node.view.Store.After(h.instance, h.advanced) {
		h.seat.Advance(record.Certificate)
		h.advanced = record.Sequence
	}
	demand, complain := h.member.Step()
	if demand != h.demand {
		h.demand = demand
		h.seat.Demand(demand)
	}
	if complain {
		h.seat.Complain()
	}
}

func (n *node) receiveForSeat(from *topology.Node, ref *wire.InstanceRef, message []byte) {
	n.Lock()
	defer n.unlockUnchanged()
	if n.term == nil || from.Superleaf == n.view.Superleaf {
		return
	}
	instance := holdings.Instance{Epoch: ref.GetEpoch(), Group: topology.GroupID(ref.GetInstance())}
	if i := slices.IndexFunc(n.term.hosts, func(h *host) bool { return h.instance == instance }); i >= 0 {
		n.view.HearMonitor(from)
		n.term.hosts[i].seat.Receive(from.Superleaf.ID, message)
	}
}

func (h *host) deposed() bool { return h.node.term != h.term || h.term.cause != 0 }

func (h *host) Store(ctx context.Context, state []byte) error {
	var serial uint64
	return h.node.Await(ctx, func() (bool, error) {
		if h.deposed() {
			return false, errDeposed
		}
		stored := h.node.view.Store.Seat(h.instance)
		if serial == 0 {
			serial = stored.Serial + 1
			if !h.node.Append(holdings.SeatEntry(h.instance, holdings.SeatState{Serial: serial, State: state})) {
				return false, errDeposed
			}
		}
		// A later monitor's entry may have the same serial, and be applied before this node hears of its end.
		return stored.Serial == serial && bytes.Equal(stored.State, state), nil
	})
}

func (h *host) Send(to topology.SuperleafID, message []byte) {
	h.node.Lock()
	defer h.node.unlockUnchanged()
	if view := h.node.view; !h.deposed() {
		view.SendToSuperleaf(view.Members.Superleaf(to), transport.Control, &wire.Message{Kind: &wire.Message_Seat{Seat: h.instance.Ref()}}, message)
	}
}

func (h *host) Assemble(previous *seatpb.Certificate) (value []byte, needed bool) {
	before, err := valueOf(previous)
	if err != nil {
		return nil, false
	}
	h.node.Lock()
	defer h.node.unlockUnchanged()
	h.node.view.Observe()
	next, needed := h.member.Propose(before)
	if !needed && h.demand == seat.Work { // so that the seat is told again
		h.demand = seat.Standby
		h.seat.Demand(h.demand)
	}
	return next.Encode(), needed
}

func (h *host) Check(ctx context.Context, previous *seatpb.Certificate, value []byte, mayBeNoOp bool) error {
	before, next, err := decodePair(previous, value)
	if err != nil {
		return err
	}
	return h.member.Check(ctx, before, next, mayBeNoOp)
}

func (h *host) Hold(ctx context.Context, previous *seatpb.Certificate, value []byte) error {
	before, next, err := decodePair(previous, value)
	if err != nil {
		return err
	}
	return h.member.Hold(ctx, before, next)
}

func (h *host) Certified(certificate *seatpb.Certificate) {
	record, err := holdings.DecodeRecord(h.instance, wire.Marshal(certificate))
	if err != nil {
		h.node.view.Logger.Errorf("A quorum has sealed a value that cannot be read: %v", err)
		return
	}
	h.node.Lock()
	defer h.node.unlockUnchanged()
	if !h.deposed() {
		h.term.representative.Keep(record)
	}
}

func valueOf(certificate *seatpb.Certificate) (*cycle.Value, error) {
	if certificate == nil {
		return &cycle.Value{}, nil
	}
	return cycle.DecodeValue(certificate.Value)
}

func decodePair(previous *seatpb.Certificate, value []byte) (before, next *cycle.Value, err error) {
	if before, err = valueOf(previous); err == nil {
		next, err = cycle.DecodeValue(value)
	}
	return before, next, err
}
