package commit

import (
	"fmt"
	"time"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

// executed is a cycle whose blocks are cut, and wait for signatures.
type executed struct {
	*cycle.Result
	// cost is that of its transaction blocks.
	cost       int
	checkpoint []byte
	// endorsements are valid, and of distinct superleaves. Only Run changes them.
	endorsements []endorsement
	refused      map[*topology.Node]bool
	// asked is when the node last sent its own signatures.
	asked time.Duration
}

// execution executes the next cycle, if it has an outcome and all that counts in it is held.
func (c *Committer) execution() func() error {
	waiting := len(c.pending)
	if uint64(waiting) >= c.Depth || waiting > 0 && c.pending[waiting-1].State.Epoch != c.Epoch || c.overfull() {
		return nil
	}
	number := c.State.Cycle + 1
	counted, assisted, known := c.Outcome(number)
	if !known {
		return nil
	}
	job := cycle.Job{Domain: c.Domain, State: c.State, Rules: cycle.Rules{Config: c.Config, Topology: c.Members}, Outcome: cycle.Outcome{Counted: counted}}
	for _, group := range counted {
		input := c.Store.Input(c.Instance(group), number)
		if input == nil {
			return nil
		}
		job.Outcome.Inputs = append(job.Outcome.Inputs, input)
	}
	var headers []cycle.Header
	headers, job.Cursors = job.Outcome.Order(c.State.Cursors)
	for _, header := range headers {
		block := c.Store.Block(header)
		if block == nil {
			return nil
		}
		job.Ordered = append(job.Ordered, block)
	}
	job.Committed = c.committedBefore(c.State.Height)
	return func() error { return c.execute(job, assisted) }
}

// committedBefore tells the keys below a height. Some of those blocks are still
// pending, and after a catch-up the ledger may hold later ones.
func (c *Committer) committedBefore(height uint64) func(chain.Key) (bool, error) {
	var unwritten []map[chain.Key]struct{}
	for _, pending := range c.pending {
		unwritten = append(unwritten, pending.Keys)
	}
	return func(key chain.Key) (bool, error) {
		for _, keys := range unwritten {
			if _, found := keys[key]; found {
				return true, nil
			}
		}
		location, found, err := c.ledger.Find(key)
		return found && location.Block < height, err
	}
}

func (c *Committer) execute(job cycle.Job, assisted bool) error {
	result, err := cycle.Execute(job)
	if err != nil {
		return fmt.Errorf("cannot read the ledger: %w", err)
	}
	done := &executed{Result: result, checkpoint: result.State.Encode(), refused: map[*topology.Node]bool{}}
	for _, block := range job.Ordered {
		done.cost += block.Cost()
	}
	if err := c.sign(done); err != nil {
		return err
	}
	c.Lock()
	defer c.Unlock()
	c.pending = append(c.pending, done)
	for _, block := range job.Ordered {
		c.Counted[block.Header] = true
	}
	c.publishSignatures(done)
	if assisted {
		c.Assisted++
	} else {
		c.Unassisted++
	}
	c.Logger.Debugf("Cycle %d counts groups %v and makes %d blocks; it drops %d duplicates and %d that the config no longer allows",
		result.Cycle, job.Outcome.Counted, len(result.Blocks), len(result.Repeats), result.Invalid)
	if result.State.Epoch == c.Epoch { // the next epoch gets a view of its own
		c.logStandings(result.State)
		c.State, c.Config = result.State, result.Rules.Config
		c.Committed(result.Cycle, job.Outcome.Counted, assisted)
	}
	return nil
}

func (c *Committer) logStandings(next *cycle.State) {
	for _, after := range next.Standings {
		switch before, name := c.State.Standing(after.Group), c.Members.Group(after.Group).Name; {
		case after.ExcludedFrom != before.ExcludedFrom:
			c.Logger.Warnf("Group %q missed %d cycles in a row, and is excluded from cycle %d until it asks to rejoin", name, after.Misses, after.ExcludedFrom)
		case after.RejoinAt != before.RejoinAt:
			c.Logger.Infof("Group %q rejoins at cycle %d", name, after.RejoinAt)
		}
	}
}
