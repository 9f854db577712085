package seat

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hyperledger/fabric-lib-go/common/flogging"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/consensus/internal/seat/seatpb"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

const (
	hop       = time.Millisecond
	storeTime = 2 * time.Millisecond
	timeout   = defaultLeaderTimeout
)

func TestMain(m *testing.M) {
	if os.Getenv("FABRIC_LOGGING_SPEC") == "" {
		flogging.ActivateSpec("panic")
	}
	os.Exit(m.Run())
}

// hashKeys signs with a hash that names the node. Node 10s+i belongs to superleaf s.
type hashKeys struct{ node topology.NodeID }

func hashSignature(node topology.NodeID, message []byte) []byte {
	hash := sha256.Sum256(append(fmt.Append(nil, node, " "), message...))
	return hash[:]
}

func (k hashKeys) Sign(message []byte) ([]byte, error) { return hashSignature(k.node, message), nil }

func (hashKeys) Verify(node topology.NodeID, message, signature []byte) error {
	if !bytes.Equal(signature, hashSignature(node, message)) {
		return errors.New("bad signature")
	}
	return nil
}

func (hashKeys) SuperleafOf(node topology.NodeID) (topology.SuperleafID, bool) {
	return topology.SuperleafID(node / 10), node >= 10
}

func testInstance(n int) Instance {
	in := Instance{Channel: "test", Epoch: 1, ID: 7, Keys: hashKeys{}}
	for i := range n {
		in.Members = append(in.Members, topology.SuperleafID(i+1))
	}
	return in
}

func sealBy(id int, message []byte) *seatpb.Seal {
	return &seatpb.Seal{Node: uint32(10 * id), Signature: hashSignature(topology.NodeID(10*id), message)}
}

// rule may change a message on its way, and says whether it arrives. It runs under the cluster's lock.
type rule func(from, to *member, m *seatpb.Message) bool

// cluster is an instance on a simulated network. It checks the safety rules on
// everything that its members send and certify.
type cluster struct {
	t       *testing.T
	in      Instance
	pending sync.WaitGroup

	mu      sync.Mutex
	members []*member
	rule    rule
	delay   func() time.Duration
	target  uint64 // values are needed up to this sequence
	chain   map[uint64]*seatpb.Certificate
	sent    int
	changed chan struct{}
}

// member is a superleaf. Its fields are under the cluster's lock.
type member struct {
	c      *cluster
	id     int
	name   string
	birth  uint64
	lives  int
	seat   *Seat
	state  []byte
	latest *seatpb.Certificate
	stores int
	idle   bool // it reports no demand

	// What it has stored and sent, to check one against the other.
	storedVotes map[string]bool
	storedView  uint64
	sentVotes   map[[2]uint64]string
	sentSeals   map[uint64][]byte

	// Hooks, called without the lock.
	onStore         func(ctx context.Context, commit func()) error
	onCheck, onHold func(ctx context.Context, value []byte) error
	signFails       bool
}

// simulate runs a test on n members that are not started yet.
func simulate(t *testing.T, n int, test func(c *cluster)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		c := &cluster{t: t, in: testInstance(n), chain: map[uint64]*seatpb.Certificate{}, changed: make(chan struct{}, 1)}
		for id := 1; id <= n; id++ {
			c.add(id, fmt.Sprint(id))
		}
		defer func() {
			for _, m := range c.members {
				m.stop()
			}
			c.pending.Wait()
		}()
		test(c)
	})
}

// running runs a test on n members that have all certified one value.
func running(t *testing.T, n int, test func(c *cluster)) {
	t.Helper()
	simulate(t, n, func(c *cluster) {
		for _, m := range c.members {
			m.start()
		}
		c.decide(1)
		test(c)
	})
}

func (c *cluster) add(id int, name string) *member {
	m := &member{c: c, id: id, name: name}
	m.wipe()
	c.with(func() { c.members = append(c.members, m) })
	return m
}

func (c *cluster) m(id int) *member { return c.members[id-1] }

func (c *cluster) with(f func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	f()
	select {
	case c.changed <- struct{}{}:
	default:
	}
}

func (c *cluster) setRule(r rule) { c.with(func() { c.rule = r }) }

func isolate(id int) rule {
	return func(from, to *member, _ *seatpb.Message) bool { return from.id != id && to.id != id }
}

// await waits, in fake time, for a condition that is evaluated under the lock.
func (c *cluster) await(what string, condition func() bool) time.Duration {
	c.t.Helper()
	start := time.Now()
	for {
		synctest.Wait()
		c.mu.Lock()
		met := condition()
		c.mu.Unlock()
		if met {
			return time.Since(start)
		}
		if time.Since(start) > 2*time.Minute || c.t.Failed() {
			c.t.Fatalf("never saw that %s\n%s", what, c)
		}
		select {
		case <-c.changed:
		case <-time.After(100 * time.Millisecond):
		}
	}
}

func (c *cluster) String() string {
	c.mu.Lock()
	defer c.mu.Unlock()
	var out []byte
	for _, m := range c.members {
		state := m.stored()
		out = fmt.Appendf(out, "%s: up %t, height %d, view %d, cleared %d, wish %d, voting %t, at %d ballot {%v} sealed %t\n", m.name,
			m.seat != nil, m.height(), state.View, state.Cleared, state.Wish, state.Voting, state.Sequence, state.Ballot, state.Seal != nil)
	}
	return string(out)
}

// pass lets fake time pass.
func (c *cluster) pass(d time.Duration) {
	<-time.After(d)
	synctest.Wait()
}

func (c *cluster) want(target uint64) {
	c.with(func() {
		c.target = target
		for _, m := range c.members {
			m.demand()
		}
	})
}

// decide wants values up to a sequence, and waits for the given members, or all that are up, to have them.
func (c *cluster) decide(target uint64, ids ...int) time.Duration {
	c.t.Helper()
	c.want(target)
	return c.await(fmt.Sprintf("members %v reach height %d", ids, target), func() bool {
		for _, id := range ids {
			if c.m(id).height() < target {
				return false
			}
		}
		for _, m := range c.members {
			if len(ids) == 0 && m.seat != nil && m.height() < target {
				return false
			}
		}
		return true
	})
}

func (c *cluster) value(sequence uint64) (value string) {
	c.with(func() { value = string(c.chain[sequence].GetValue()) })
	return value
}

func (c *cluster) after(d time.Duration, f func()) {
	c.pending.Add(1)
	time.AfterFunc(d, func() {
		defer c.pending.Done()
		c.with(f)
	})
}

// inject delivers a made-up message.
func (c *cluster) inject(from, to int, m *seatpb.Message) {
	m.Version, m.Epoch, m.Instance = formatVersion, c.in.Epoch, c.in.ID
	if m.Standing == nil {
		m.Standing = &seatpb.Standing{Birth: c.m(from).birth, Voting: true}
	}
	c.m(to).seat.Receive(topology.SuperleafID(from), marshal(m))
	synctest.Wait()
}

func (m *member) height() uint64 { return m.latest.GetSequence() }

func (m *member) stored() *seatpb.State {
	state := &seatpb.State{}
	if err := proto.Unmarshal(m.state, state); err != nil {
		m.c.t.Errorf("member %s stored an unreadable state: %v", m.name, err)
	}
	return state
}

func (m *member) wipe() {
	m.c.with(func() {
		m.birth += uint64(100 + m.id)
		m.state, m.latest, m.storedView = nil, nil, 0
		m.storedVotes, m.sentVotes, m.sentSeals = map[string]bool{}, map[[2]uint64]string{}, map[uint64][]byte{}
	})
}

// start starts a seat, each time on another node of the superleaf.
func (m *member) start() {
	m.c.with(func() {
		m.lives++
		node := topology.NodeID(10*m.id + m.lives%3)
		in := m.c.in
		in.Keys = memberKeys{hashKeys{node}, m}
		seat, err := Start(Config{
			Instance: in, Self: topology.SuperleafID(m.id), Node: node, Birth: m.birth, State: m.state, Latest: m.latest, Host: m,
			Logger: flogging.MustGetLogger("seat" + m.name),
		})
		if err != nil {
			m.c.t.Fatal(err)
		}
		m.seat = seat
		m.demand()
	})
}

func (m *member) stop() {
	var seat *Seat
	m.c.with(func() { seat, m.seat = m.seat, nil })
	if seat != nil {
		seat.Stop()
	}
}

func (m *member) restart() {
	m.stop()
	m.start()
}

func (m *member) demand() {
	switch {
	case m.seat == nil:
	case m.height() < m.c.target && !m.idle:
		m.seat.Demand(Work)
	default:
		m.seat.Demand(Idle)
	}
}

type memberKeys struct {
	hashKeys
	m *member
}

func (k memberKeys) Sign(message []byte) ([]byte, error) {
	k.m.c.mu.Lock()
	defer k.m.c.mu.Unlock()
	if k.m.signFails {
		return nil, errors.New("the key store is away")
	}
	return k.hashKeys.Sign(message)
}

func voteKey(sequence, view uint64, digest string, signed bool) string {
	return fmt.Sprint("vote ", sequence, view, digest, signed)
}

func (m *member) Store(ctx context.Context, data []byte) error {
	commit := func() {
		memory, err := m.c.in.decodeMemory(data)
		if err != nil {
			m.c.t.Errorf("member %s stored a state that it cannot read: %v", m.name, err)
		}
		m.c.with(func() {
			m.state, m.storedView = data, memory.view
			m.stores++
			if b := memory.ballot; b != nil {
				m.storedVotes[voteKey(memory.sequence, b.View, b.digest, b.Commit != nil)] = true
			}
			if memory.seal != nil {
				m.storedVotes[string(memory.seal.digest)] = true
			}
		})
	}
	select {
	case <-time.After(storeTime):
	case <-ctx.Done():
		return ctx.Err()
	}
	m.c.mu.Lock()
	hook := m.onStore
	m.c.mu.Unlock()
	if hook != nil {
		return hook(ctx, commit)
	}
	commit()
	return nil
}

// audit checks that what a member says was stored first, and never contradicts itself.
func (m *member) audit(message *seatpb.Message) {
	t := m.c.t
	if v := message.Vote; v != nil {
		if !m.storedVotes[voteKey(v.Sequence, v.View, v.Digest, v.Commit != nil)] {
			t.Errorf("member %s sent a vote at sequence %d before it was durable", m.name, v.Sequence)
		}
		key := [2]uint64{v.Sequence, v.View}
		if old, voted := m.sentVotes[key]; voted && old != v.Digest {
			t.Errorf("member %s voted twice at sequence %d in view %d", m.name, v.Sequence, v.View)
		}
		m.sentVotes[key] = v.Digest
	}
	if sealed := message.Sealed; sealed != nil {
		if !m.storedVotes[string(sealed.Digest)] {
			t.Errorf("member %s sent a seal at sequence %d before it was durable", m.name, sealed.Sequence)
		}
		if old := m.sentSeals[sealed.Sequence]; old != nil && !bytes.Equal(old, sealed.Digest) {
			t.Errorf("member %s sealed a second value at sequence %d", m.name, sealed.Sequence)
		}
		m.sentSeals[sealed.Sequence] = sealed.Digest
	}
	if len(message.ViewData) > 0 && m.storedView < message.Standing.View {
		t.Errorf("member %s sent its account for view %d before the view was durable", m.name, message.Standing.View)
	}
}

func (m *member) Send(superleaf topology.SuperleafID, data []byte) {
	c := m.c
	c.with(func() {
		c.sent++
		for _, to := range c.members {
			if to.id != int(superleaf) {
				continue
			}
			message, err := c.in.decodeMessage(data)
			if err != nil {
				c.t.Errorf("member %s sent a malformed message: %v", m.name, err)
				return
			}
			m.audit(message)
			if c.rule != nil && !c.rule(m, to, message) {
				continue
			}
			delay, changed := hop, marshal(message)
			if c.delay != nil {
				delay += c.delay()
			}
			c.after(delay, func() {
				if to.seat != nil {
					to.seat.Receive(topology.SuperleafID(m.id), changed)
				}
			})
		}
	})
}

func (m *member) Assemble(previous *seatpb.Certificate) (value []byte, needed bool) {
	m.c.with(func() {
		if needed = previous.GetSequence() < m.c.target; needed {
			value = fmt.Appendf(nil, "%d by %s", previous.GetSequence()+1, m.name)
		}
	})
	return value, needed
}

func (m *member) Check(ctx context.Context, _ *seatpb.Certificate, value []byte, mayBeNoOp bool) error {
	if len(value) == 0 && !mayBeNoOp {
		return errors.New("a needless no-op")
	}
	return m.hook(ctx, &m.onCheck, value)
}

func (m *member) Hold(ctx context.Context, _ *seatpb.Certificate, value []byte) error {
	return m.hook(ctx, &m.onHold, value)
}

func (m *member) hook(ctx context.Context, field *func(context.Context, []byte) error, value []byte) error {
	m.c.mu.Lock()
	hook := *field
	m.c.mu.Unlock()
	if hook == nil {
		return nil
	}
	return hook(ctx, value)
}

func (m *member) Certified(certificate *seatpb.Certificate) {
	c := m.c
	sealers := map[uint32]bool{}
	for _, seal := range certificate.Seals {
		sealers[seal.Node/10] = true
	}
	// Any two certificates must share more than f members.
	if n := len(c.in.Members); 2*len(sealers)-n <= (n-1)/3 {
		c.t.Errorf("member %s certified sequence %d with the seals of only %d of %d members", m.name, certificate.Sequence, len(sealers), n)
	}
	if err := c.in.Verify(certificate); err != nil {
		c.t.Errorf("member %s: %v", m.name, err)
	}
	c.with(func() {
		if old := c.chain[certificate.Sequence]; old != nil && !bytes.Equal(c.in.Digest(old), c.in.Digest(certificate)) {
			c.t.Errorf("fork at sequence %d: %q and %q", certificate.Sequence, old.Value, certificate.Value)
		}
		if !bytes.Equal(certificate.Previous, c.in.Digest(c.chain[certificate.Sequence-1])) {
			c.t.Errorf("certificate %d does not follow the one before", certificate.Sequence)
		}
		c.chain[certificate.Sequence] = certificate
		seat := m.seat
		c.after(storeTime, func() {
			if seat != nil && m.seat == seat {
				m.advance(certificate)
			}
		})
	})
}

func (m *member) advance(certificate *seatpb.Certificate) {
	if certificate.Sequence > m.height() {
		m.latest = certificate
		m.seat.Advance(certificate)
		m.demand()
	}
}
