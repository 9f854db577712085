package broadcast

import (
	"context"
	"crypto/x509"
	"sync"
	"time"

	"golang.org/x/time/rate"
)

// throttle divides a rate evenly among the active TLS clients, and among their CAs.
type throttle struct{ clients, organisations shares }

func newThrottle(perSecond int, inactivity time.Duration) *throttle {
	return &throttle{
		clients:       shares{total: rate.Limit(perSecond), inactivity: inactivity, active: map[string]*share{}},
		organisations: shares{total: rate.Limit(perSecond), inactivity: inactivity, active: map[string]*share{}},
	}
}

// wait returns when client may send one more envelope.
func (t *throttle) wait(ctx context.Context, client *x509.Certificate) error {
	if err := t.clients.limiter(string(client.RawSubjectPublicKeyInfo)).Wait(ctx); err != nil {
		return err
	}
	return t.organisations.limiter(string(client.RawIssuer) + string(client.AuthorityKeyId)).Wait(ctx)
}

// shares holds an entry for each key that was used in the last two periods of inactivity.
type shares struct {
	total      rate.Limit
	inactivity time.Duration

	mutex  sync.Mutex
	active map[string]*share
	pruned time.Time
}

type share struct {
	limiter *rate.Limiter
	used    time.Time
}

func (s *shares) limiter(key string) *rate.Limiter {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	now := time.Now()
	own := s.active[key]
	if own == nil {
		own = &share{limiter: rate.NewLimiter(s.total, 1)}
		s.active[key] = own
	}
	own.used = now
	if now.Sub(s.pruned) >= s.inactivity {
		s.pruned = now
		for other, entry := range s.active {
			// One that is in debt is waiting, not inactive.
			if now.Sub(entry.used) > s.inactivity && entry.limiter.TokensAt(now) >= 1 {
				delete(s.active, other)
			}
		}
	}
	// A burst of a tenth of a second makes up for timers that fire late.
	limit := s.total / rate.Limit(len(s.active))
	own.limiter.SetLimitAt(now, limit)
	own.limiter.SetBurstAt(now, max(1, int(limit/10)))
	return own.limiter
}
