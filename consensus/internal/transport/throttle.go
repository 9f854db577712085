package transport

import (
	"sync/atomic"
	"time"
)

// warningPeriod bounds how fast strangers, or one member, can fill the log.
const warningPeriod = 10 * time.Second

// throttle lets one warning through in each warningPeriod.
type throttle struct{ last atomic.Int64 }

func (t *throttle) allows() bool {
	now, last := time.Now().UnixNano(), t.last.Load()
	return now-last >= int64(warningPeriod) && t.last.CompareAndSwap(last, now)
}
