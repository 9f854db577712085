package seat

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/hyperledger/fabric-lib-go/common/flogging"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/consensus/internal/seat/seatpb"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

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

// sealedAt says whether the member has stored a seal for a sequence.
func (m *member) sealedAt(sequence uint64) bool {
	state := m.stored()
	return state.Sequence == sequence && state.Seal != nil
}

// signedAt says whether the member's stored vote is a commit at a sequence and view.
func (m *member) signedAt(sequence, view uint64) bool {
	state := m.stored()
	return state.Sequence == sequence && state.Ballot.GetCommit() != nil && state.Ballot.View == view
}

// deafHost is a member whose messages go nowhere.
type deafHost struct{ *member }

func (deafHost) Send(topology.SuperleafID, []byte) {}
