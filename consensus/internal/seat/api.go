package seat

import (
	"context"
	"time"

	"github.com/hyperledger/fabric-lib-go/common/flogging"

	"github.com/rcanopus/rcanopus/consensus/internal/seat/seatpb"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

// MaxValueBytes bounds a value. A larger one is never proposed, voted for or verified.
const MaxValueBytes = 1 << 20

// Host is the superleaf around a seat. The seat calls it from its own
// goroutines, concurrently, and never under a lock that Seat's methods take.
// Neither side may change a certificate or a slice that it has passed on.
type Host interface {
	// Store replaces the seat's whole durable state through the superleaf's Raft
	// log, and blocks until it is committed. An error means that this monitor
	// is deposed: the seat falls silent. Calls never overlap.
	Store(ctx context.Context, state []byte) error
	// Send never blocks, and may lose the message.
	Send(to topology.SuperleafID, message []byte)
	// Assemble quickly returns a valid value to follow previous, which is nil at
	// sequence 1. The value is a no-op if none is needed.
	Assemble(previous *seatpb.Certificate) (value []byte, needed bool)
	// Check runs before a vote. It blocks until the superleaf holds what the value
	// lists, and fails only for a provably bad value or an ended context.
	// mayBeNoOp says that the proposal carries arrivals.
	Check(ctx context.Context, previous *seatpb.Certificate, value []byte, mayBeNoOp bool) error
	// Hold runs before a seal, however the decision was learned, and returns at once
	// if Check passed. An error other than the context's forbids sealing the value.
	Hold(ctx context.Context, previous *seatpb.Certificate, value []byte) error
	// Certified reports a quorum of seals, and never blocks. The seat goes on to
	// the next sequence only after Advance.
	Certified(c *seatpb.Certificate)
}

// Config is what a seat starts from.
type Config struct {
	Instance Instance
	Self     topology.SuperleafID
	// Node is the node that Instance.Keys signs as.
	Node topology.NodeID
	// Birth names one life of the superleaf's log.
	Birth uint64
	// State is the last that was stored, or nil.
	State []byte
	// Latest is the newest certificate that the superleaf holds, or nil.
	Latest *seatpb.Certificate
	Host   Host
	// LeaderTimeout is how long a silent leader is tolerated; 2 s if zero.
	LeaderTimeout time.Duration
	Logger        *flogging.FabricLogger
}

// Demand is how much the superleaf wants of the instance.
type Demand int

const (
	// Idle lets the replica sleep.
	Idle Demand = iota
	// Standby says that work is likely soon: run, and replace a dead leader now.
	Standby
	// Work says that Assemble would return a needed value.
	Work
)

// Status is a snapshot of a seat.
type Status struct {
	View   uint64
	Leader topology.SuperleafID
	// Running is false while the replica sleeps.
	Running bool
	// Voting is false until the members have accepted this life of the superleaf's log.
	Voting bool
	// Returning says that a member knew an earlier life, so that only a certificate can give the seat its vote.
	Returning bool
	// Rebuilds counts the replicas that were discarded because they were stuck or wrong.
	Rebuilds uint64
}
