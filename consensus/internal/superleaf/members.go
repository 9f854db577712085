package superleaf

import (
	"math/rand/v2"
	"slices"

	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/rcanopus/rcanopus/consensus/topology"
)

// A Raft ID names one disk of one node: the NodeID above 32 random bits.
func newRaftID(node topology.NodeID) uint64 { return placeholder(node) + 1 + rand.Uint64N(1<<32-3) }

// placeholder is the voter that stands for a node absent from a founding. Nobody has this ID.
func placeholder(node topology.NodeID) uint64 { return uint64(node) << 32 }

func nodeOf(id uint64) topology.NodeID { return topology.NodeID(id >> 32) }

func isPlaceholder(id uint64) bool { return uint32(id) == 0 }

func majority(n int) int { return n/2 + 1 }

// members is a Raft configuration. Its lists are never changed in place.
type members struct {
	voters, learners []uint64
	// outgoing is the voters before a joint change, while it lasts.
	outgoing []uint64
}

func membersOf(state *pb.ConfState) members {
	return members{voters: state.GetVoters(), learners: state.GetLearners(), outgoing: state.GetVotersOutgoing()}
}

func (m members) confState() *pb.ConfState {
	return &pb.ConfState{Voters: m.voters, Learners: m.learners, VotersOutgoing: m.outgoing, AutoLeave: new(m.joint())}
}

func (m members) joint() bool { return len(m.outgoing) > 0 }

func (m members) all() []uint64 { return slices.Concat(m.voters, m.learners, m.outgoing) }

func (m members) has(id uint64) bool {
	return slices.Contains(m.voters, id) || slices.Contains(m.learners, id) || slices.Contains(m.outgoing, id)
}

// seated is the voters of the last change that is complete.
func (m members) seated() []uint64 {
	if m.joint() {
		return m.outgoing
	}
	return m.voters
}

func (m members) soleVoter(id uint64) bool {
	return len(m.voters) == 1 && m.voters[0] == id && !m.joint()
}

// valid reports whether Raft can start from m.
func (m members) valid() bool {
	distinct := func(ids []uint64) bool {
		slices.Sort(ids)
		return len(slices.Compact(ids)) == len(ids)
	}
	return len(m.voters) > 0 &&
		!slices.ContainsFunc(m.all(), func(id uint64) bool { return nodeOf(id) == 0 }) &&
		distinct(slices.Concat(m.voters, m.learners)) && distinct(slices.Concat(m.outgoing, m.learners))
}

// idOn returns the ID in a list that belongs to a node, or 0.
func idOn(ids []uint64, node topology.NodeID) uint64 {
	for _, id := range ids {
		if nodeOf(id) == node {
			return id
		}
	}
	return 0
}

// nodesOf lists the nodes behind some IDs, placeholders left out.
func nodesOf(ids []uint64) []topology.NodeID {
	var nodes []topology.NodeID
	for _, id := range ids {
		if !isPlaceholder(id) {
			nodes = append(nodes, nodeOf(id))
		}
	}
	return nodes
}
