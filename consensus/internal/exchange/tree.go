package exchange

import (
	"slices"
	"strings"

	"github.com/rcanopus/rcanopus/consensus/topology"
)

// relayOf returns the group that hands an origin's transaction blocks to a receiver, which may be the origin.
//
// The groups' paths form the paper's Leaf-Only Tree. A block enters each subtree at
// one usable group, which differs by origin, and spreads from there by the same rule.
func relayOf(origin, receiver *topology.Group, usable []*topology.Group) *topology.Group {
	own := steps(receiver)
	for from := origin; ; {
		// The subtree is the largest that has the receiver and not the sender.
		depth, theirs := 0, steps(from)
		for depth < min(len(own), len(theirs)) && own[depth] == theirs[depth] {
			depth++
		}
		if depth == len(own) {
			return from
		}
		subtree := slices.DeleteFunc(slices.Clone(usable), func(group *topology.Group) bool {
			path := steps(group)
			return len(path) <= depth || !slices.Equal(path[:depth+1], own[:depth+1])
		})
		if len(subtree) == 0 {
			return from
		}
		entrance := subtree[int(origin.ID)%len(subtree)]
		if entrance == receiver {
			return from
		}
		from = entrance
	}
}

func steps(group *topology.Group) []string {
	return strings.FieldsFunc(group.Path, func(r rune) bool { return r == '/' })
}

// route chooses each origin's relay among the groups that took part in the last cycle. Until a
// dead relay has missed one, what it owes is overdue, and so is fetched from the origin.
func (r *Representative) route() {
	usable := slices.DeleteFunc(slices.Clone(r.Members.Groups), func(group *topology.Group) bool {
		standing := r.State.Standing(group.ID)
		return standing.Misses > 0 || !standing.Active(r.State.Cycle+1)
	})
	if r.relays != nil && slices.Equal(usable, r.usable) {
		return
	}
	r.usable, r.relays = usable, map[*topology.Group]*topology.Group{}
	for origin := range r.emulators {
		r.relays[origin] = relayOf(origin, r.Group, usable)
	}
	r.exchange.announced = false
}

// originsAt lists the groups whose blocks a group is to push here.
func (r *Representative) originsAt(relay *topology.Group) (origins []uint32) {
	for _, origin := range r.Members.Groups {
		if r.relays[origin] == relay {
			origins = append(origins, uint32(origin.ID))
		}
	}
	return origins
}
