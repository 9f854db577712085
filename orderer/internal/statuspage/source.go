package statuspage

import (
	"cmp"
	"encoding/hex"
	"slices"
	"strings"
	"time"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/internal/status"
	"github.com/rcanopus/rcanopus/internal/version"
	"github.com/rcanopus/rcanopus/orderer/internal/channels"
)

// Source is where a report comes from.
type Source struct {
	Channels *channels.Registry
	// Expiries returns the first end of a certificate in each role, and Warning is how long before it is a problem.
	Expiries func() map[string]time.Time
	Warning  time.Duration
}

func (s Source) report(now time.Time) status.Report {
	var expiries []status.Expiry
	for role, end := range s.Expiries() {
		expiries = append(expiries, status.Expiry{Role: role, End: end, Soon: end.Sub(now) <= s.Warning})
	}
	slices.SortFunc(expiries, func(a, b status.Expiry) int { return cmp.Or(a.End.Compare(b.End), cmp.Compare(a.Role, b.Role)) })
	var described []status.Channel
	for _, channel := range s.Channels.List() {
		described = append(described, describe(channel, expiries))
	}
	return status.Merge(now, described, nil)
}

func describe(channel *channels.Channel, expiries []status.Expiry) status.Channel {
	described := status.Channel{Name: channel.Name}
	self := status.Witness{Release: version.Version, Follower: channel.Relation() == channels.Follower, Expiries: expiries}
	if stored := channel.Stored(); stored != nil {
		self.Height, self.Transactions = stored.Height(), stored.Transactions()
	}
	if channel.Ledger != nil {
		self.Genesis = hex.EncodeToString(channel.Ledger.GenesisHash())
	}
	if err := channel.Trouble(); err != nil {
		self.Trouble = strings.TrimPrefix(err.Error(), chain.ErrUnavailable.Error()+": ")
	} else if err := channel.Impairment(); err != nil {
		self.Impairment = err.Error()
	}
	if observable, ok := channel.Chain.(chain.Observable); ok {
		// If it fails, the node is a follower, or Trouble says why.
		if seen, err := observable.Observe(); err == nil {
			self.Node, self.TimedCycles, self.CycleSeconds = seen.Self, seen.Timed, seen.TimedFor.Seconds()
			self.Name = draw(&described, seen)
		}
	}
	described.Witnesses = []status.Witness{self}
	return described
}

// draw fills in the tree and the pipeline, and returns the observer's name.
func draw(channel *status.Channel, seen chain.Observation) (self string) {
	channel.Epoch, channel.Cycle, channel.Margin.Needed = seen.Epoch, seen.Cycle, seen.GroupsNeeded
	if seen.ConvergenceQuorum > 0 {
		channel.Convergence = &status.Margin{Needed: seen.ConvergenceQuorum}
	}
	for _, cycle := range seen.Pipeline {
		channel.Pipeline = append(channel.Pipeline, status.Cycle{Number: cycle.Number, Stage: string(cycle.Stage), Missing: cycle.Missing})
	}
	for _, g := range seen.Groups {
		group := status.Group{Name: g.Name, Excluded: !g.Active, Byzantine: g.Faults, Margin: status.Margin{Needed: g.Quorum}}
		for _, s := range g.Superleaves {
			superleaf := status.Superleaf{Name: s.Name}
			for _, member := range s.Nodes {
				superleaf.MSPID, superleaf.Nodes = member.MSPID, append(superleaf.Nodes, nodeOf(member, seen))
				if member.ID == seen.Self {
					self, group.Leader = member.Name, seen.Leader
				}
			}
			group.Superleaves = append(group.Superleaves, superleaf)
		}
		channel.Groups = append(channel.Groups, group)
	}
	return self
}

func nodeOf(member chain.Member, seen chain.Observation) status.Node {
	node := status.Node{ID: member.ID, Name: member.Name, Address: member.Address, State: status.Unknown}
	sighting, known := seen.Sightings[member.ID]
	if sighting.Up {
		node.State = status.Up
	} else if known {
		node.State = status.Down
	}
	if said := sighting.Said; said != nil {
		node.Heard = &status.Heartbeat{
			Height: said.Height, Cycle: said.Cycle, Monitor: said.Monitor, SecondsAgo: said.Age.Round(time.Millisecond).Seconds(), Current: said.Current,
		}
	}
	return node
}
