package node

import (
	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/holdings"
	"github.com/rcanopus/rcanopus/consensus/internal/superleaf"
)

// machine applies the superleaf's log to the node's view.
type machine struct{ *node }

func (m machine) Restore(birth uint64, snapshot []byte) error {
	store, err := holdings.Restore(cycle.Lane{Superleaf: m.view.Superleaf.ID, Birth: birth}, snapshot)
	if err != nil {
		return err
	}
	m.Lock()
	defer m.Unlock()
	m.endTerm()
	m.view.Store, m.view.Role.Monitor = store, false
	m.view.Forget()
	return nil
}

func (m machine) Apply(entries [][]byte) error {
	m.Lock()
	defer m.Unlock()
	for _, entry := range entries {
		if err := m.view.Store.Apply(entry); err != nil {
			return err
		}
	}
	return nil
}

func (m machine) Snapshot() [][]byte {
	m.Lock()
	defer m.unlockUnchanged()
	return m.view.Store.Snapshot()
}

func (m machine) SetRole(role superleaf.Role) {
	m.Lock()
	defer m.Unlock()
	if !role.Monitor || role.Term != m.view.Role.Term {
		m.endTerm()
	}
	m.view.Role = role
}
