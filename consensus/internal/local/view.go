// Package local is what one node knows of one channel: its superleaf's
// holdings, the last executed cycle, the open cycles and the other nodes.
//
// The parts of the consenter share one View, under the node's one lock. Each
// looks at it when something has changed and does what is due, so a lost
// message or a new monitor needs no special path.
package local

import (
	"context"
	"crypto"
	"slices"
	"time"

	"github.com/hyperledger/fabric-lib-go/common/flogging"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/holdings"
	"github.com/rcanopus/rcanopus/consensus/internal/seat"
	"github.com/rcanopus/rcanopus/consensus/internal/superleaf"
	"github.com/rcanopus/rcanopus/consensus/internal/transport"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

// Shell is the node around a View.
type Shell interface {
	// Lock brings View.Now up to date. After Unlock the parts look at the View again.
	Lock()
	Unlock()
	// Await calls ready under the lock, after every change, until it returns true or an error.
	Await(ctx context.Context, ready func() (bool, error)) error
	// Transmit never blocks, and may lose the message.
	Transmit(to topology.NodeID, class transport.Class, parts ...[]byte) bool
	// Append adds an entry to the superleaf's log, for as long as this node is its monitor. It needs the lock.
	Append(entry []byte) bool
	// Propose offers an entry to whichever node leads. It may be lost.
	Propose(entry []byte) bool
}

// Setting is what stays the same for an epoch. It needs no lock.
type Setting struct {
	Shell
	Channel string
	// Genesis is the hash of block 0. Domain is the name under which all is signed.
	Genesis []byte
	Domain  string
	// Protocol is that of the topology.
	Protocol cycle.Protocol
	Epoch    uint64
	Members  *topology.Topology
	// Former is the topology before the last change of members, or nil.
	Former *topology.Topology
	// Joining says that the last change of members added the superleaf, and that the node opened before any cycle had run since.
	Joining bool
	Self    *topology.Node
	// Superleaf and Group are the node's own.
	Superleaf *topology.Superleaf
	Group     *topology.Group
	// Nearest lists the other nodes: the superleaf's, then the group's, then the rest.
	Nearest []*topology.Node
	Tuning  topology.Tuning
	// Depth is the pipeline depth, k.
	Depth uint64
	// Beat is the unit of the timers that the tuning does not name: a tenth of its shorter timeout.
	Beat    time.Duration
	Keys    Keys
	Budgets *Budgets
	Logger  *flogging.FabricLogger
}

// View is a node's state on one channel.
type View struct {
	Setting
	Store *holdings.Store
	Role  superleaf.Role
	// State follows the last executed cycle, and Config is the one in force after it.
	State  *cycle.State
	Config *channelconfig.Config
	// Blocks is the ledger's length. Catch-up may have taken it into the middle of a cycle.
	Blocks uint64
	// Mark is how far the log has come. It is nil except on a monitor that has found its log to be whole.
	Mark *wire.Mark
	// Durable follows the last cycle whose blocks are in the ledger. It is never ahead of State.
	Durable *cycle.State
	// Counted is true of the held blocks whose transactions are known to have had their turn, and false of those that
	// were rescued. A lane's cursor does not show that: if a superleaf has used a number twice, another block may have moved it.
	Counted map[cycle.Header]bool
	// Doubtful are the blocks whose transactions a monitor is looking for in the ledger, before it prunes them.
	Doubtful []*cycle.TxBlock
	// Rescued has, for each superleaf, how far this one's lane holds blocks that were rescued from it.
	Rescued map[topology.SuperleafID]cycle.Cursor
	// Readiness is what the superleaf may do.
	Readiness Readiness

	// Now leaves out the time for which the process stood still, so that a pause fires no timeouts.
	Now time.Duration
	// Alarm is the earliest time that a part has asked to look again, or 0.
	Alarm time.Duration

	peers
	window
	tempo tempo
}

// Readiness is how far a superleaf has come since its monitor's term began. A follower knows only what the monitor tells it.
type Readiness struct {
	// Running says that its ledger is up to date, and Voting that its seat in its group votes.
	Running, Voting bool
	// Admits says that it may take and acknowledge transactions.
	Admits bool
	// Impaired says why it does not do its whole part, and Resumable that an operator's word would end that.
	Impaired  string
	Resumable bool
}

// Identity is a node's own key, and how it checks other signatures.
type Identity struct {
	Signer chain.Signer
	// Genesis is the hash of block 0 of the chain that it signs for.
	Genesis []byte
	Verify  func(key crypto.PublicKey, message, signature []byte) error
}

// NewView returns the view of a node that has not yet read its superleaf's log.
func NewView(shell Shell, rules cycle.Rules, state *cycle.State, self *topology.Node, identity Identity, logger *flogging.FabricLogger) *View {
	tuning, protocol := rules.Topology.Tuning, cycle.ProtocolOf(rules.Topology)
	return &View{
		Setting: Setting{
			Shell: shell, Channel: rules.Config.ChannelID(), Epoch: state.Epoch, Members: rules.Topology,
			Genesis: identity.Genesis, Domain: protocol.Domain(rules.Config.ChannelID(), identity.Genesis), Protocol: protocol,
			Self: self, Superleaf: self.Superleaf, Group: self.Superleaf.Group, Nearest: nearest(rules.Topology, self),
			Tuning: tuning, Depth: uint64(tuning.PipelineDepth),
			Beat: min(max(min(tuning.ReportTimeout, tuning.LeaderTimeout)/10, 20*time.Millisecond), 500*time.Millisecond),
			Keys: Keys{rules.Topology, identity}, Budgets: NewBudgets(), Logger: logger,
		},
		Store: holdings.New(cycle.Lane{Superleaf: self.Superleaf.ID}),
		State: state, Durable: state, Config: rules.Config,
		Readiness: Readiness{Impaired: "it has just started"},
		Counted:   map[cycle.Header]bool{}, Rescued: map[topology.SuperleafID]cycle.Cursor{},
		peers: newPeers(), window: newWindow(),
	}
}

func nearest(members *topology.Topology, self *topology.Node) []*topology.Node {
	// Each node starts behind itself, so that they do not all ask the same one first.
	all := members.Nodes()
	place := slices.Index(all, self)
	nodes := slices.Concat(all[place+1:], all[:place])
	distance := func(node *topology.Node) int {
		switch {
		case node.Superleaf == self.Superleaf:
			return 0
		case node.Superleaf.Group == self.Superleaf.Group:
			return 1
		}
		return 2
	}
	slices.SortStableFunc(nodes, func(a, b *topology.Node) int { return distance(a) - distance(b) })
	return nodes
}

// Reached tells whether a time has come, and if not, asks to look again then.
func (v *View) Reached(at time.Duration) bool {
	if v.Now < at && (v.Alarm == 0 || at < v.Alarm) {
		v.Alarm = at
	}
	return v.Now >= at
}

// Instance names a group's records, or the Convergence Module's, in this epoch.
func (s *Setting) Instance(group topology.GroupID) holdings.Instance {
	return holdings.Instance{Epoch: s.Epoch, Group: group}
}

// Instances lists the groups, and the Convergence Module if one runs.
func (s *Setting) Instances() []topology.GroupID {
	var all []topology.GroupID
	if cycle.HasConvergence(s.Members) {
		all = append(all, holdings.Convergence)
	}
	for _, group := range s.Members.Groups {
		all = append(all, group.ID)
	}
	return all
}

// Agreement returns who certifies an instance's records, or false if there is no such instance.
func (s *Setting) Agreement(id topology.GroupID) (seat.Instance, bool) {
	instance := seat.Instance{Channel: s.Domain, Epoch: s.Epoch, ID: uint32(id), Keys: s.Keys}
	groups := s.Members.Groups
	if group := s.Members.Group(id); group != nil {
		groups = []*topology.Group{group}
	} else if id != holdings.Convergence || !cycle.HasConvergence(s.Members) {
		return instance, false
	}
	// Groups take turns, so that losing one costs at most one change of leader.
	for rank, more := 0, true; more; rank++ {
		more = false
		for _, group := range groups {
			if rank < len(group.Superleaves) {
				instance.Members, more = append(instance.Members, group.Superleaves[rank].ID), true
			}
		}
	}
	return instance, true
}

// Send queues a message with its tail.
func (s *Setting) Send(to topology.NodeID, class transport.Class, message *wire.Message, tail []byte) bool {
	return s.Transmit(to, class, wire.Head(message), tail)
}

// SendToSuperleaf sends to a superleaf's monitor, or to all its nodes if that is not known.
func (v *View) SendToSuperleaf(to *topology.Superleaf, class transport.Class, message *wire.Message, tail []byte) {
	head := wire.Head(message)
	if monitor := v.MonitorOf(to); monitor != nil {
		v.Transmit(monitor.ID, class, head, tail)
		return
	}
	for _, node := range to.Nodes {
		v.Transmit(node.ID, class, head, tail)
	}
}
