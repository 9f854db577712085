// Package resume keeps a superleaf from acting on an old or lost memory (R14).
//
// A node cannot tell from its own disk that it has been rolled back. So each monitor begins its
// term by asking the others what they know, of the chain and of its superleaf, and gives up its
// log's lane and votes if they know more than the log does. All methods need the node's lock.
package resume

import (
	"fmt"
	"slices"
	"time"

	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/local"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

// graceTimeouts is for how many leader timeouts a claim to a longer ledger is believed without any block to show for it.
const graceTimeouts = 3

// Gate decides, for one term of a monitor, when the superleaf may vote and take transactions.
type Gate struct {
	*local.View
	ask func(*topology.Node)
	// warm says that this process has seen the channel at work.
	warm  bool
	began time.Duration
	// index and pruned are the log's committed index and its pruned cycle when the term began.
	index, pruned uint64
	// goals has what each node had when it last answered, or when it first said that it was running.
	goals   map[*topology.Node]*wire.Status
	nextAsk time.Duration

	// upToDate says that the ledger has the chain's head, and confirmed that a quorum of the group knows no more of the log than it does.
	upToDate, confirmed bool
	// resumed is when an operator said to go on, or 0.
	resumed time.Duration
}

// NewGate returns the gate of a term that has just begun, with the log committed up to an index.
func NewGate(view *local.View, ask func(*topology.Node), index uint64, warm bool) *Gate {
	view.ForgetAnswers()
	g := &Gate{View: view, ask: ask, warm: warm, began: view.Now, index: index, goals: map[*topology.Node]*wire.Status{}}
	if pruned := view.Store.Pruned; pruned != nil {
		g.pruned = pruned.State.Cycle
	}
	return g
}

// Step asks what is still unknown, and returns the evidence that the log is an old copy, or "". Progressed is when the ledger last grew.
func (g *Gate) Step(progressed time.Duration) (stale string) {
	if cursor, _ := g.State.Cursors.At(g.Store.Lane); cursor > g.Store.Last {
		return fmt.Sprintf("the ledger has its transaction block %d, and the log ends at block %d", cursor, g.Store.Last)
	}
	if !g.confirmed {
		agree, knowMore := g.poll()
		if len(knowMore) > g.Group.Faults() {
			return fmt.Sprintf("superleaves %s have heard more from it than the log has", local.Names(knowMore))
		}
		g.confirmed = 1+agree >= g.Group.Quorum()
	}
	if !g.upToDate {
		g.noteGoals()
		g.upToDate = g.hasHead(progressed)
	}
	if !g.Open() && g.Reached(g.nextAsk) {
		// An answer comes within a round trip, so the first repeats are quick.
		g.nextAsk = g.Now + min(g.Beat/2+(g.Now-g.began)/4, 2*g.Beat)
		for _, node := range g.Nearest {
			if !g.warm || !g.upToDate || node.Superleaf.Group == g.Group && node.Superleaf != g.Superleaf {
				g.ask(node)
			}
		}
	}
	return ""
}

// Confirmed tells whether a quorum of the group has found nothing missing in the log.
func (g *Gate) Confirmed() bool { return g.confirmed }

// MayVote tells whether the seats may run. The Convergence Module may need a seat whose group has no quorum to confirm it.
func (g *Gate) MayVote() bool {
	return g.upToDate && (g.confirmed || g.Reached(g.began+g.Tuning.LeaderTimeout))
}

// Open tells whether the gate has no more reason to keep transactions out.
func (g *Gate) Open() bool {
	return g.upToDate && g.confirmed && g.Durable.Cycle >= g.pruned && (g.warm || len(g.unheardGroups()) <= g.spareGroups())
}

// poll counts the siblings that know no more of the superleaf than its log did when the term began, and names those that do.
func (g *Gate) poll() (agree int, knowMore []string) {
	for _, superleaf := range g.Group.Superleaves {
		i := slices.IndexFunc(superleaf.Nodes, func(node *topology.Node) bool { return g.AnswerOf(node).GetMonitor() })
		switch {
		case i < 0 || superleaf == g.Superleaf:
		case g.exceeds(g.AnswerOf(superleaf.Nodes[i])):
			knowMore = append(knowMore, superleaf.Name)
		default:
			agree++
		}
	}
	return agree, knowMore
}

func (g *Gate) exceeds(answer *wire.Status) bool {
	// The term began with an entry of its own, so every earlier mark is below its index.
	if mark := answer.YourMark; mark.GetLife() == g.Store.Life && mark.GetIndex() >= g.index {
		return true
	}
	return slices.ContainsFunc(answer.Lanes, func(held *wire.Cursor) bool {
		return cycle.LaneOf(held) == g.Store.Lane && held.GetSequence() > g.Store.Last
	})
}
