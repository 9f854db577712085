package exchange

import (
	"maps"
	"slices"
	"time"

	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

const (
	// windowsAhead bounds the blocks that a lagging superleaf keeps, in pipeline depths.
	windowsAhead = 3
	// maxDoublings bounds how far the wait between two requests for a block backs off.
	maxDoublings = 2
)

// wishes are the transaction blocks that the superleaf needs and lacks.
type wishes struct {
	wanted map[cycle.Header]*wish
	// round counts the steps, so that a wish which is not repeated can lapse.
	round  uint64
	delays map[*topology.Group]delay
	// flowed is when a block last came by each path. While they flow, the others are taken to be queued.
	flowed map[path]time.Duration
}

type wish struct {
	// certified is the last cycle whose certified input lists the block, and proposed the last whose proposal does.
	certified, proposed uint64
	round               uint64
	began, asked        time.Duration
	attempts            int
}

// path is the way by which a block is pushed: from its own superleaf within a group, and by a share between groups.
type path struct {
	group *topology.Group
	via   int
}

func newWishes() wishes {
	return wishes{wanted: map[cycle.Header]*wish{}, delays: map[*topology.Group]delay{}, flowed: map[path]time.Duration{}}
}

func (r *Representative) pathOf(header cycle.Header) path {
	group := r.Members.Superleaf(header.Superleaf).Group
	if group == r.Group {
		return path{group, int(header.Superleaf)}
	}
	return path{group, shareOf(header, r.Group)}
}

// Want asks for the blocks that a proposal of this group offers for a cycle. One that
// is held only for an earlier cycle may never have been checked, so it is fetched again.
func (r *Representative) Want(headers []cycle.Header, number uint64) {
	for _, header := range headers {
		r.wish(header).proposed = number
	}
}

func (r *Representative) wish(header cycle.Header) *wish {
	wished := r.wanted[header]
	if wished == nil {
		wished = &wish{began: r.Now, asked: r.Now}
		r.wanted[header] = wished
	}
	wished.round = r.round
	return wished
}

// unmet returns the wish for a block, unless the superleaf has what it asks.
func (r *Representative) unmet(header cycle.Header) *wish {
	wished := r.wanted[header]
	if wished == nil || !r.Lacks(header) && (wished.proposed == 0 || !r.State.Cursors.Ahead(header) || r.Store.Keeps(header, wished.proposed)) {
		return nil
	}
	return wished
}

// wishForCertified wishes for the blocks of the inputs held, and lets other wishes lapse.
func (r *Representative) wishForCertified() {
	r.round++
	for number := r.State.Cycle + 1; number <= min(r.Frontier, r.State.Cycle+windowsAhead*r.Depth); number++ {
		for _, group := range r.Members.Groups {
			input := r.Store.Input(r.Instance(group.ID), number)
			if _, held := r.HeldSince(group.ID, number); input == nil || held {
				continue
			}
			for _, header := range input.Headers {
				if r.Lacks(header) && r.Members.Superleaf(header.Superleaf) != nil {
					r.wish(header).certified = number
				}
			}
		}
	}
	maps.DeleteFunc(r.wanted, func(_ cycle.Header, wished *wish) bool { return wished.round+1 < r.round })
	r.stash.sweep(func(stashed stashed) (done bool) {
		if r.wanted[stashed.block.Header] != nil {
			r.acceptForeign(stashed.from, stashed.block)
			return true
		}
		return r.Now-stashed.at > r.Tuning.ReportTimeout || !r.Lacks(stashed.block.Header)
	})
}

// fetchWishes asks for the blocks that are overdue.
func (r *Representative) fetchWishes() {
	requests := map[*topology.Node][]*wire.Header{}
	for header, wished := range r.wanted {
		path := r.pathOf(header)
		since := max(wished.asked, min(r.flowed[path], wished.asked+r.Tuning.ReportTimeout/3))
		if r.arriving[header] != nil || r.unmet(header) == nil || !r.Reached(since+r.timeout(path.group)<<min(wished.attempts/2, maxDoublings)) {
			continue
		}
		sources := r.sources(path.group, wished.attempts)
		if origin := r.MonitorOf(r.Members.Superleaf(header.Superleaf)); path.group == r.Group && wished.attempts == 0 && origin != nil && origin.Superleaf != r.Superleaf {
			sources = []*topology.Node{origin}
		}
		for _, source := range sources {
			requests[source] = append(requests[source], header.Wire())
		}
		wished.asked = r.Now
		wished.attempts++
	}
	for source, headers := range requests {
		for some := range slices.Chunk(headers, maxFetchItems) {
			r.fetch(source, &wire.Fetch{Headers: some})
		}
	}
}

// granted learns from the arrival of a block that was wished for.
func (r *Representative) granted(header cycle.Header, wished *wish) {
	// Unlike TCP, it also times a block that was asked for again: a slow path must teach it, and timeout has a cap.
	group := r.pathOf(header).group
	r.delays[group] = r.delays[group].with(r.Now - wished.began)
}
