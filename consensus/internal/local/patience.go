package local

import "time"

const (
	// maxDoublings bounds how far patience backs off.
	maxDoublings = 3
	// calmPatiences is how many of them must pass without a complaint before it is halved again.
	calmPatiences = 16
)

// Patience is how long a leader may sit on a duty. It doubles with each leader that a complaint has
// replaced, so that a network which is merely slow stops changing leaders. A complaint that fails
// changes nothing, or a leader could provoke one superleaf at a time until all are slow to complain.
type Patience struct {
	// complaining is until when the last complaint stands.
	complaining time.Duration
	doublings   int
	changed     time.Duration
}

// At returns it, given the leader timeout. It is longer than that: a silent leader is the seat's business.
func (p *Patience) At(now, leaderTimeout time.Duration) time.Duration {
	if p.doublings > 0 && now-p.changed > calmPatiences*2*leaderTimeout<<p.doublings {
		p.doublings, p.changed = p.doublings-1, now
	}
	return 2 * leaderTimeout << p.doublings
}

// Complained notes a complaint, which stands for two leader timeouts. The change of leader may take one more.
func (p *Patience) Complained(now, leaderTimeout time.Duration) {
	p.complaining = now + 3*leaderTimeout
}

// LeaderChanged notes a new view.
func (p *Patience) LeaderChanged(now time.Duration) {
	if now < p.complaining {
		*p = Patience{doublings: min(p.doublings+1, maxDoublings), changed: now}
	}
}
