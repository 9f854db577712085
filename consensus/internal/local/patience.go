package local

import "time"

const (
	// maxDoublings bounds how far patience backs off.
	maxDoublings = 3
	// calmPatiences is how many of them must pass without a complaint before it is halved again.
	calmPatiences = 16
)

// Patience is how long a leader may sit on a duty. It doubles with each
// complaint, so that a network which is merely slow stops changing leaders.
type Patience struct {
	doublings int
	changed   time.Duration
}

// At returns it, given the leader timeout. It is longer than that: a silent leader is the seat's business.
func (p *Patience) At(now, leaderTimeout time.Duration) time.Duration {
	if p.doublings > 0 && now-p.changed > calmPatiences*2*leaderTimeout<<p.doublings {
		p.doublings, p.changed = p.doublings-1, now
	}
	return 2 * leaderTimeout << p.doublings
}

// Complained notes a complaint.
func (p *Patience) Complained(now time.Duration) {
	p.doublings, p.changed = min(p.doublings+1, maxDoublings), now
}
