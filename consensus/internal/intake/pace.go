package intake

import (
	"slices"
	"time"

	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
)

// startBytes is what a superleaf may have under way when it knows nothing of the network's speed.
const startBytes = 128 << 10

// pace keeps a node from offering more than the network can commit within its
// timeouts, which would then take the delay for a fault. The node may have under
// way as much as it committed in the last horizon. That doubles with each round
// trip, until a commit takes about a horizon.
type pace struct {
	horizon time.Duration
	least   int
	// flying is in the log and not committed, so the superleaf's cap bounds it.
	flying      []flight
	flyingBytes int
	// landed is what was committed within the horizon, oldest first.
	landed      []landing
	landedBytes int
}

type flight struct {
	place cycle.Cursor
	bytes int
}

type landing struct {
	at    time.Duration
	bytes int
}

func (p *pace) allowance() int { return max(p.least, p.landedBytes) }

func (p *pace) admits(bytes int) bool {
	return p.flyingBytes == 0 || p.flyingBytes+bytes <= p.allowance()
}

func (p *pace) depart(place cycle.Cursor, bytes int) {
	p.flying, p.flyingBytes = append(p.flying, flight{place, bytes}), p.flyingBytes+bytes
}

// observe takes note of what is committed, and of what went with a lost lane.
func (p *pace) observe(now time.Duration, cursors cycle.Cursors, lane cycle.Lane) {
	p.flying = slices.DeleteFunc(p.flying, func(f flight) bool {
		if committed, _ := cursors.At(f.place.Lane); f.place.Sequence <= committed {
			p.landed, p.landedBytes = append(p.landed, landing{now, f.bytes}), p.landedBytes+f.bytes
		} else if f.place.Lane == lane {
			return false
		}
		p.flyingBytes -= f.bytes
		return true
	})
	for len(p.landed) > 0 && now-p.landed[0].at > p.horizon {
		p.landed, p.landedBytes = p.landed[1:], p.landedBytes-p.landed[0].bytes
	}
}
