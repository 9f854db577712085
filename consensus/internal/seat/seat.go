// Package seat runs one superleaf's replica in one SmartBFT instance, and turns
// each of its decisions into a certificate.
//
// One goroutine owns a seat's state. The library runs beside it as a disposable
// replica with no clock, disk or network: the seat starts one from its own vote
// record, gives it only checked messages for one view and sequence, and replaces
// it when the view changes or a certificate overtakes it. Certificates serve as
// the library's checkpoints, so any seat that holds one can go on from there.
// The library is not trusted for uniqueness: seals are.
//
// Three rules carry safety, each in one place:
//   - votes and seals are sent only from what Seat.durable returns;
//   - Seat.maySeal allows one seal per sequence;
//   - Instance.quorum says how many seals make a certificate.
//
// Lost messages are mended by polling: a seat that waits says where it stands,
// and the others, awake or not, answer with what it lacks.
package seat

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/hyperledger/fabric-lib-go/common/flogging"

	"github.com/rcanopus/rcanopus/consensus/internal/seat/seatpb"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

const (
	defaultLeaderTimeout = 2 * time.Second
	// A member's messages are dropped while this many, or this many bytes, wait.
	maxQueuedMessages = 256
	maxQueuedBytes    = 8 * MaxValueBytes
	// recentCertificates is how many certificates a seat keeps for those who lag.
	recentCertificates = 16
)

// Seat is a running seat. Its methods are safe for concurrent use, and only Stop blocks.
type Seat struct {
	config Config
	in     Instance
	host   Host
	log    *flogging.FabricLogger
	self   uint64 // replica ID

	ctx     context.Context
	cancel  context.CancelFunc
	workers sync.WaitGroup
	wake    chan struct{}

	mu     sync.Mutex
	inbox  inbox
	status Status

	// The rest belongs to the goroutine of run.
	recent       []*seatpb.Certificate // oldest first
	latest       *seatpb.Certificate
	latestDigest []byte
	demand       Demand
	peers        []*peer
	memory       memory // as it will be stored
	stored       memory
	dirty        bool
	storing      bool
	said         said
	round        round
	change       change
	pace         pace
	returning    bool
	replica      *replica
	rebuilds     uint64
}

// inbox is what waits for the seat's goroutine.
type inbox struct {
	messages     []received
	backlog      map[uint64]backlog // by sender
	certificates []*seatpb.Certificate
	demand       Demand
	demanded     bool
	complained   bool
	admitted     bool
	// results come from the library and from host calls, a few for each that the seat started.
	results []func()
}

type received struct {
	from uint64
	data []byte
}

type backlog struct{ messages, bytes int }

// Start starts a seat, with Idle demand.
func Start(config Config) (*Seat, error) {
	in := config.Instance
	switch {
	case config.Host == nil || in.Keys == nil:
		return nil, errors.New("a seat needs a host and keys")
	case in.replicaID(config.Self) == 0:
		return nil, fmt.Errorf("superleaf %d is no member of instance %d", config.Self, in.ID)
	case len(slices.Compact(slices.Sorted(slices.Values(in.Members)))) != len(in.Members):
		return nil, fmt.Errorf("instance %d lists a member twice", in.ID)
	case config.LeaderTimeout != 0 && config.LeaderTimeout < ticksPerTimeout*time.Microsecond:
		return nil, fmt.Errorf("the leader timeout of %v is too short", config.LeaderTimeout)
	}
	if config.LeaderTimeout == 0 {
		config.LeaderTimeout = defaultLeaderTimeout
	}
	if config.Logger == nil {
		config.Logger = flogging.MustGetLogger("rcanopus.seat")
	}
	stored, err := in.decodeMemory(config.State)
	if err != nil {
		return nil, fmt.Errorf("cannot read the stored state of instance %d: %w", in.ID, err)
	}
	s := &Seat{
		config: config, in: in, host: config.Host, log: config.Logger, self: in.replicaID(config.Self),
		wake: make(chan struct{}, 1), memory: stored, stored: stored,
	}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	for i, member := range in.Members {
		if member != config.Self {
			s.peers = append(s.peers, &peer{id: uint64(i + 1), superleaf: member, standing: &seatpb.Standing{}})
		}
	}
	s.beginLife()
	if config.Latest != nil {
		s.advance(config.Latest)
	}
	s.said.standing = s.standing()
	if config.Latest != nil || len(config.State) > 0 {
		s.pace.greetUntil = pollTicks + 1 // the others may have gone on meanwhile
	}
	s.publish()
	s.workers.Go(s.run)
	return s, nil
}

// Receive takes a message from another member's seat. The caller has
// authenticated the sender, and must not change the message afterwards.
func (s *Seat) Receive(from topology.SuperleafID, message []byte) {
	id := s.in.replicaID(from)
	if id == 0 || id == s.self || len(message) > s.in.maxMessageBytes() {
		return
	}
	s.enqueue(func(box *inbox) {
		waiting := box.backlog[id]
		if waiting.messages >= maxQueuedMessages || waiting.bytes >= maxQueuedBytes {
			return
		}
		if box.backlog == nil {
			box.backlog = map[uint64]backlog{}
		}
		box.backlog[id] = backlog{waiting.messages + 1, waiting.bytes + len(message)}
		box.messages = append(box.messages, received{id, message})
	})
}

// Advance says that the superleaf durably holds c, which the caller or a seat has
// verified. The seat goes on from there, unless it already has a newer one.
func (s *Seat) Advance(c *seatpb.Certificate) {
	s.enqueue(func(box *inbox) {
		if n := len(box.certificates); n == 0 || c.GetSequence() > box.certificates[n-1].GetSequence() {
			box.certificates = appendRecent(box.certificates, c)
		}
	})
}

// Demand says how much the superleaf wants of the instance from now on.
func (s *Seat) Demand(demand Demand) {
	s.enqueue(func(box *inbox) { box.demand, box.demanded = demand, true })
}

// Complain says that the leader sits on a duty. The leader is replaced if more
// than f members, and at least two, complain at once. A complaint lapses after two
// leader timeouts, and the seat goes on voting meanwhile.
func (s *Seat) Complain() {
	s.enqueue(func(box *inbox) { box.complained = true })
}

// Admit lets the seat vote although the members have not accepted this life of the superleaf's
// log. That takes an operator's word: it may contradict a vote that it has forgotten.
func (s *Seat) Admit() {
	s.enqueue(func(box *inbox) { box.admitted = true })
}

// Status returns a snapshot.
func (s *Seat) Status() Status {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.status
}

// Stop cancels the calls to the host and waits for them; none follows. It must
// not be called from one.
func (s *Seat) Stop() {
	s.cancel()
	s.workers.Wait()
}

func (s *Seat) enqueue(change func(*inbox)) {
	if s.ctx.Err() != nil {
		return
	}
	s.mu.Lock()
	change(&s.inbox)
	s.mu.Unlock()
	select {
	case s.wake <- struct{}{}:
	default:
	}
}

// post has the seat's goroutine run result. It never blocks.
func (s *Seat) post(result func()) {
	s.enqueue(func(box *inbox) { box.results = append(box.results, result) })
}

// call runs a host call that may block, and then done on the seat's goroutine,
// unless the call was cancelled.
func (s *Seat) call(blocking func(context.Context) error, done func(error)) context.CancelFunc {
	ctx, cancel := context.WithCancel(s.ctx)
	s.workers.Go(func() {
		err := blocking(ctx)
		s.post(func() {
			if ctx.Err() == nil {
				done(err)
			}
			cancel()
		})
	})
	return cancel
}

func (s *Seat) run() {
	defer func() {
		s.sleep()
		s.publish()
	}()
	for s.ctx.Err() == nil {
		s.step()
		select {
		case <-s.ctx.Done():
		case <-s.wake:
			s.drain()
		case <-s.pace.ticks():
			s.drain() // an answer that waits here is no silence
			s.tick()
		}
	}
}

func (s *Seat) drain() {
	s.mu.Lock()
	box := s.inbox
	s.inbox = inbox{}
	s.mu.Unlock()
	for _, result := range box.results {
		result()
	}
	for _, c := range box.certificates {
		s.advance(c)
	}
	if box.admitted && !s.memory.voting {
		s.startVoting()
	}
	if box.demanded {
		s.demand, s.round.assembled = box.demand, false
	}
	if box.complained && !s.leading() {
		s.pace.complainUntil = s.pace.now + complaintTicks
	}
	for _, m := range box.messages {
		s.receive(s.peer(m.from), m.data)
	}
}

// step does all that the seat's state now allows.
func (s *Seat) step() {
	s.join()
	s.followViews()
	s.propose()
	s.checkProposal()
	s.checkClaim()
	s.driveReplica()
	s.holdCandidate()
	s.certify()
	s.store()
	s.keepAwake()
	s.speak()
	s.publish()
}

func (s *Seat) advance(c *seatpb.Certificate) {
	if c.GetSequence() <= s.height() {
		return
	}
	s.latest, s.latestDigest = c, s.in.Digest(c)
	s.recent = appendRecent(s.recent, c)
	if s.memory.sequence <= c.Sequence {
		s.memory.sequence, s.memory.ballot, s.memory.seal = c.Sequence+1, nil, nil
	}
	s.round.end()
	s.noteArrivals(c)
	for _, p := range s.peers {
		p.forget(c.Sequence)
	}
	if r := s.replica; r != nil && !r.continueAt(c.Sequence+1) {
		s.retire()
	}
	s.pace.progress()
	s.pace.failedViews, s.pace.expectUntil = 0, 0
}

func (s *Seat) publish() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.status = Status{
		View: s.memory.view, Leader: s.in.Members[s.leader()-1],
		Running: s.pace.ticker != nil, Voting: s.memory.voting, Returning: s.returning, Rebuilds: s.rebuilds,
	}
}

func (s *Seat) height() uint64 { return s.latest.GetSequence() }
func (s *Seat) next() uint64   { return s.height() + 1 }
func (s *Seat) leader() uint64 { return s.in.leaderOf(s.memory.view) }
func (s *Seat) leading() bool  { return s.leader() == s.self }

// open says whether the seat's view takes new proposals.
func (s *Seat) open() bool { return s.memory.cleared == s.memory.view }

// mayVote is false too for a seat that was started from an older certificate
// than it once had: it has forgotten what it said in between.
func (s *Seat) mayVote() bool { return s.memory.voting && s.memory.sequence == s.next() }

// peer returns another member by its replica ID.
func (s *Seat) peer(id uint64) *peer {
	if id > s.self {
		id--
	}
	return s.peers[id-1]
}

func (s *Seat) sign(message []byte) (*seatpb.Seal, error) {
	signature, err := s.in.Keys.Sign(message)
	if err != nil {
		s.log.Errorf("Instance %d cannot sign, and will try again: %v", s.in.ID, err)
		return nil, err
	}
	return &seatpb.Seal{Node: uint32(s.config.Node), Signature: signature}, nil
}

func appendRecent(list []*seatpb.Certificate, c *seatpb.Certificate) []*seatpb.Certificate {
	if len(list) == recentCertificates {
		list = slices.Delete(list, 0, 1)
	}
	return append(list, c)
}
