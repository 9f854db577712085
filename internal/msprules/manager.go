package msprules

import (
	"fmt"
	"sync"
	"time"

	"github.com/rcanopus/rcanopus/internal/pki"
	"github.com/rcanopus/rcanopus/msp"
)

const (
	// cacheBytes bounds a Manager's cache: about 10,000 usual identities.
	cacheBytes = 16 << 20
	// cacheEntryBytes is what an entry is taken to cost beside its key.
	cacheEntryBytes = 768
	// maxCachedIdentityBytes keeps a padded identity from flushing the others.
	maxCachedIdentityBytes = 16 << 10
)

// Manager is the MSPs of one channel config.
type Manager struct {
	msps  map[string]*MSP
	cache identityCache
}

// NewManager joins MSPs. Of several with one ID, the last counts.
func NewManager(msps ...*MSP) *Manager {
	m := &Manager{msps: map[string]*MSP{}, cache: identityCache{entries: map[string]*identity{}, free: cacheBytes}}
	for _, member := range msps {
		m.msps[member.id] = member
	}
	return m
}

// MSP returns nil for an unknown ID.
func (m *Manager) MSP(id string) *MSP { return m.msps[id] }

// Validate tells whether a marshalled SerializedIdentity is a member of its MSP.
func (m *Manager) Validate(serialized []byte) error {
	id, err := m.identity(serialized)
	if err != nil {
		return err
	}
	return id.invalid
}

// Verify tells whether a member of one of the MSPs signed the message.
func (m *Manager) Verify(signed msp.SignedData) error {
	id, err := m.identity(signed.Identity)
	if err != nil {
		return err
	}
	if id.invalid != nil {
		return id.invalid
	}
	return id.verify(signed.Message, signed.Signature)
}

// ExpiresAt returns the end of an identity's certificate, member or not. It
// returns false if there is no certificate to read.
func (m *Manager) ExpiresAt(serialized []byte) (time.Time, bool) {
	if id := m.cache.get(serialized); id != nil {
		return id.expires, id.pseudonym == nil
	}
	_, certificate, err := pki.ParseIdentity(serialized)
	if err != nil {
		return time.Time{}, false
	}
	return certificate.NotAfter, true
}

func (m *Manager) identity(serialized []byte) (*identity, error) {
	if id := m.cache.get(serialized); id != nil {
		return id, nil
	}
	id, err := m.newIdentity(serialized)
	if err == nil && id.invalid == nil {
		m.cache.put(serialized, id)
	}
	return id, err
}

func (m *Manager) newIdentity(serialized []byte) (*identity, error) {
	mspID, certificate, err := pki.ParseIdentity(serialized)
	switch owner := m.msps[mspID]; {
	case owner != nil && owner.issuer != nil:
		return owner.newAnonymous(serialized)
	case err != nil && (owner != nil || mspID == ""):
		return nil, err
	case owner == nil:
		return nil, fmt.Errorf("MSP %.100q is not on the channel; check the MSP ID, or add the organisation", mspID)
	default:
		return owner.newIdentity(certificate)
	}
}

// identityCache holds valid identities only, so strangers cannot fill it. When
// full it drops entries at random, which keeps a hit free of writes.
type identityCache struct {
	mutex   sync.RWMutex
	entries map[string]*identity
	free    int
}

func (c *identityCache) get(serialized []byte) *identity {
	c.mutex.RLock()
	defer c.mutex.RUnlock()
	return c.entries[string(serialized)]
}

func (c *identityCache) put(serialized []byte, id *identity) {
	if len(serialized) > maxCachedIdentityBytes {
		return
	}
	c.mutex.Lock()
	defer c.mutex.Unlock()
	if c.entries[string(serialized)] != nil {
		return
	}
	c.free -= len(serialized) + cacheEntryBytes
	for key := range c.entries {
		if c.free >= 0 {
			break
		}
		delete(c.entries, key)
		c.free += len(key) + cacheEntryBytes
	}
	c.entries[string(serialized)] = id
}
