package intake

import (
	"context"
	"encoding/binary"
	"maps"
	"slices"
	"time"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/consensus/internal/evidence"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

const (
	// maxLobbyBytes bounds what waits there, each transaction counting guestBytes more.
	maxLobbyBytes, guestBytes = 16 << 20, 256
	// maxDirect is how many streams a node remembers to admit at once.
	maxDirect = 8192
	// The node after the owner waits at least leastBeats, and at most longestBeats. The others wait twice as long.
	leastBeats, longestBeats = 2, 25
)

// lobby makes sending to all cheap. Under the peer protocol BFT a stream has an
// owner, the node that admits it at once. The others keep its transactions here,
// and answer as they are committed. If one is not, they admit the stream after all.
//
// The owner follows from a stream's first key, not each one's, so that a stream keeps its order.
type lobby struct {
	gate
	// ranks has, for each place in the ring of live nodes, how far behind it this node stands.
	ranks   []int
	streams map[chain.Key]*stream
	bytes   int
	// direct has the streams that were admitted after all: this generation, and the one before.
	direct [2]map[chain.Key]bool
	// slowest is the longest that a guest has lately waited for its commit, at slowestAt. Only sweeps use them.
	slowest, slowestAt time.Duration
}

type stream struct {
	key    chain.Key
	deputy bool
	guests []*guest
	// since and cycle say when the first guest began to wait; since is negative until the next sweep.
	since time.Duration
	cycle uint64
}

type guest struct {
	laterReceipt
	key chain.Key
	tx  chain.Transaction
}

func (g *guest) cost() int { return len(g.tx.Envelope) + guestBytes }

// nameOwners leaves out the nodes that are certified dead, or whose group is excluded.
func (in *Intake) nameOwners() {
	ring := slices.DeleteFunc(slices.Clone(in.Members.Nodes()), func(node *topology.Node) bool {
		return node != in.Self && (in.Dead(node) || in.State.Standing(node.Superleaf.Group.ID).Excluded())
	})
	ranks, self := make([]int, len(ring)), slices.Index(ring, in.Self)
	for owner := range ranks {
		ranks[owner] = (self - owner + len(ring)) % len(ring)
	}
	in.lobby.mu.Lock()
	defer in.lobby.mu.Unlock()
	in.lobby.ranks = ranks
}

// hold returns no receipt if the transaction is to be admitted at once. It blocks while the lobby is full.
func (in *Intake) hold(ctx context.Context, key chain.Key, tx chain.Transaction) (chain.Receipt, error) {
	name := tx.Stream
	if name == (chain.Key{}) {
		name = key
	}
	toAll := in.ledger.Config().ConsensusType() == topology.PeerProtocolBFT
	l := &in.lobby
	l.mu.Lock()
	defer l.mu.Unlock()
	for l.refusal == nil {
		waiting, rank := l.streams[name], l.ranks[binary.BigEndian.Uint64(name[:])%uint64(len(l.ranks))]
		direct := l.direct[0][name] || l.direct[1][name]
		if waiting == nil && (!toAll || rank == 0 || direct) {
			return nil, nil
		}
		if l.bytes < maxLobbyBytes && !direct { // a stream that is being admitted must run dry
			if waiting == nil {
				waiting = &stream{key: name, deputy: rank == 1, since: -1}
				l.streams[name] = waiting
				in.wake()
			}
			next := &guest{laterReceipt{decided: make(chan struct{})}, key, tx}
			waiting.guests, l.bytes = append(waiting.guests, next), l.bytes+next.cost()
			return next, nil
		}
		if err := l.awaitChange(ctx); err != nil {
			return nil, err
		}
	}
	return nil, l.refusal
}

// restart forgets the times of the node's last life.
func (l *lobby) restart() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.streams == nil {
		l.streams = map[chain.Key]*stream{}
	}
	l.slowest, l.slowestAt = 0, 0
	for _, waiting := range l.streams {
		waiting.since = -1
	}
}

func (l *lobby) waiting() []*stream {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Collect(maps.Values(l.streams))
}

func (l *lobby) empty() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.streams) == 0
}

func (l *lobby) first(waiting *stream) *guest {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(waiting.guests) == 0 {
		return nil
	}
	return waiting.guests[0]
}

// release answers a stream's first guest, unless it was refused meanwhile.
func (l *lobby) release(waiting *stream, receipt chain.Receipt, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(waiting.guests) == 0 {
		return
	}
	first := waiting.guests[0]
	waiting.guests[0], waiting.guests, l.bytes = nil, waiting.guests[1:], l.bytes-first.cost()
	if first.decide(receipt, err); len(waiting.guests) == 0 {
		delete(l.streams, waiting.key)
	}
	l.signal()
}

func (l *lobby) admitFromNowOn(name chain.Key) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.direct[0] == nil || len(l.direct[0]) >= maxDirect/2 {
		l.direct = [2]map[chain.Key]bool{{}, l.direct[0]}
	}
	l.direct[0][name] = true
}

func (l *lobby) refuse(reason error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.refusal = reason; reason == nil {
		return
	}
	for _, waiting := range l.streams {
		for _, guest := range waiting.guests {
			guest.decide(nil, reason)
		}
		waiting.guests = nil
	}
	clear(l.streams)
	l.bytes = 0
	l.signal()
}

// moment is what a sweep knows of the view.
type moment struct {
	now           time.Duration
	cycle, height uint64
	// open says that a cycle is under way, which may hold what is waited for.
	open bool
}

func (in *Intake) sweepAlways(ctx context.Context) error {
	var last, next moment
	for {
		err := in.Await(ctx, func() (bool, error) {
			next = moment{in.Now, in.Durable.Cycle, in.Durable.Height, in.Frontier > in.Durable.Cycle}
			if next.cycle != last.cycle && in.Config.ConsensusType() == topology.PeerProtocolBFT {
				in.nameOwners()
				last.cycle = next.cycle
			}
			return !in.lobby.empty() && (next.height != last.height || in.Reached(last.now+in.Beat/4)), nil
		})
		for _, waiting := range in.lobby.waiting() {
			if err == nil {
				err = in.sweep(ctx, waiting, next, next.height != last.height)
			}
		}
		if err != nil {
			return err
		}
		last = next
	}
}

// lately is how long commits have taken. What was seen counts half as much after each longest wait.
func (in *Intake) lately(now time.Duration) time.Duration {
	return in.lobby.slowest >> ((now - in.lobby.slowestAt) / (longestBeats * in.Beat))
}

// sweep answers a stream's guests that the ledger has, and admits the rest if they are overdue.
func (in *Intake) sweep(ctx context.Context, waiting *stream, at moment, grown bool) error {
	for first := in.lobby.first(waiting); first != nil && (grown || waiting.since < 0); first = in.lobby.first(waiting) {
		if verdict, _ := in.keeper.Judge(first.key, first.tx.Envelope); verdict != evidence.Committed {
			break
		}
		if waited := at.now - waiting.since; waiting.since >= 0 && waited > in.lately(at.now) {
			in.lobby.slowest, in.lobby.slowestAt = waited, at.now
		}
		in.lobby.release(waiting, committedReceipt{}, nil)
		waiting.since = -1
	}
	if waiting.since < 0 {
		waiting.since, waiting.cycle = at.now, at.cycle
	}
	waited := at.now - waiting.since
	if !waiting.deputy {
		waited /= 2
	}
	// Under load the owner's backlog and the open cycles come first.
	passedOver := !at.open || at.cycle > waiting.cycle+3*in.Depth
	if waited < longestBeats*in.Beat && (!passedOver || waited < max(leastBeats*in.Beat, 2*in.lately(at.now))) {
		return nil
	}
	in.lobby.admitFromNowOn(waiting.key)
	for first := in.lobby.first(waiting); first != nil; first = in.lobby.first(waiting) {
		receipt, err := in.orderNow(ctx, first.key, first.tx)
		if err != nil && ctx.Err() != nil {
			return ctx.Err()
		}
		in.lobby.release(waiting, receipt, err)
	}
	return nil
}
