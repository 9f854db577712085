package exchange

import (
	"slices"
	"time"

	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/holdings"
	"github.com/rcanopus/rcanopus/consensus/internal/local"
	"github.com/rcanopus/rcanopus/consensus/internal/transport"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

// Representative lives for one term of a monitor.
type Representative struct {
	*local.View
	exchange *Exchange
	// rank is the superleaf's place in its group.
	rank      int
	emulators map[*topology.Group]*emulator
	// EmulatorChanges counts the emulators given up.
	EmulatorChanges uint64
	gossipTurn      int
	// relays has the group that pushes each origin's blocks, chosen among usable.
	relays map[*topology.Group]*topology.Group
	usable []*topology.Group

	// pushed is the last own block sent to the group, and safe the last that f+1 superleaves hold.
	pushed, safe uint64
	// shrunk says that a node left the superleaf with the last change of members, and so may still be in its log.
	shrunk bool
	// acknowledged is how far each lane's superleaf has been told that this one holds it.
	acknowledged map[cycle.Lane]uint64

	wishes
	checks
	stash stash
	// keeping and arriving are what is being verified or is on its way through the log.
	keeping  map[recordOf]bool
	arriving map[cycle.Header]*arrival
	// shunned says until when a superleaf that signed a bad block is not listened to.
	shunned map[topology.SuperleafID]time.Duration
	// orphans has one block of each lane that is being taken over.
	orphans []*cycle.TxBlock

	nextRepair time.Duration
	recordGaps map[topology.GroupID]*gap
	laneGaps   map[cycle.Lane]*gap
}

func newRepresentative(e *Exchange) *Representative {
	r := &Representative{
		View: e.View, exchange: e, rank: slices.Index(e.Group.Superleaves, e.Superleaf),
		emulators: map[*topology.Group]*emulator{}, gossipTurn: int(e.Self.ID),
		pushed: e.Store.Last, acknowledged: map[cycle.Lane]uint64{},
		wishes: newWishes(), checks: newChecks(), keeping: map[recordOf]bool{}, arriving: map[cycle.Header]*arrival{},
		shunned:    map[topology.SuperleafID]time.Duration{},
		recordGaps: map[topology.GroupID]*gap{}, laneGaps: map[cycle.Lane]*gap{},
	}
	for _, group := range e.Members.Groups {
		if group != e.Group {
			r.emulators[group] = r.chooseEmulator(group, 0)
		}
	}
	if e.Former != nil && e.Former.Superleaf(e.Superleaf.ID) != nil {
		r.shrunk = slices.ContainsFunc(e.Former.Superleaf(e.Superleaf.ID).Nodes, func(node *topology.Node) bool { return e.Members.Node(node.ID) == nil })
	}
	if pruned := e.Store.Pruned; pruned != nil {
		r.safe, _ = pruned.State.Cursors.At(e.Store.Lane)
	}
	r.route()
	return r
}

func (r *Representative) step() {
	r.heedWords()
	r.forgetArrived()
	r.pushOwnBlocks()
	r.acknowledge()
	r.wishForCertified()
	r.fetchWishes()
	if r.Now >= r.nextRepair {
		r.nextRepair = r.Now + r.Beat/5
		r.replaceEmulators()
		r.route()
		r.repairRecords()
		r.repairLanes()
	}
}

// adoptOrphans takes over the blocks that may have been acknowledged, and that no other superleaf would now
// accept from this one: those of superleaves that have left, and those whose signers have (R12).
func (r *Representative) adoptOrphans() {
	for _, lane := range r.Store.Lanes() {
		line := r.Store.Line(lane)
		if i := slices.IndexFunc(line, r.orphaned); i >= 0 {
			cursor, _ := r.State.Cursors.At(lane)
			r.Append(holdings.AdoptEntry(lane, cursor))
			r.orphans = append(r.orphans, line[i])
		}
	}
}

func (r *Representative) orphaned(block *cycle.TxBlock) bool {
	return r.Epoch > 0 && block.Lane != r.Store.Lane && r.State.Cursors.Ahead(block.Header) && !r.SignedByOrigin(block)
}

// Adopting tells whether blocks that are being taken over are still in line. No vote may count on them.
func (r *Representative) Adopting() bool {
	r.orphans = slices.DeleteFunc(r.orphans, func(orphan *cycle.TxBlock) bool {
		// Its own superleaf may since have sent it again, with a signature that counts.
		block := r.Store.InLine(orphan.Lane, orphan.Sequence)
		return block == nil || block.Signature != orphan.Signature
	})
	return len(r.orphans) > 0
}

// sendToSiblings sends to the monitors of the group's other superleaves.
func (r *Representative) sendToSiblings(block *cycle.TxBlock) {
	for _, superleaf := range r.Group.Superleaves {
		if superleaf != r.Superleaf {
			r.SendToSuperleaf(superleaf, transport.Bulk, blockMessage(block), block.Body)
		}
	}
}

func (r *Representative) pushOwnBlocks() {
	for ; r.pushed < r.Store.Last && len(r.Group.Superleaves) > 1; r.pushed++ {
		if block := r.Store.InLine(r.Store.Lane, r.pushed+1); block != nil && block.ConfigSequence <= r.Config.Sequence() {
			if !r.shrunk { // Only nodes that are members now can have put it there, and they have checked it.
				r.exchange.vouch(block.Header, true)
			}
			r.sendToSiblings(r.exchange.signed(block))
		}
	}
}

// acknowledge tells each superleaf when more of its lane is held here, and this
// superleaf's nodes when more of theirs is safe.
func (r *Representative) acknowledge() {
	faults := r.Group.Faults()
	if faults == 0 {
		return
	}
	lanes := r.Store.Lanes()
	for lane := range r.acknowledged {
		if !slices.Contains(lanes, lane) {
			delete(r.acknowledged, lane)
		}
	}
	for _, lane := range lanes {
		reach := r.Store.Reach(lane, r.State.Cursors)
		if lane.Superleaf != r.Superleaf.ID && reach > r.acknowledged[lane] && r.exchange.inGroup(lane) {
			r.acknowledged[lane] = reach
			r.SendToSuperleaf(r.Members.Superleaf(lane.Superleaf), transport.Control, statusMessage(r.exchange.groupStatus()), nil)
		}
	}
	before, statuses := r.safe, r.SiblingStatuses()
	for r.Readiness.Admits && r.safe < r.Store.Last && r.isSafe(r.Store.InLine(r.Store.Lane, r.safe+1), statuses) {
		r.safe++
	}
	for _, node := range r.Superleaf.Nodes {
		if node != r.Self && r.safe > before {
			r.exchange.sendStatus(node)
		}
	}
}

// isSafe tells whether a block of the superleaf's own has counted, or f others hold it. It is nil once it has been pruned.
func (r *Representative) isSafe(block *cycle.TxBlock, statuses []*wire.Status) bool {
	if block == nil || r.Counted[block.Header] {
		return true
	}
	holders := 0
	for _, status := range statuses {
		if claimsRoot(status, block.Header) || r.Protocol.AcknowledgesByNumber && local.FirstRelease(status) && claimedReach(status, block.Lane) >= block.Sequence {
			holders++
		}
	}
	return holders >= r.Group.Faults()
}

// carries tells whether this superleaf brings a share into its group: its own, and those of the absent ones before it.
func (r *Representative) carries(share int) bool {
	superleaves := r.Group.Superleaves
	for share != r.rank && r.Absent(superleaves[share]) {
		share = (share + 1) % len(superleaves)
	}
	return share == r.rank
}

func (r *Representative) shares() (shares []uint32) {
	for share := range r.Group.Superleaves {
		if r.carries(share) {
			shares = append(shares, uint32(share))
		}
	}
	return shares
}

// foreignListeners returns the emulators, and one more node of another group in
// turn, so that no emulator can hide for long that its group has moved on.
func (r *Representative) foreignListeners() (nodes []*topology.Node) {
	for _, emulator := range r.emulators {
		nodes = append(nodes, emulator.node)
	}
	r.gossipTurn++
	if node := r.outsider(nil, r.gossipTurn); node != nil && !slices.Contains(nodes, node) {
		nodes = append(nodes, node)
	}
	return nodes
}

// outsider returns, in turn, the nodes of the groups other than this one and except. It is nil if there are none.
func (r *Representative) outsider(except *topology.Group, turn int) *topology.Node {
	groups := slices.DeleteFunc(slices.Clone(r.Members.Groups), func(group *topology.Group) bool { return group == r.Group || group == except })
	if len(groups) == 0 {
		return nil
	}
	return r.contact(groups[turn%len(groups)], turn/len(groups))
}

// contact returns, in turn, a node of each superleaf of a group: the monitor if it is known.
func (r *Representative) contact(group *topology.Group, turn int) *topology.Node {
	node := r.rotate(group, turn)
	if monitor := r.MonitorOf(node.Superleaf); monitor != nil {
		return monitor
	}
	return node
}

// rotate visits all nodes of a group, each turn in another superleaf, starting with this one's counterpart.
func (r *Representative) rotate(group *topology.Group, turn int) *topology.Node {
	superleaf := group.Superleaves[(r.rank+turn)%len(group.Superleaves)]
	return superleaf.Nodes[turn/len(group.Superleaves)%len(superleaf.Nodes)]
}

// sources returns whom to ask for a group's data: first its emulator, then f
// more in distinct superleaves and one of this group, then also any other holder.
func (r *Representative) sources(group *topology.Group, attempt int) []*topology.Node {
	if emulator := r.emulators[group]; emulator != nil && attempt == 0 {
		return []*topology.Node{emulator.node}
	}
	var nodes []*topology.Node
	if emulator := r.emulators[group]; emulator != nil {
		more := max(group.Faults(), 1)
		for i := range more {
			nodes = append(nodes, r.contact(group, emulator.turn+(attempt-1)*more+i+1))
		}
	}
	if siblings := len(r.Group.Superleaves) - 1; siblings > 0 {
		nodes = append(nodes, r.contact(r.Group, 1+attempt%siblings+attempt/siblings*(siblings+1)))
	}
	if attempt > 1 {
		if node := r.outsider(group, attempt); node != nil {
			nodes = append(nodes, node)
		}
	}
	return slices.DeleteFunc(nodes, r.gone)
}

// gone tells whether a node is certified dead, and has not been heard since.
func (r *Representative) gone(node *topology.Node) bool { return r.Dead(node) && r.Silent(node) }

func (r *Representative) fetch(from *topology.Node, fetch *wire.Fetch) {
	r.Send(from.ID, transport.Control, &wire.Message{Kind: &wire.Message_Fetch{Fetch: fetch}}, nil)
}
