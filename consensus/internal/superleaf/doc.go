// Package superleaf is the replicated, durable log of one superleaf (R1), on etcd Raft.
//
// Every node applies the same entries in the same order, each only once a
// majority and the node itself have synced it. The log survives any crashes and
// the loss of a minority of the disks. Siblings are trusted not to lie, but
// nothing that they send can panic the process. limits.go has every bound.
//
// One goroutine runs the protocol, one writes the disk and one calls the
// Machine, so neither a slow sync nor a slow Apply delays a heartbeat.
//
// # Births
//
// A birth is one life of the log, named by its founder's clock with random low
// bits. A node with an empty disk is blank. It cannot tell a first start from a
// lost disk, so it stores a fresh Raft ID (R13): its NodeID above 32 random bits.
// Nodes without a leader send hellos, and all nodes answer them. A hello has the
// sender's ID, birth, commit index and members, and counts for a second.
//
//   - A blank node joins the first birth whose members list its ID. It stores that
//     before it says anything, and leaves a birth only by taking a new ID.
//   - A leader adds an unknown ID as a learner. When that has caught up, a joint
//     change gives it the vote of its node's old ID; the node counts as lost until
//     it is Settled. Nodes that Config.Nodes adds come the same way. One that it
//     drops is removed once a majority of the rest agree, and counts towards the
//     quorum until then.
//   - If a majority is blank, and no sibling's birth could still commit, the lowest
//     of them founds a birth: at once if all are blank, or else after two seconds.
//     The others get placeholder voters, so a quorum is a majority of all the nodes.
//   - A node leaves its birth when a majority is in another that has committed. It
//     also leaves when the hellos have shown for some time that too many voters
//     are gone for a quorum, if it saw nothing committed, or has no vote, or a
//     majority is outside the birth. Silence is never such evidence. A log with
//     entries is set aside, not deleted.
//   - A node also leaves, and returns as a blank one, when a leader shows that its
//     log is an old copy. Nobody votes for a log that lacks what a hello calls committed,
//     and a log's only voter leads only once it has heard a majority of Config.Nodes.
//
// Any two quorums share a node, and a node is in one birth at a time. So two
// births can both commit only if a node has left the first: by losing its disk,
// or on evidence that the first can commit no more. A node that has never joined
// is as blank as one that lost its disk, and counts as one. So does a node that
// is being added, unless it sets Config.Joining; a single one is never a majority.
// If for ten seconds all that stay are heard, and nobody shows a birth that could commit,
// those that are being added found a birth after all.
// If exactly half of an even superleaf is lost, it stops and says so.
//
// # Formats
//
// Integers are unsigned varints; lists and byte strings follow their length.
//
//	members:  voters | learners | outgoing voters
//	position: index | term | members
//	entry:    index | term | Raft's type | data
//
// The disk is a package wal log, whose version covers these records. The first
// is a base, and the rest are updates. An entry replaces all from its index on.
// An update is atomic, and the commit index alone is not worth one, except after
// a change of members and at Close. So a replay after a crash may stop short of
// what had been applied; the rest follows when there is a leader.
//
//	base:   Raft ID | birth | position | snapshot
//	update: term | vote | commit index | entries
//
// A message is version (1) | birth | sender's ID | addressee's ID | kind | body.
// Apart from hellos, one for another birth or ID is ignored.
//
//	1 hello:     digest of Nodes | reply | may found | established | has leader |
//	             commit index | its term | members
//	2 Raft:      type | term | log term | index | commit index | hint | reject | entries
//	3 proposals: list of data
//	4 chunk:     transfer | leader's term | size | offset | position | data
//	5 receipt:   transfer | bytes received
package superleaf
