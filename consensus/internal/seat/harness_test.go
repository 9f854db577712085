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
		out = fmt.Appendf(out, "%s: up %t, height %d, view %d, cleared %d, wish %d, voting %t, at %d ballot {view %d, %.6x, signed %t} sealed %t\n", m.name,
			m.seat != nil, m.height(), state.View, state.Cleared, state.Wish, state.Voting, state.Sequence,
			state.Ballot.GetView(), sha256.Sum256(state.Ballot.GetPayload()), state.Ballot.GetCommit() != nil, state.Seal != nil)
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
