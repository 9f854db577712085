package sim

import (
	"bytes"
	"math"
	"slices"
	"sync/atomic"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/ledger"
)

// history is the one chain: at each height, the first block that an honest node tried to append.
type history struct {
	blocks []*historicBlock
	// config is in force after the last block.
	config     *channelconfig.Config
	minorities []minority
	// epochs has the topology of each.
	epochs []*topology.Topology
	// domains has the name under which each epoch's nodes sign. Reading it needs no lock.
	domains *atomic.Pointer[[]string]
}

type historicBlock struct {
	*common.Block
	hash  []byte
	first *process
	// config is the one in force before the block.
	config *channelconfig.Config
	// verified has the sets of signatures that were found to meet BlockValidation.
	verified [][]byte
	// members is the topology after the block.
	members *topology.Topology
	// sent is the tick at which its last transaction was made, and stored the one at which an honest node first had it.
	sent, stored int64
}

func newHistory(f *fixture) history {
	genesis := &historicBlock{Block: f.Genesis, hash: chain.HeaderHash(f.Genesis.Header), members: f.founders}
	h := history{config: f.config, blocks: []*historicBlock{genesis}, domains: &atomic.Pointer[[]string]{}}
	h.beginEpoch(f.founders)
	return h
}

func (h *history) beginEpoch(members *topology.Topology) {
	h.epochs = append(h.epochs, members)
	var domains []string
	for _, epoch := range h.epochs {
		domains = append(domains, cycle.ProtocolOf(epoch).Domain(h.config.ChannelID(), h.blocks[0].hash))
	}
	h.domains.Store(&domains)
}

// domainOf returns the name under which nodes sign in an epoch, or in the newest if that one has not begun.
func (c *cluster) domainOf(epoch uint64) string {
	domains := *c.history.domains.Load()
	return domains[min(epoch, uint64(len(domains)-1))]
}

// domain is the name under which nodes sign now.
func (c *cluster) domain() string { return c.domainOf(math.MaxUint64) }

func (c *cluster) chainHeight() uint64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return uint64(len(c.history.blocks))
}

// checkedLedger judges each block before the ledger can refuse it.
type checkedLedger struct {
	*ledger.Ledger
	process *process
	life    *life
}

func (l checkedLedger) Append(blocks ...*common.Block) error {
	p := l.process
	if !p.byzantine.Load() {
		p.cluster.mu.Lock()
		for _, block := range blocks {
			p.cluster.checkBlockLocked(p, block)
		}
		p.cluster.mu.Unlock()
	}
	err := l.Ledger.Append(blocks...)
	if err == nil && !l.life.powerless.Load() {
		p.durable.Store(l.Height())
		p.cluster.noteStored(p)
	}
	return err
}

func (c *cluster) noteStored(p *process) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, block := range c.history.blocks[:min(p.height(), uint64(len(c.history.blocks)))] {
		if block.stored == 0 && !p.byzantine.Load() {
			block.stored = c.tickLocked()
		}
	}
}

func (c *cluster) checkBlockLocked(p *process, block *common.Block) {
	h, number := &c.history, block.GetHeader().GetNumber()
	if err := chain.CheckBlock(block); err != nil || number == 0 || number > uint64(len(h.blocks)) {
		c.violatedLocked("one chain", "%s appends a malformed block %d to a chain of %d: %v", p, number, len(h.blocks), err)
		return
	}
	if number == uint64(len(h.blocks)) {
		c.extendLocked(p, block)
	}
	known := h.blocks[number]
	if !bytes.Equal(known.hash, chain.HeaderHash(block.Header)) {
		c.violatedLocked("one chain", "%s and %s have different blocks %d", known.first, p, number)
		return
	}
	lastConfig, metadata, err := chain.ReadMetadata(block)
	knownConfig, knownMetadata, _ := chain.ReadMetadata(known.Block)
	if err != nil || lastConfig != knownConfig || !bytes.Equal(metadata, knownMetadata) {
		c.violatedLocked("one chain", "%s and %s have different signed metadata in block %d (%v)", known.first, p, number, err)
	}
	signatures := block.Metadata.Metadata[common.BlockMetadataIndex_SIGNATURES]
	if !slices.ContainsFunc(known.verified, func(seen []byte) bool { return bytes.Equal(seen, signatures) }) {
		if err := known.config.VerifyBlockSignatures(block); err != nil {
			c.violatedLocked("block validation", "%s: %v", p, err)
		}
		known.verified = append(known.verified, signatures)
	}
	c.checkMinoritiesLocked(p, block)
}

// extendLocked judges the content of a block that is the first at its height.
func (c *cluster) extendLocked(p *process, block *common.Block) {
	h, number := &c.history, block.Header.Number
	if !bytes.Equal(block.Header.PreviousHash, h.blocks[number-1].hash) {
		c.violatedLocked("one chain", "block %d of %s does not follow block %d", number, p, number-1)
	}
	if most := h.config.BatchSize().MaxMessageCount; len(block.Data.Data) > int(most) {
		c.violatedLocked("validity", "block %d has %d transactions and may have %d", number, len(block.Data.Data), most)
	}
	var held []*transaction
	for index, envelope := range block.Data.Data {
		switch tx := c.byKey[chain.KeyOf(envelope)]; {
		case tx == nil || !bytes.Equal(tx.envelope, envelope):
			c.violatedLocked("validity", "block %d of %s holds, at %d, a transaction that no client sent", number, p, index)
		case tx.place != nil:
			c.violatedLocked("exactly once", "%s is in block %d and again in block %d", tx, tx.place.Block, number)
		default:
			tx.place, held = &chain.Location{Block: number, Index: index}, append(held, tx)
		}
	}
	c.logf("block %d, first at %s, holds %v", number, p, held)
	added := &historicBlock{Block: block, hash: chain.HeaderHash(block.Header), first: p, config: h.config, members: h.epochs[len(h.epochs)-1]}
	for _, tx := range held {
		added.sent = max(added.sent, tx.made)
	}
	h.blocks = append(h.blocks, added)
	if chain.IsConfigBlock(block) {
		next, err := h.config.CheckConfigTransaction(block.Data.Data[0])
		if err != nil {
			c.violatedLocked("validity", "config block %d: %v", number, err)
			return
		}
		h.config = next
		if members := must(topology.FromConfig(next)); !members.Equal(added.members) {
			added.members = members
			h.beginEpoch(members)
		}
	}
}

// checkStreams demands that a stream's acknowledged transactions, if sent only once, kept their order.
// Only a Byzantine superleaf's copy may overtake.
func (c *cluster) checkStreams() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, cl := range c.clients {
		var last *submission
		for _, s := range cl.stream {
			if !s.acknowledged() || s.sends > 1 || s.config || s.place == nil || s.via.byzantine.Load() {
				continue
			}
			if last != nil && (last.place.Block > s.place.Block || last.place.Block == s.place.Block && last.place.Index > s.place.Index) {
				if s.copied || c.audit.renumbered[s.via.Superleaf.ID] {
					continue
				}
				c.violatedLocked("stream order", "%s took %s before %s, but they are at %v and %v", s.via, last, s, *last.place, *s.place)
			}
			last = s
		}
	}
}

func (c *cluster) noteCopiesLocked(body []byte) {
	envelopes, _ := wire.Split(body, cycle.MaxEnvelopes) // a malformed body has none
	for _, envelope := range envelopes {
		if tx := c.byKey[chain.KeyOf(envelope)]; tx != nil {
			tx.copied = true
		}
	}
}

// checkStored reads a ledger back from its disk.
func (c *cluster) checkStored(p *process) {
	for number := range p.height() {
		block, err := p.life.ledger.Block(number)
		c.mu.Lock()
		if err != nil || chain.CheckBlock(block) != nil || !bytes.Equal(chain.HeaderHash(block.Header), c.history.blocks[number].hash) {
			c.violatedLocked("one chain", "%s does not store the chain's block %d (%v)", p, number, err)
		}
		c.mu.Unlock()
	}
}

// minority is a side of a partition that must not commit any transaction made after the cut.
type minority struct {
	cut         *filter
	side        processes
	firstSerial int
}

func (c *cluster) watchMinority(cut *filter, side processes) {
	if c.founders != c.Topology || c.mayCommit(side) { // with other members, any side may be enough
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.history.minorities = append(c.history.minorities, minority{cut, side, len(c.transactions)})
}

// mayCommit tells whether R5 could let a side commit a new input. With a quorum
// of the Convergence Module, half of the groups may do: another's report may predate the cut.
func (c *cluster) mayCommit(side processes) bool {
	groups, seats := 0, 0
	for _, group := range c.Topology.Groups {
		present := 0
		for _, superleaf := range group.Superleaves {
			nodes := side.where(func(p *process) bool { return p.Superleaf == superleaf })
			if 2*len(nodes) > len(superleaf.Nodes) || slices.ContainsFunc(nodes, func(p *process) bool { return p.byzantine.Load() }) {
				present++
			}
		}
		if seats += present; present >= quorumOf(len(group.Superleaves)) {
			groups++
		}
	}
	all := len(c.Topology.Groups)
	return 2*groups > all || all > 2 && 2*groups == all && seats >= quorumOf(len(c.Topology.Superleaves()))
}

// quorumOf is worked out from its purpose and not taken from the code under
// test: the least count of which any two share more than the faulty.
func quorumOf(superleaves int) int {
	quorum := 1
	for 2*quorum-superleaves <= topology.Faults(superleaves) {
		quorum++
	}
	return quorum
}

func (c *cluster) checkMinoritiesLocked(p *process, block *common.Block) {
	for _, m := range c.history.minorities {
		if !m.side.has(p) {
			continue
		}
		for _, envelope := range block.Data.Data {
			if tx := c.byKey[chain.KeyOf(envelope)]; tx != nil && tx.serial >= m.firstSerial {
				c.violatedLocked("minority", "%s commits %s while cut off with only %v", p, tx, m.side)
			}
		}
	}
}
