package guarantees

import (
	"crypto/sha256"
	"fmt"
	"sync"
	"time"

	"golang.org/x/time/rate"
)

// How many calls may be unanswered: of one identity, and of all.
const maxOpenPerCaller, maxOpen = 4096, 32768

// caller is the hash of a key or of an address.
type caller = [sha256.Size]byte

// limiter gives each caller a bucket of one second's calls. A bucket that was
// not used for a second is full, and so is forgotten after at most two.
type limiter struct {
	perSecond int

	mutex         sync.Mutex
	recent, older map[caller]*rate.Limiter
	turned        time.Time
}

func newLimiter(perSecond int) *limiter { return &limiter{perSecond: perSecond} }

func (l *limiter) allow(who caller) bool {
	l.mutex.Lock()
	defer l.mutex.Unlock()
	now := time.Now()
	if now.Sub(l.turned) >= time.Second {
		l.recent, l.older, l.turned = map[caller]*rate.Limiter{}, l.recent, now
	}
	bucket := l.recent[who]
	if bucket == nil {
		if bucket = l.older[who]; bucket == nil {
			bucket = rate.NewLimiter(rate.Limit(l.perSecond), l.perSecond)
		}
		l.recent[who] = bucket
	}
	return bucket.AllowN(now, 1)
}

// openCalls bounds the calls that wait.
type openCalls struct {
	mutex    sync.Mutex
	total    int
	byCaller map[caller]int
}

func (o *openCalls) enter(who caller) error {
	o.mutex.Lock()
	defer o.mutex.Unlock()
	switch {
	case o.byCaller[who] == maxOpenPerCaller:
		return fmt.Errorf("this identity has %d calls unanswered; wait for some of them", maxOpenPerCaller)
	case o.total == maxOpen:
		return fmt.Errorf("this orderer has %d calls unanswered; ask another, or this one later", maxOpen)
	case o.byCaller == nil:
		o.byCaller = map[caller]int{}
	}
	o.total++
	o.byCaller[who]++
	return nil
}

func (o *openCalls) leave(who caller) {
	o.mutex.Lock()
	defer o.mutex.Unlock()
	o.total--
	if o.byCaller[who]--; o.byCaller[who] == 0 {
		delete(o.byCaller, who)
	}
}
