package follower

import (
	"errors"
	"fmt"
	"sync"
	"time"
)

// claim is a height that an orderer said it had.
type claim struct {
	height uint64
	made   time.Time
	// signed says that the block met the policy, so that no lower claim may take this one's place.
	signed bool
}

// health judges that a follower keeps up while it has all that some orderer had within the last patience.
type health struct {
	patience time.Duration

	mutex sync.Mutex
	// alarm is nil unless the node follows. It goes off at due.
	alarm *time.Timer
	due   time.Time
	// owed is the claim that the ledger is to reach next, or nil.
	owed           *claim
	pulled         uint64
	caughtUp, late bool
	errored        chan struct{}
	// fault is the last, until the follower keeps up again.
	fault error
}

// Errored is closed while the follower has long failed to keep up. After it recovers, a new call returns a new channel.
func (h *health) Errored() <-chan struct{} {
	h.mutex.Lock()
	defer h.mutex.Unlock()
	return h.errored
}

// Check returns nil if the follower has caught up and keeps up, or else the reason why not.
func (h *health) Check() error {
	h.mutex.Lock()
	defer h.mutex.Unlock()
	var lag error
	switch {
	case h.caughtUp && !h.late:
		return nil
	case h.owed != nil:
		lag = fmt.Errorf("it has pulled %d of %d blocks", h.pulled, h.owed.height)
	default:
		lag = errors.New("it is waiting to hear from one of the channel's orderers")
	}
	if h.fault != nil {
		return fmt.Errorf("%w; the last fault: %w", lag, h.fault)
	}
	return lag
}

func (h *health) begin() {
	h.mutex.Lock()
	defer h.mutex.Unlock()
	h.due = time.Now().Add(h.patience)
	h.alarm = time.AfterFunc(h.patience, func() {
		h.mutex.Lock()
		defer h.mutex.Unlock()
		h.setLate(h.alarm != nil && !time.Now().Before(h.due))
	})
}

func (h *health) end() {
	h.mutex.Lock()
	defer h.mutex.Unlock()
	h.alarm.Stop()
	h.alarm, h.owed, h.caughtUp, h.fault = nil, nil, false, nil
	h.setLate(false)
}

func (h *health) setLate(late bool) {
	switch {
	case late && !h.late:
		close(h.errored)
	case !late && h.late:
		h.errored = make(chan struct{})
	}
	h.late = late
}

func (h *health) failed(fault error) {
	h.mutex.Lock()
	defer h.mutex.Unlock()
	h.fault = fault
}

// heard notes a claim, and the ledger's height at the time.
func (h *health) heard(c claim, height uint64) {
	h.mutex.Lock()
	if h.owed == nil || !h.owed.signed {
		h.owed = &c
	}
	h.mutex.Unlock()
	h.reached(height)
}

func (h *health) reached(height uint64) {
	h.mutex.Lock()
	defer h.mutex.Unlock()
	if h.pulled = height; h.owed == nil || height < h.owed.height {
		return
	}
	due := h.owed.made.Add(h.patience)
	if h.owed = nil; time.Now().Before(due) {
		h.due, h.caughtUp, h.fault = due, true, nil
		h.alarm.Reset(time.Until(due))
		h.setLate(false)
	}
}
