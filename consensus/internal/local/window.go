package local

import (
	"maps"
	"slices"
	"time"

	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

const (
	// suspectShare shortens the wait for a group that missed the last cycle and has said nothing since.
	suspectShare = 8
	// historyCycles is how many committed outcomes a node remembers.
	historyCycles = 256
)

// window times the open cycles.
type window struct {
	// Frontier is the last cycle that is known to have to run.
	Frontier uint64
	// waiting is when the wait for each open cycle began.
	waiting map[uint64]time.Duration
	held    map[inputOf]time.Duration
	spoke   map[topology.GroupID]utterance
	history map[uint64][]topology.GroupID
	// nextNoOp is when the superleaf may next vote for a value that says nothing.
	nextNoOp time.Duration
}

type inputOf struct {
	group topology.GroupID
	cycle uint64
}

type utterance struct {
	sequence uint64
	at       time.Duration
}

func newWindow() window {
	return window{
		waiting: map[uint64]time.Duration{}, held: map[inputOf]time.Duration{},
		spoke: map[topology.GroupID]utterance{}, history: map[uint64][]topology.GroupID{},
	}
}

var nothingSaid = &cycle.Value{}

// Newest returns the value of an instance's last record, which is empty if there is none.
func (v *View) Newest(group topology.GroupID) *cycle.Value {
	if record := v.Store.Newest(v.Instance(group)); record != nil {
		return record.Value
	}
	return nothingSaid
}

// Have returns the sequence up to which the superleaf lacks no record of an instance that it needs.
func (v *View) Have(group topology.GroupID) uint64 {
	return v.Store.Have(v.Instance(group), v.State.Cycle)
}

// AllowNoOp paces the votes for values that only carry a superleaf's return, so that a faulty leader cannot fill logs with them.
func (v *View) AllowNoOp() bool {
	if !v.Reached(v.nextNoOp) {
		return false
	}
	v.nextNoOp = v.Now + v.Tuning.LeaderTimeout/4
	return true
}

// WindowEnd is the last cycle that may be opened (R4).
func (v *View) WindowEnd() uint64 { return v.State.Cycle + v.Depth }

// Observe starts the timers of whatever has become open or held.
func (v *View) Observe() {
	committed := v.State.Cycle
	v.Frontier = max(committed, v.State.RunUntil())
	for _, group := range v.Members.Groups {
		if record := v.Store.Newest(v.Instance(group.ID)); record != nil {
			v.Frontier = max(v.Frontier, record.Value.LastInput)
			if v.spoke[group.ID].sequence != record.Sequence {
				v.spoke[group.ID] = utterance{record.Sequence, v.Now}
			}
		}
	}
	maps.DeleteFunc(v.waiting, func(number uint64, _ time.Duration) bool { return number <= committed })
	maps.DeleteFunc(v.held, func(of inputOf, _ time.Duration) bool { return of.cycle <= committed })
	for number := committed + 1; number <= min(v.Frontier, v.WindowEnd()); number++ {
		if _, open := v.waiting[number]; !open {
			v.waiting[number] = v.Now
		}
		for _, group := range v.Members.Groups {
			if _, held := v.HeldSince(group.ID, number); !held && v.holdsInput(group.ID, number) {
				v.held[inputOf{group.ID, number}] = v.Now
				if group == v.Group { // others get as long as this group took
					v.waiting[number] = v.Now
					v.startTiming(number)
				}
			}
		}
	}
}

func (v *View) holdsInput(group topology.GroupID, number uint64) bool {
	input := v.Store.Input(v.Instance(group), number)
	return input != nil && !slices.ContainsFunc(input.Headers, v.Lacks)
}

// Lacks tells whether a transaction block may still count and is not held.
func (v *View) Lacks(header cycle.Header) bool {
	return v.State.Cursors.Ahead(header) && v.Store.Block(header) == nil
}

// HeldSince returns since when the superleaf has held a group's input for an open cycle, with all its blocks.
func (v *View) HeldSince(group topology.GroupID, number uint64) (time.Duration, bool) {
	since, held := v.held[inputOf{group, number}]
	return since, held
}

// Forget drops what was known of the store, which has been replaced.
func (v *View) Forget() { clear(v.held) }

// Waited tells whether an open cycle has been waited on for a fraction of the report timeout.
// The timeout is shorter if every missing group is a suspect.
func (v *View) Waited(number uint64, missing []topology.GroupID, fraction float64) bool {
	since, open := v.waiting[number]
	timeout := v.Tuning.ReportTimeout
	if len(missing) > 0 && !slices.ContainsFunc(missing, v.trusted) {
		timeout /= suspectShare
	}
	return open && v.Reached(since+time.Duration(float64(timeout)*fraction))
}

func (v *View) trusted(group topology.GroupID) bool {
	return v.State.Standing(group).Misses == 0 || v.Now-v.spoke[group].at < v.Tuning.ReportTimeout
}

// Reports returns the certified reports held on a cycle.
func (v *View) Reports(number uint64) cycle.Reports {
	reports := cycle.Reports{}
	for _, group := range v.Members.Groups {
		if record := v.Store.Reporting(v.Instance(group.ID), number); record != nil {
			reports[group.ID], _ = record.Report(number)
		}
	}
	return reports
}

// Outcome applies R5 to a cycle of the window: it returns the groups whose inputs count, if a certificate is held.
func (v *View) Outcome(number uint64) (counted []topology.GroupID, assisted, known bool) {
	active := v.State.Active(number)
	if len(v.Members.Groups) == 1 {
		return active, false, v.Store.Input(v.Instance(v.Group.ID), number) != nil
	}
	if v.Reports(number).Unassisted(active) {
		return active, false, true
	}
	if settlement := v.Store.Settlement(v.Epoch, number); settlement != nil {
		return settlement.Counted, true, true
	}
	return nil, false, false
}

// Settled tells whether a cycle is committed, or is in the window and has an outcome.
func (v *View) Settled(number uint64) bool {
	if number <= v.State.Cycle || number > v.WindowEnd() {
		return number <= v.State.Cycle
	}
	_, _, known := v.Outcome(number)
	return known
}

// Committed notes the outcome of the cycle just executed. An unassisted one shows
// that every group is at work, so the waits for the later cycles begin again.
func (v *View) Committed(number uint64, counted []topology.GroupID, assisted bool) {
	v.history[number] = counted
	if len(v.history) > 2*historyCycles {
		maps.DeleteFunc(v.history, func(old uint64, _ []topology.GroupID) bool { return old+historyCycles < number })
	}
	if !assisted {
		v.endTiming(number)
		for open := range v.waiting {
			v.waiting[open] = v.Now
		}
	}
}

// Remembered returns the outcome of a cycle that this node executed lately.
func (v *View) Remembered(number uint64) ([]topology.GroupID, bool) {
	counted, known := v.history[number]
	return counted, known
}

// Unreported lists the active groups whose report on a cycle is not held.
func (v *View) Unreported(number uint64) []topology.GroupID {
	return slices.DeleteFunc(v.State.Active(number), func(group topology.GroupID) bool {
		return v.Store.Reporting(v.Instance(group), number) != nil
	})
}

// SettledBetween tells whether every cycle after one and before another is settled.
func (v *View) SettledBetween(after, before uint64) bool {
	for number := max(after, v.State.Cycle) + 1; number < before; number++ {
		if !v.Settled(number) {
			return false
		}
	}
	return true
}
