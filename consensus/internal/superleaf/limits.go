package superleaf

import (
	"time"

	"github.com/rcanopus/rcanopus/consensus/internal/transport"
)

// Time is counted in ticks that the loop really served.
const (
	tickInterval   = 100 * time.Millisecond
	heartbeatTicks = 2
	// electionTicks is the least silence before an election; Raft adds up to as much again.
	electionTicks = 9
	// maxPatienceTicks bounds how long an election waits for other nodes' slow disks.
	maxPatienceTicks = 100

	helloTicks = 2
	// freshTicks is how long a hello counts.
	freshTicks = 10
	// foundTicks is how long a blank majority waits to hear from the rest.
	foundTicks = 20
	// orphanTicks is how long a node that is being added waits for a log that nobody shows.
	orphanTicks = 100
	// dissolveTicks, resignTicks and abandonTicks are how long a birth must look
	// dead before a node leaves it: one that saw it commit nothing, a learner, and a voter.
	dissolveTicks = 15
	resignTicks   = 50
	abandonTicks  = 100

	// resendTicks is the first wait for a chunk's receipt. It doubles, up to transferTicks.
	resendTicks   = 4
	transferTicks = 64
)

// MaxEntryBytes is the size of the largest entry that can be proposed. An entry
// travels in one message, and one that could not would stop the log for ever.
const MaxEntryBytes = transport.MaxMessageBytes - 1<<10

const (
	defaultSnapshotBytes = 64 << 20
	maxSnapshotBytes     = 4 << 30

	// messageBytes is the size of a chunk, and of a batch of entries unless one alone is larger.
	messageBytes = 1 << 20
	// inflightBytes and inflightMessages bound the appends that a follower has not answered.
	inflightBytes    = 8 << 20
	inflightMessages = 1024
	// windowBytes bounds the chunks that a follower has not answered.
	windowBytes = 4 << 20

	// retainedBytes of applied entries stay in memory for followers, and up to
	// catchUpFactor times as much for one that is catching up, lest it need snapshots for ever.
	retainedBytes = 16 << 20
	catchUpFactor = 4
	// applyBytes bounds the entries that are with the Machine.
	applyBytes = 16 << 20
	// backlogBytes bounds the entries not yet applied. Beyond it a leader drops
	// what comes by Propose, and a follower with a slow Machine drops appends.
	backlogBytes = 128 << 20
	// proposalBytes bounds what waits in Propose's queue, which always has room for one entry.
	proposalBytes = 32 << 20

	// controlInbox and bulkInbox are how many messages wait before Receive blocks.
	controlInbox = 256
	bulkInbox    = 16
)
