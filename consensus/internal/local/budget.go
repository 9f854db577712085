package local

import (
	"context"
	"sync"
	"time"

	"github.com/rcanopus/rcanopus/consensus/topology"
)

// Work is what a member makes this node do, as the time for which it uses up that member's budget.
// The prices are far above the true costs, so that a member at its limit takes a fraction of a core.
type Work time.Duration

// The prices of work. Honest members stay well below them.
const (
	// MessageWork is that of any message: 20,000 a second.
	MessageWork = Work(50 * time.Microsecond)
	// SignatureWork is that of a signature that a request makes this node sign or verify: 2,000 a second.
	SignatureWork = Work(500 * time.Microsecond)
	// RefusalWork is that of a message that proves to be forged or malformed: 50 a second.
	RefusalWork = Work(20 * time.Millisecond)
	// byteWork is that of a byte that is served, or was read in vain: 125 MB a second.
	byteWork = Work(8 * time.Nanosecond)
	// credit is how far ahead of the clock a member's work may be.
	credit = time.Second
)

// BytesWork is the price of serving some bytes, or of reading them in vain.
func BytesWork(count int) Work { return Work(count) * byteWork }

// Account separates a member's messages from its requests, so that serving it never costs it its votes.
type Account int

// The accounts.
const (
	Messages Account = iota
	Requests
)

// Budgets bounds the work that each node of another superleaf may cause. It needs no lock.
type Budgets struct {
	mu sync.Mutex
	// paid is when each account's work so far will have been paid for.
	paid map[accountOf]time.Time
}

type accountOf struct {
	node topology.NodeID
	Account
}

// NewBudgets returns budgets of which nothing is spent.
func NewBudgets() *Budgets { return &Budgets{paid: map[accountOf]time.Time{}} }

// Charge notes work that a node has caused.
func (b *Budgets) Charge(node topology.NodeID, account Account, work Work) {
	b.mu.Lock()
	defer b.mu.Unlock()
	of, now := accountOf{node, account}, time.Now()
	if b.paid[of].Before(now) {
		b.paid[of] = now
	}
	b.paid[of] = b.paid[of].Add(time.Duration(work))
}

// Overdrawn returns how long a node must wait before it may cause more work, or 0.
func (b *Budgets) Overdrawn(node topology.NodeID, account Account) time.Duration {
	b.mu.Lock()
	defer b.mu.Unlock()
	if ahead := time.Until(b.paid[accountOf{node, account}]); ahead > credit {
		return ahead - credit
	}
	return 0
}

// Await waits until a node may cause more work, and tells whether it got that far before the context ended.
func (b *Budgets) Await(ctx context.Context, node topology.NodeID, account Account) bool {
	wait := b.Overdrawn(node, account)
	if wait == 0 {
		return true
	}
	select {
	case <-time.After(wait):
		return true
	case <-ctx.Done():
		return false
	}
}

// Refused charges a node for something that no honest one sends. It needs no lock.
func (s *Setting) Refused(from *topology.Node, what string, why error) {
	s.Budgets.Charge(from.ID, Messages, RefusalWork)
	s.Logger.Debugf("Refused %s from %s: %v", what, from.Name, why)
}
