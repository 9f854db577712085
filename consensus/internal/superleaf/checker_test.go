package superleaf

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"slices"
	"sync"
	"time"
)

// digest stands for a list of entries.
type digest struct{ count, sum uint32 }

func (d digest) after(entry []byte) digest {
	return digest{count: d.count + 1, sum: crc32.Update(d.sum, crc32.IEEETable, entry)}
}

type birthTerm struct{ birth, term uint64 }

// checker holds the one history of each birth, and compares every node with it.
type checker struct {
	report func(format string, args ...any)

	mutex     sync.Mutex
	histories map[uint64][]digest
	// places has the position of each entry that any node has applied, by its first bytes.
	places  map[string]uint32
	leaders map[birthTerm]nodeID
}

func newChecker(report func(string, ...any)) *checker {
	return &checker{report: report, histories: map[uint64][]digest{}, places: map[string]uint32{}, leaders: map[birthTerm]nodeID{}}
}

func nameOf(entry []byte) string { return string(entry[:min(len(entry), 16)]) }

// reached takes note that a node has a state: by applying entry, or from a snapshot if that is nil.
func (c *checker) reached(id nodeID, birth uint64, state digest, entry []byte) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	history := c.histories[birth]
	switch {
	case int(state.count) == len(history)+1 && entry != nil:
		c.histories[birth], c.places[nameOf(entry)] = append(history, state), state.count
	case int(state.count) > len(history) || history[state.count-1] != state:
		c.report("node %d has another history at entry %d of birth %x", id, state.count, birth)
	}
}

func (c *checker) sawLeader(birth uint64, role Role) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	key := birthTerm{birth, role.Term}
	if other := c.leaders[key]; other != 0 && other != role.Leader {
		c.report("nodes %d and %d both lead term %d of birth %x", other, role.Leader, role.Term, birth)
	}
	c.leaders[key] = role.Leader
}

// place returns where an entry was applied, or 0.
func (c *checker) place(entry []byte) uint32 {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	return c.places[nameOf(entry)]
}

// extent returns the length of a birth's history, and how many births have one.
func (c *checker) extent(birth uint64) (length uint32, births int) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	return uint32(len(c.histories[birth])), len(c.histories)
}

// machine is a Machine whose state is a digest of its entries.
type machine struct {
	id      nodeID
	checker *checker
	// ballast makes snapshots large.
	ballast []byte

	mutex sync.Mutex
	machineState
}

type machineState struct {
	birth  uint64
	digest digest
	role   Role
	// delay and fault are what Apply takes and returns.
	delay time.Duration
	fault error
}

func (m *machine) state() machineState {
	m.mutex.Lock()
	defer m.mutex.Unlock()
	return m.machineState
}

func (m *machine) hamper(delay time.Duration, fault error) {
	m.mutex.Lock()
	defer m.mutex.Unlock()
	m.delay, m.fault = delay, fault
}

func (m *machine) Restore(birth uint64, snapshot []byte) error {
	m.mutex.Lock()
	defer m.mutex.Unlock()
	m.birth, m.digest = birth, digest{}
	if snapshot == nil {
		return nil
	}
	if len(snapshot) < 8 || !slices.Equal(snapshot[8:], m.ballast) {
		return fmt.Errorf("a snapshot of %d bytes is not what was taken", len(snapshot))
	}
	m.digest = digest{count: binary.BigEndian.Uint32(snapshot), sum: binary.BigEndian.Uint32(snapshot[4:])}
	if m.digest.count > 0 {
		m.checker.reached(m.id, birth, m.digest, nil)
	}
	return nil
}

func (m *machine) Apply(entries [][]byte) error {
	time.Sleep(m.state().delay)
	m.mutex.Lock()
	defer m.mutex.Unlock()
	if m.birth == 0 {
		return errors.New("entries came before Restore")
	}
	for _, entry := range entries {
		m.digest = m.digest.after(entry)
		m.checker.reached(m.id, m.birth, m.digest, entry)
	}
	return m.fault
}

func (m *machine) Snapshot() [][]byte {
	d := m.state().digest
	return [][]byte{binary.BigEndian.AppendUint32(nil, d.count), binary.BigEndian.AppendUint32(nil, d.sum), m.ballast}
}

func (m *machine) SetRole(role Role) {
	m.mutex.Lock()
	defer m.mutex.Unlock()
	m.role = role
	if role.Leader != 0 {
		m.checker.sawLeader(m.birth, role)
	}
	if role.Monitor && role.Leader != m.id {
		m.checker.report("node %d is told that it is the monitor as %+v", m.id, role)
	}
}
