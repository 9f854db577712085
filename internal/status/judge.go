package status

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"
)

// namedNodes is how many nodes one problem names.
const namedNodes = 6

// judge works out all that follows from the nodes' states and the witnesses' words.
func (c *Channel) judge(now time.Time) {
	c.measureLag()
	for _, node := range c.Nodes() {
		switch witness := c.Witness(node); {
		case witness == nil:
		case witness.Trouble != "":
			node.State = Stuck
		case witness.Impairment != "":
			node.State = Impaired
		}
	}
	c.Health = Healthy
	if c.Problems = c.problems(now); len(c.Problems) > 0 {
		c.Health = Degraded
	}
	if c.stalled() {
		c.Health = Stalled
	}
	c.measureMargins()
}

// stalled goes by the consenters. A follower can keep up with a channel that stands still.
func (c *Channel) stalled() bool {
	consenters := slices.ContainsFunc(c.Witnesses, func(w Witness) bool { return !w.Follower })
	return !slices.ContainsFunc(c.Witnesses, func(w Witness) bool { return w.Trouble == "" && w.Follower != consenters })
}

func (c *Channel) measureLag() {
	nodes := c.Nodes()
	c.Height = 0
	for _, witness := range c.Witnesses {
		c.Height = max(c.Height, witness.Height)
	}
	for _, node := range nodes {
		if node.Heard != nil {
			c.Height = max(c.Height, node.Heard.Height)
		}
	}
	for _, node := range nodes {
		if node.Lag = nil; node.Heard != nil && node.Heard.Current {
			node.Lag = new(c.Height - node.Heard.Height)
		}
	}
}

func (c *Channel) problems(now time.Time) (problems []string) {
	var sayings []string
	who := map[string][]string{}
	note := func(name, saying string) {
		if who[saying] == nil {
			sayings = append(sayings, saying)
		}
		who[saying] = append(who[saying], name)
	}
	for _, witness := range c.Witnesses {
		if witness.Genesis != "" && slices.ContainsFunc(c.Witnesses, func(w Witness) bool { return w.Genesis != "" && w.Genesis != witness.Genesis }) {
			note(witness.Name, fmt.Sprintf("genesis block %s, and other nodes have another; where it is the wrong one, remove the channel and join with the right one", witness.Genesis))
		}
	}
	for _, witness := range c.Witnesses {
		if saying := cmp.Or(witness.Trouble, witness.Impairment); saying != "" {
			note(witness.Name, saying)
		}
	}
	for _, group := range c.Groups {
		if group.Excluded {
			note(group.Name, "excluded from the cycles; it rejoins by itself once it runs and reaches the others")
		}
	}
	for _, node := range c.Nodes() {
		if node.State == Down {
			note(node.Name, "down or out of reach")
		}
	}
	for _, witness := range c.Witnesses {
		for _, expiry := range witness.Expiries {
			if date := expiry.End.Format(time.DateOnly); expiry.End.Before(now) {
				note(witness.Name, fmt.Sprintf("the %s certificate expired on %s; renew it", expiry.Role, date))
			} else if expiry.Soon {
				note(witness.Name, fmt.Sprintf("the %s certificate expires on %s; renew it", expiry.Role, date))
			}
		}
	}
	for _, saying := range sayings {
		names := strings.Join(who[saying][:min(len(who[saying]), namedNodes)], ", ")
		if more := len(who[saying]) - namedNodes; more > 0 {
			names += fmt.Sprintf(" and %d more", more)
		}
		problems = append(problems, cmp.Or(names, "this node")+": "+saying)
	}
	return problems
}

func (m *Margin) reset(needed int) { *m = Margin{Needed: needed, Spare: -needed} }

func (m *Margin) count(works, unsure bool) {
	m.Total++
	if works {
		m.Working, m.Spare, m.Unsure = m.Working+1, m.Spare+1, m.Unsure || unsure
	}
}

func (c *Channel) measureMargins() {
	var all Margin
	if c.Convergence != nil {
		all.reset(c.Convergence.Needed)
		c.Convergence = &all
	}
	c.Margin.reset(c.Margin.Needed)
	var sizes []int
	for g := range c.Groups {
		group := &c.Groups[g]
		group.Margin.reset(group.Margin.Needed)
		for s := range group.Superleaves {
			margin := c.measureSuperleaf(&group.Superleaves[s])
			group.Margin.count(margin.Spare >= 0, margin.Unsure)
			// Nothing speaks for the unknown nodes of an excluded group.
			all.count(margin.Spare >= 0 && (!group.Excluded || !margin.Unsure), margin.Unsure)
		}
		works := group.Margin.Spare >= 0 && !group.Excluded
		if c.Margin.count(works, group.Margin.Unsure); works {
			sizes = append(sizes, group.Margin.Working)
		}
	}
	if c.Convergence == nil {
		return
	}
	// Settling a cycle without a group takes the Convergence Module, which loses that group's superleaves too.
	slices.Sort(sizes)
	affordable, left := 0, all.Spare
	for _, size := range slices.Backward(sizes) {
		if left -= size; left >= 0 {
			affordable++
		}
	}
	c.Margin.Spare = min(c.Margin.Spare, affordable)
}

// measureSuperleaf counts an impaired node as lost. So is a stuck one, unless all are: then they wait for others.
func (c *Channel) measureSuperleaf(superleaf *Superleaf) Margin {
	superleaf.Margin.reset(len(superleaf.Nodes)/2 + 1)
	for _, node := range superleaf.Nodes {
		superleaf.Margin.count(node.State != Down && node.State != Impaired && (node.State != Stuck || c.Health == Stalled), node.State == Unknown)
	}
	return superleaf.Margin
}
