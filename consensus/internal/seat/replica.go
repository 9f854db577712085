package seat

import (
	"time"

	"github.com/hyperledger-labs/SmartBFT/pkg/consensus"
	"github.com/hyperledger-labs/SmartBFT/pkg/types"
	protos "github.com/hyperledger-labs/SmartBFT/smartbftprotos"

	"github.com/rcanopus/rcanopus/consensus/internal/seat/seatpb"
)

// replica is one run of the library: in one open view, or in the change to one.
// Its callbacks never block, and it gets each member's message of each kind once
// per sequence, so its queues never fill and feeding it never blocks either.
type replica struct {
	library  *consensus.Consensus
	view     uint64
	changing bool
	// finishing is the commit of a view change. The library makes it without
	// prepares; the seat holds it back until a quorum has prepared in this view.
	finishing *seatpb.Ballot
	progress
}

// progress is how far a replica has come at one sequence.
type progress struct {
	sequence uint64
	// offered says that it was given the proposal, or the NewView.
	offered, voted, signed, delivered bool
	// The members whose messages it was given.
	accounts, prepares, commits map[uint64]bool
	owingTicks                  int
}

func newProgress(sequence uint64) progress {
	return progress{sequence: sequence, accounts: map[uint64]bool{}, prepares: map[uint64]bool{}, commits: map[uint64]bool{}}
}

// continueAt moves on to a sequence, if the library is there too.
func (r *replica) continueAt(sequence uint64) bool {
	if r.changing || !r.delivered || r.sequence+1 != sequence {
		return false
	}
	r.progress = newProgress(sequence)
	return true
}

// driveReplica starts a replica if there is work for one, and gives it what it can use now.
func (s *Seat) driveReplica() {
	if !s.mayVote() {
		return
	}
	b, p := s.memory.ballot, s.round.proposal
	ready := b == nil && p != nil && p.good
	if s.replica == nil {
		resume := b != nil && b.Origin == s.memory.view
		// An account promises to vote in no earlier view, so the view must be stored first.
		if s.open() && !ready && !resume || !s.open() && s.durable().view != s.memory.view {
			return
		}
		s.startReplica()
	}
	r := s.replica
	switch {
	case r.changing:
		s.feedViewChange(r)
	case ready && !r.offered:
		r.offered = true
		if !s.leading() {
			r.library.HandleMessage(s.leader(), &protos.Message{Content: &protos.Message_PrePrepare{
				PrePrepare: prePrepare(r.view, r.sequence, p.payload),
			}})
		} else if err := r.library.SubmitRequest(p.payload); err != nil {
			s.log.Warnf("The replica in instance %d refuses its own proposal: %v", s.in.ID, err)
		}
	}
	if r.voted && !r.delivered {
		s.feedVotes(r, b)
	}
}

func (s *Seat) feedViewChange(r *replica) {
	if s.leading() {
		for _, p := range s.peers {
			if account := p.viewData; account != nil && account.view == r.view && account.height == s.height() && !r.accounts[p.id] {
				r.accounts[p.id] = true
				r.library.HandleMessage(p.id, &protos.Message{Content: &protos.Message_ViewData{ViewData: account.signed}})
			}
		}
		return
	}
	if nv := s.change.newView; nv != nil && nv.view == r.view && nv.height() == s.height() && !r.offered {
		r.offered = true
		message := &protos.NewView{}
		for _, account := range nv.accounts {
			message.SignedViewData = append(message.SignedViewData, account.signed)
		}
		r.library.HandleMessage(s.leader(), &protos.Message{Content: &protos.Message_NewView{NewView: message}})
	}
}

// feedVotes passes on the votes that were cast in the replica's view for the proposal of its own.
func (s *Seat) feedVotes(r *replica, own *ballot) {
	if r.changing && !r.signed && !s.finish(r, own) {
		return
	}
	for _, p := range s.peers {
		vote := p.voteAt(r.sequence, r.view)
		switch {
		case vote.GetDigest() != own.digest:
		case !r.signed && !r.prepares[p.id] && len(r.prepares) < s.in.quorum()-1:
			r.prepares[p.id] = true
			r.library.HandleMessage(p.id, &protos.Message{Content: &protos.Message_Prepare{
				Prepare: &protos.Prepare{View: own.Origin, Seq: r.sequence, Digest: own.digest},
			}})
		case r.signed && !r.commits[p.id] && vote.Commit != nil:
			r.commits[p.id] = true
			r.library.HandleMessage(p.id, commit(p.id, r.sequence, own, vote.Commit))
		}
	}
}

// finish casts a view change's commit if a quorum has prepared its proposal, so
// that a leader that announces its view twice cannot have two proposals committed.
func (s *Seat) finish(r *replica, own *ballot) bool {
	prepared := 1
	for _, p := range s.peers {
		if p.voteAt(r.sequence, r.view).GetDigest() == own.digest {
			prepared++
		}
	}
	r.signed = prepared >= s.in.quorum() && s.recordVote(r.sequence, r.finishing)
	return r.signed
}

// startReplica starts the library at the seat's height, with the seat's last vote
// as its log. To change views it starts in the view before, and is told that a
// quorum wants the next.
func (s *Seat) startReplica() {
	r := &replica{view: s.memory.view, changing: !s.open(), progress: newProgress(s.next())}
	metadata := &protos.ViewMetadata{ViewId: r.view, LatestSequence: s.height(), DecisionsInView: max(s.height(), 1) - 1}
	if r.changing {
		metadata.ViewId--
	}
	var log [][]byte
	if b := s.memory.ballot; b != nil && !r.changing {
		r.voted, r.signed = true, b.Commit != nil
		log = writeAheadLog(s.self, r.sequence, b, r.signed)
	} else if b, committed := s.account(); b != nil && r.changing {
		log = writeAheadLog(s.self, r.sequence, b, committed)
	}
	calls := &callbacks{seat: s, replica: r, ticks: make(chan time.Time, ticksToFinish)}
	r.library = &consensus.Consensus{
		Config: s.libraryConfig(), Metadata: metadata, LastProposal: checkpoint(s.height()), WALInitialContent: log,
		Application: calls, Assembler: calls, WAL: calls, Comm: calls, Signer: calls, Verifier: calls,
		RequestInspector: calls, Synchronizer: calls, Logger: libraryLogger{s.log}, ViewChangerTicker: calls.ticks,
	}
	if err := r.library.Start(); err != nil {
		s.log.Panicf("The library refuses the settings of instance %d: %v", s.in.ID, err)
	}
	s.replica = r
	if r.changing {
		for _, p := range s.peers[:s.in.quorum()-1] {
			r.library.HandleMessage(p.id, &protos.Message{Content: &protos.Message_ViewChange{ViewChange: &protos.ViewChange{NextView: r.view}}})
		}
	}
}

// libraryConfig turns the library's own timeouts off: the seat keeps the time.
func (s *Seat) libraryConfig() types.Configuration {
	const never = 365 * 24 * time.Hour
	payloadBytes := uint64(s.in.maxPayloadBytes())
	return types.Configuration{
		SelfID:               s.self,
		RequestBatchMaxCount: 1, RequestBatchMaxBytes: payloadBytes, RequestMaxBytes: payloadBytes, RequestBatchMaxInterval: never,
		// The last request may still be in the pool when the next comes.
		RequestPoolSize: 4, RequestPoolSubmitTimeout: time.Second,
		IncomingMessageBufferSize: uint64(4*len(s.in.Members) + 4),
		RequestForwardTimeout:     never, RequestComplainTimeout: never, RequestAutoRemoveTimeout: never,
		ViewChangeResendInterval: never, ViewChangeTimeout: never, CollectTimeout: time.Millisecond,
		LeaderHeartbeatTimeout: never, LeaderHeartbeatCount: 1, NumOfTicksBehindBeforeSyncing: 1,
	}
}

// retire fences the replica, if there is one: nothing that it does from now on counts.
func (s *Seat) retire() {
	if r := s.replica; r != nil {
		s.replica, s.change.viewData = nil, nil
		s.workers.Go(r.library.Stop)
	}
}

// discard replaces a replica that has gone wrong.
func (s *Seat) discard(why string) {
	s.log.Warnf("Instance %d rebuilds its replica at sequence %d, since it %s", s.in.ID, s.next(), why)
	s.rebuilds++
	s.retire()
}

// watchReplica discards a replica that has long had all it needs for its next step.
func (s *Seat) watchReplica() {
	r, others := s.replica, s.in.quorum()-1
	if r == nil {
		return
	}
	owing := r.changing && !s.leading() && s.change.viewData == nil ||
		!r.changing && r.offered && !r.voted ||
		r.voted && !r.signed && len(r.prepares) >= others ||
		r.signed && !r.delivered && len(r.commits) >= others
	if !owing {
		r.owingTicks = 0
	} else if r.owingTicks++; r.owingTicks >= ticksPerTimeout {
		s.discard("is stuck")
	}
}

// voted takes a prepare of the replica or, with a signature, a commit.
func (s *Seat) voted(r *replica, sequence uint64, vote *seatpb.Ballot) {
	held := vote
	if r.changing {
		vote = &seatpb.Ballot{View: vote.View, Origin: vote.Origin, Payload: vote.Payload}
	}
	if !s.recordVote(sequence, vote) {
		// It stays, idle: another would be led to the same vote.
		s.log.Warnf("Instance %d withholds a second vote at sequence %d in view %d", s.in.ID, sequence, vote.View)
		return
	}
	r.voted, r.signed = true, vote.Commit != nil
	if r.changing {
		r.finishing = held
	}
}

// delivered takes the replica's decision, with the commits of the other members.
func (s *Seat) delivered(r *replica, payload []byte, commits []*seatpb.Seal) {
	if !r.signed || r.delivered {
		return
	}
	r.delivered = true
	decision := &seatpb.Decision{View: r.view, Payload: payload, Commits: append(commits, s.memory.ballot.Commit)}
	if err := s.decided(decision); err != nil {
		s.log.Errorf("Instance %d decided a proposal that cannot be sealed: %v", s.in.ID, err)
	}
}
