package chain

import "time"

// Observable is a Chain that can show an operator what it is doing.
type Observable interface {
	// Observe fails while the consenter does not run.
	Observe() (Observation, error)
}

// Observation is what one node knows. Unlike a Membership, much of it is hearsay.
type Observation struct {
	Membership
	Self uint32
	// GroupsNeeded is how many groups must run.
	GroupsNeeded int
	// Leader names the superleaf that leads the node's group. Only a monitor knows it.
	Leader string
	// Sightings is by node ID, and lacks the nodes of which nothing is known.
	Sightings map[uint32]Sighting
	// Pipeline has the last few committed cycles, then the open ones.
	Pipeline []CycleProgress
	// Timed counts the cycles that the node saw open and then stored, and TimedFor is how long they took in all.
	Timed    uint64
	TimedFor time.Duration
}

// Sighting says whether a node runs, as far as the observer can tell.
type Sighting struct {
	Up bool
	// Said is its last heartbeat to the observer, or nil if none has come.
	Said *Heartbeat
}

// Heartbeat is what a node said of itself.
type Heartbeat struct {
	Height, Cycle uint64
	Monitor       bool
	Age           time.Duration
	// Current says that the next one is not overdue.
	Current bool
}

// Stage is what a cycle waits for.
type Stage string

// The stages, in order.
const (
	AwaitsInputs      Stage = "inputs"
	AwaitsReports     Stage = "reports"
	AwaitsConvergence Stage = "convergence"
	AwaitsExecution   Stage = "execution"
	AwaitsSignatures  Stage = "signatures"
	Committed         Stage = "committed"
)

// CycleProgress is how far one cycle has come.
type CycleProgress struct {
	Number uint64
	Stage  Stage
	// Missing names the groups that it waits for or, once it has an outcome, leaves out.
	Missing []string
}
