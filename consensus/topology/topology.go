// Package topology describes a channel's groups, superleaves and nodes, and
// owns their encoding in the channel config.
package topology

import (
	"crypto"
	"time"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
)

// GroupID is positive, unique in a channel, and stays the same across config updates.
type GroupID uint32

// SuperleafID is a superleaf's ID, under the same rules.
type SuperleafID uint32

// NodeID is a node's ID, under the same rules.
type NodeID uint32

// Topology is the membership and tuning of one channel. Treat it as read-only.
type Topology struct {
	// Groups, and the lists below them, are sorted by ID.
	Groups []*Group
	Tuning Tuning

	protocol    Protocol
	nodes       map[NodeID]*Node
	superleaves map[SuperleafID]*Superleaf
	// orderers is the Orderers value of the config that the topology was read from.
	orderers []*common.Consenter
}

// Group is a Byzantine group: the superleaves of one region.
type Group struct {
	ID   GroupID
	Name string
	// Path places the group in the Leaf-Only Tree, as in "eu/west". It may be empty.
	Path        string
	Superleaves []*Superleaf
}

// Superleaf is the nodes of one organisation that share a Raft log.
type Superleaf struct {
	ID    SuperleafID
	Name  string
	MSPID string
	Group *Group
	Nodes []*Node
}

// Node is one orderer process.
type Node struct {
	ID   NodeID
	Name string
	// Address is the host and port of its cluster listener.
	Address string
	// Certificate is its enrolment certificate, in PEM.
	Certificate []byte
	// Identity is the marshalled msp.SerializedIdentity that it signs blocks as.
	Identity  []byte
	PublicKey crypto.PublicKey
	Superleaf *Superleaf
}

// ReplicationAll asks that every reporting group hold an input for it to count.
const ReplicationAll = -1

// Tuning holds the settings that all nodes of a channel must share.
type Tuning struct {
	// PipelineDepth is how many cycles may be open at once.
	PipelineDepth int
	// BatchInterval is the least time between two inputs of one group.
	BatchInterval time.Duration
	// ReportTimeout is how long a group waits for another group's input.
	ReportTimeout time.Duration
	// LeaderTimeout is how long a group waits for a silent leader.
	LeaderTimeout time.Duration
	// PendingBytes caps each superleaf's uncommitted transactions.
	PendingBytes int
	// Replication is how many groups must hold an input in an assisted cycle:
	// 0 for half of them, rounded up, or ReplicationAll.
	Replication int
	// ExcludeAfter is how many cycles in a row a group may miss before it is excluded.
	ExcludeAfter int
}

// DefaultTuning returns the settings that apply where the config names none.
func DefaultTuning() Tuning {
	return Tuning{
		PipelineDepth: 4,
		BatchInterval: 5 * time.Millisecond,
		ReportTimeout: 2 * time.Second,
		LeaderTimeout: 2 * time.Second,
		PendingBytes:  4 << 20,
		ExcludeAfter:  8,
	}
}

// Faults is how many of n superleaves may be Byzantine.
func Faults(n int) int { return (n - 1) / 3 }

// Quorum is the smallest count of n superleaves of which any two share an honest one.
func Quorum(n int) int { return (n + Faults(n) + 2) / 2 }

// Faults is how many of the group's superleaves may be Byzantine.
func (g *Group) Faults() int { return Faults(len(g.Superleaves)) }

// Quorum is how many of the group's superleaves certify a record.
func (g *Group) Quorum() int { return Quorum(len(g.Superleaves)) }

// Node returns nil for an unknown ID.
func (t *Topology) Node(id NodeID) *Node { return t.nodes[id] }

// NodeByKey returns the node whose certificate holds key, or nil. A renewed
// certificate with the same key therefore still finds its node.
func (t *Topology) NodeByKey(key crypto.PublicKey) *Node {
	wanted, ok := key.(interface{ Equal(crypto.PublicKey) bool })
	if !ok {
		return nil
	}
	for _, node := range t.nodes {
		if wanted.Equal(node.PublicKey) {
			return node
		}
	}
	return nil
}

// Superleaf returns nil for an unknown ID.
func (t *Topology) Superleaf(id SuperleafID) *Superleaf { return t.superleaves[id] }

// Group returns nil for an unknown ID.
func (t *Topology) Group(id GroupID) *Group {
	for _, group := range t.Groups {
		if group.ID == id {
			return group
		}
	}
	return nil
}

// Superleaves lists the superleaves of all groups, group by group.
func (t *Topology) Superleaves() []*Superleaf {
	var all []*Superleaf
	for _, group := range t.Groups {
		all = append(all, group.Superleaves...)
	}
	return all
}

// Nodes lists the nodes of all superleaves, superleaf by superleaf.
func (t *Topology) Nodes() []*Node {
	var all []*Node
	for _, superleaf := range t.Superleaves() {
		all = append(all, superleaf.Nodes...)
	}
	return all
}
