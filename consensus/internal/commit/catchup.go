package commit

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/consensus/internal/local"
	"github.com/rcanopus/rcanopus/consensus/internal/transport"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

const (
	// stuckBeats is how long a node tries to commit by itself what another already has.
	stuckBeats = 3
	// guessBeats is how long it waits before it asks one that claims nothing.
	guessBeats = 10
	// farWindows is how many pipeline depths behind a node must be to pull blocks at once.
	farWindows = 4
	// A source has between these many beats to answer before it is asked again; its time doubles while it does not.
	leastAnswerBeats, mostAnswerBeats = 5, 160
	// pipelinedBatches lets the next batch travel while one is written, and maxBatches bounds those in memory.
	pipelinedBatches, maxBatches = 2, 4
	// hashingFactor is how much dearer it is to hash a byte of tiny envelopes than to read it.
	hashingFactor = 64
	// spellBeats is the pause that ends a spell of catching up, and progressBeats the time between two lines of log.
	spellBeats, progressBeats = 5, 25
)

// catchUp pulls blocks from whoever says that it is ahead (R13).
type catchUp struct {
	// CaughtUpBlocks counts the blocks taken from other nodes.
	CaughtUpBlocks uint64
	// CutOff says that a quorum is out of reach, as it also is for those that have been removed.
	CutOff bool

	signers map[string]*topology.Node
	// asked has the nodes that owe an answer. Source is the one that is being waited for.
	asked  map[*topology.Node]question
	source *topology.Node
	turn   int
	// nextRequest is when another source may be chosen, and answerTime how long the last is waited for before that.
	nextRequest, answerTime time.Duration
	// more is the source of the last answer, if that was full.
	more *topology.Node
	// guessed is when a node was last asked that had claimed nothing.
	guessed time.Duration
	batches []*batch
	// level is when the node last knew of nobody ahead.
	level time.Duration
	spell *spell
}

// question is a request for the blocks from a number on.
type question struct {
	from uint64
	at   time.Duration
	// unanswered counts the requests before it that the node left unanswered.
	unanswered int
}

// spell is a run of batches.
type spell struct {
	began, last time.Duration
	// logged is when its progress was last logged, or 0.
	logged time.Duration
	// goal is the height that the last source claimed.
	goal uint64
}

func newCatchUp(members *topology.Topology) catchUp {
	signers := map[string]*topology.Node{}
	for _, node := range members.Nodes() {
		signers[string(chain.SignatureHeader(node.Identity))] = node
	}
	return catchUp{signers: signers, asked: map[*topology.Node]question{}}
}

// CatchingUp tells whether the node is pulling blocks, and for how long it has been.
func (c *Committer) CatchingUp() (bool, time.Duration) {
	if c.spell == nil {
		return false, 0
	}
	return true, c.spell.last - c.spell.began
}

func (c *Committer) askForBlocks() {
	c.endSpell()
	if c.Now < c.nextRequest || len(c.batches) >= pipelinedBatches {
		return
	}
	if c.source != nil {
		c.source, c.more, c.turn = nil, nil, c.turn+1
	}
	sources := slices.DeleteFunc(slices.Clone(c.sources()), c.mayYetAnswer)
	if len(sources) == 0 || c.overfull() {
		c.nextRequest = c.Now + c.Beat/4
		return
	}
	from := c.Blocks
	for _, batch := range c.batches {
		from = max(from, batch.end())
	}
	c.source = sources[c.turn%len(sources)]
	c.nextRequest = c.Now + max(c.answerTime, leastAnswerBeats*c.Beat)
	c.request(c.source, from)
}

// mayYetAnswer tells whether a node's time to answer is still running. Others are asked meanwhile, so a silent one delays nobody for long.
func (c *Committer) mayYetAnswer(node *topology.Node) bool {
	asked, owed := c.asked[node]
	return owed && c.Now < asked.at+c.Beat*time.Duration(min(leastAnswerBeats<<min(asked.unanswered, 8), mostAnswerBeats))
}

// sources lists the nodes to pull from, nearest first. It is empty while the node can hope to commit by itself.
func (c *Committer) sources() []*topology.Node {
	if c.more != nil {
		return []*topology.Node{c.more}
	}
	var ahead, far []*topology.Node
	alone := true
	for _, node := range c.Nearest {
		status := c.StatusOf(node)
		alone = alone && status == nil
		if claimed := status.GetCycle(); claimed > c.Durable.Cycle {
			ahead = append(ahead, node)
			if claimed > c.State.Cycle+farWindows*c.Depth {
				far = append(far, node)
			}
		}
	}
	if len(ahead) == 0 {
		c.level = c.Now
		return c.guess(alone)
	}
	pruned := c.Store.Pruned != nil && c.Store.Pruned.State.Cycle > c.State.Cycle
	stuck := !c.working && c.Reached(max(c.level, c.Progressed)+stuckBeats*c.Beat)
	if pruned || stuck {
		return ahead
	}
	return far
}

// guess lists every node if this one has long waited or been alone. Those who have
// left the channel, or have other partners in a later epoch, send it no status.
func (c *Committer) guess(alone bool) []*topology.Node {
	if cursor, _ := c.Durable.Cursors.At(c.Store.Lane); !alone && !c.CutOff && c.Frontier <= c.Durable.Cycle && cursor >= c.Store.Last {
		c.guessed = c.Now
	}
	if c.working || !c.Reached(max(c.guessed, c.Progressed)+guessBeats*c.Beat) {
		return nil
	}
	c.guessed = c.Now
	// A node that claims nothing may be down, which must not count against it once it is back.
	for node, asked := range c.asked {
		c.asked[node] = question{from: asked.from, at: asked.at}
	}
	return c.Nearest
}

func (c *Committer) request(node *topology.Node, from uint64) {
	asked := question{from: from, at: c.Now}
	if earlier, owed := c.asked[node]; owed {
		asked.unanswered = earlier.unanswered + 1
	}
	c.asked[node] = asked
	// As bulk, so that reading the ledger never holds up this node's votes there.
	c.Send(node.ID, transport.Bulk, &wire.Message{Kind: &wire.Message_BlockRequest{BlockRequest: &wire.BlockRequest{From: from}}}, nil)
}

// HandleBlocks verifies an answer, and leaves it for Run.
func (c *Committer) HandleBlocks(from *topology.Node, head *wire.Blocks, joined []byte) {
	c.Lock()
	asked, expected := c.asked[from]
	delete(c.asked, from)
	c.Unlock()
	if !expected {
		return
	}
	read, err := c.readBatch(from, head, joined)
	if err != nil {
		wasted := len(joined)
		if errors.Is(err, errOtherData) {
			wasted *= hashingFactor
		}
		c.Budgets.Charge(from.ID, local.Messages, local.BytesWork(wasted))
		c.Logger.Debugf("Refused blocks from %s: %v", from.Name, err)
	}
	c.Lock()
	defer c.Unlock()
	news := read.end() > c.Blocks || read.checkpoint != nil && read.checkpoint.State.Cycle > c.Durable.Cycle
	// Only an answer that came late and still first shows that the links are slow.
	first := news && !slices.ContainsFunc(c.batches, func(other *batch) bool { return other.end() >= read.end() })
	if took := 2 * (c.Now - asked.at); first && (from != c.source || took < c.answerTime) {
		c.answerTime = min(took, mostAnswerBeats*c.Beat)
	}
	if (news || len(read.blocks) > 0) && len(c.batches) < maxBatches {
		c.batches = append(c.batches, read)
	}
	if from != c.source {
		return
	}
	if news && read.full && read.blocks[0].Header.Number == asked.from {
		c.source, c.more, c.nextRequest = nil, from, c.Now
		return
	}
	// It has no more, or holds back.
	c.source, c.more, c.turn, c.nextRequest = nil, nil, c.turn+1, c.Now+c.Beat/4
}

// absorption writes the oldest verified batch.
func (c *Committer) absorption() func() error {
	if len(c.batches) == 0 {
		return nil
	}
	batch := c.batches[0]
	return func() error { return c.absorb(batch) }
}

func (c *Committer) absorb(batch *batch) error {
	fresh, fork, err := c.beyondLedger(batch.blocks)
	if fork == nil {
		fork = c.againstPending(fresh)
	}
	if err == nil && fork == nil && len(fresh) > 0 {
		err = c.ledger.Append(fresh...)
	}
	reached := false
	if err == nil && fork == nil && batch.checkpoint != nil {
		reached, err = c.holdsHead(batch.checkpoint.State)
	}
	if err != nil {
		return fmt.Errorf("cannot write the ledger: %w", err)
	}
	height, config := c.ledger.Height(), c.ledger.Config()
	c.Lock()
	defer c.Unlock()
	c.batches, c.Blocks = slices.Delete(c.batches, 0, 1), height
	if fork != nil {
		return c.witness(batch.from, fork)
	}
	if len(fresh) > 0 {
		c.CaughtUpBlocks += uint64(len(fresh))
		c.Progressed = c.Now
		c.extendSpell(batch)
	}
	if reached {
		return c.advance(batch.checkpoint, config)
	}
	return nil
}

func (c *Committer) extendSpell(batch *batch) {
	if c.spell == nil {
		c.spell = &spell{began: c.Now}
	}
	c.spell.last, c.spell.goal = c.Now, max(batch.height, c.Blocks)
	// One answer that leaves the node level is routine.
	if c.Blocks < c.spell.goal && (c.spell.logged == 0 || c.Now-c.spell.logged >= progressBeats*c.Beat) {
		c.spell.logged = max(c.Now, 1)
		c.Logger.Infof("Catching up from %s: the ledger has %d of %d blocks", batch.from.Name, c.Blocks, c.spell.goal)
	}
}

// endSpell ends one as soon as the node is level with its source, or has taken nothing for a while.
func (c *Committer) endSpell() {
	if c.spell != nil && (c.Blocks >= c.spell.goal || len(c.batches) == 0 && c.Reached(c.spell.last+spellBeats*c.Beat)) {
		if c.spell.logged != 0 {
			c.Logger.Infof("Caught up to %d blocks", c.Blocks)
		}
		c.spell = nil
	}
}
