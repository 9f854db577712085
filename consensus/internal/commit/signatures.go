package commit

import (
	"fmt"
	"maps"
	"slices"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/holdings"
	"github.com/rcanopus/rcanopus/consensus/internal/transport"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

const (
	// keptCycles is how long a node can repeat its signatures. Whoever is further behind catches up by blocks.
	keptCycles = 64
	// maxEarlyBytes bounds the signatures kept from one node for a cycle that is not executed yet.
	maxEarlyBytes = 64 << 10
)

// signing is the exchange of block signatures within a group (R11).
type signing struct {
	own     map[uint64][]byte
	offered map[offer][]byte
}

type offer struct {
	cycle uint64
	from  *topology.Node
}

// endorsement is one node's signatures on a cycle: one per block, or one on its checkpoint.
type endorsement struct {
	node       *topology.Node
	signatures [][]byte
}

func newSigning() signing { return signing{map[uint64][]byte{}, map[offer][]byte{}} }

func (e *executed) statements(domain string, signer *topology.Node) [][]byte {
	if len(e.Blocks) == 0 {
		return [][]byte{cycle.CheckpointStatement(domain, e.checkpoint)}
	}
	header := chain.SignatureHeader(signer.Identity)
	statements := make([][]byte, len(e.Blocks))
	for i, block := range e.Blocks {
		statements[i] = chain.SignedBytes(block.MetadataValue, header, block.Header)
	}
	return statements
}

func (e *executed) endorsedBy(superleaf *topology.Superleaf) bool {
	return slices.ContainsFunc(e.endorsements, func(by endorsement) bool { return by.node.Superleaf == superleaf })
}

func (c *Committer) vouched(done *executed) bool { return len(done.endorsements) > c.Group.Faults() }

// sign needs no lock.
func (c *Committer) sign(done *executed) error {
	own := endorsement{node: c.Self}
	for _, statement := range done.statements(c.Domain, c.Self) {
		signature, err := c.Keys.Sign(statement)
		if err != nil {
			return fmt.Errorf("cannot sign a block: %w", err)
		}
		own.signatures = append(own.signatures, signature)
	}
	done.endorsements = []endorsement{own}
	return nil
}

func signaturesMessage(number uint64, again bool) *wire.Message {
	return &wire.Message{Kind: &wire.Message_Signatures{Signatures: &wire.Signatures{Cycle: number, Again: again}}}
}

// publishSignatures has a monitor send its own to every node of the group's other superleaves.
func (c *Committer) publishSignatures(done *executed) {
	if c.vouched(done) {
		return
	}
	c.own[done.Cycle], done.asked = wire.Join(done.endorsements[0].signatures), c.Now
	if !c.Role.Monitor {
		return
	}
	head := wire.Head(signaturesMessage(done.Cycle, false))
	for _, superleaf := range c.Group.Superleaves {
		for _, node := range superleaf.Nodes {
			if superleaf != c.Superleaf {
				c.Transmit(node.ID, transport.Control, head, c.own[done.Cycle])
			}
		}
	}
}

func (c *Committer) askForSignatures() {
	for _, done := range c.pending {
		if c.vouched(done) || !c.Reached(done.asked+c.Beat) {
			continue
		}
		done.asked = c.Now
		for _, superleaf := range c.Group.Superleaves {
			if !done.endorsedBy(superleaf) {
				c.SendToSuperleaf(superleaf, transport.Control, signaturesMessage(done.Cycle, true), c.own[done.Cycle])
			}
		}
	}
}

// HandleSignatures keeps another superleaf's signatures for Run to verify.
func (c *Committer) HandleSignatures(from *topology.Node, head *wire.Signatures, signatures []byte) {
	if from.Superleaf.Group != c.Group || from.Superleaf == c.Superleaf {
		return
	}
	c.Lock()
	defer c.Unlock()
	number := head.GetCycle()
	if own := c.own[number]; own != nil && head.GetAgain() {
		c.Send(from.ID, transport.Control, signaturesMessage(number, false), own)
	}
	limit := maxEarlyBytes
	if done := c.pendingCycle(number); done != nil {
		limit = (len(done.Blocks) + 1) * wire.MaxSignatureBytes
	}
	if number > c.Durable.Cycle && number <= c.WindowEnd()+c.Depth && len(signatures) <= limit {
		c.offered[offer{number, from}] = slices.Clone(signatures)
	}
}

func (c *Committer) pendingCycle(number uint64) *executed {
	for _, done := range c.pending {
		if done.Cycle == number {
			return done
		}
	}
	return nil
}

// verification checks as many of the offered signatures as the pending cycles need.
func (c *Committer) verification() func() error {
	type check struct {
		*executed
		from       *topology.Node
		signatures []byte
	}
	var checks []check
	for offer, signatures := range c.offered {
		if done := c.pendingCycle(offer.cycle); done != nil {
			delete(c.offered, offer)
			checks = append(checks, check{done, offer.from, signatures})
		}
	}
	if len(checks) == 0 {
		return nil
	}
	return func() error {
		for _, check := range checks {
			if !c.vouched(check.executed) && !check.endorsedBy(check.from.Superleaf) && !check.refused[check.from] {
				c.verify(check.executed, check.from, check.signatures)
			}
		}
		return nil
	}
}

// verify takes the lock.
func (c *Committer) verify(done *executed, from *topology.Node, joined []byte) {
	statements := done.statements(c.Domain, from)
	signatures, err := wire.Split(joined, len(statements))
	valid := err == nil && len(signatures) == len(statements)
	for i := 0; valid && i < len(statements); i++ {
		valid = c.Keys.Verify(from.ID, statements[i], signatures[i]) == nil
	}
	if !valid {
		done.refused[from] = true
		c.Logger.Debugf("The signatures of %s do not fit cycle %d", from.Name, done.Cycle)
		return
	}
	c.Lock()
	defer c.Unlock()
	done.endorsements = append(done.endorsements, endorsement{from, signatures})
}

func (c *Committer) forgetSignatures() {
	maps.DeleteFunc(c.offered, func(offer offer, _ []byte) bool { return offer.cycle <= c.Durable.Cycle })
	maps.DeleteFunc(c.own, func(number uint64, _ []byte) bool { return number+keptCycles <= c.Durable.Cycle })
}

// signedBlocks puts the signatures into the cycles' blocks.
func signedBlocks(ready []*executed) (blocks []*common.Block) {
	for _, done := range ready {
		for i, block := range done.Blocks {
			var signatures []*common.MetadataSignature
			for _, by := range done.endorsements {
				signatures = append(signatures, blockSignature(by.node, by.signatures[i]))
			}
			chain.SetMetadata(block.Block, block.LastConfig, block.MetadataValue, signatures)
			blocks = append(blocks, block.Block)
		}
	}
	return blocks
}

func blockSignature(signer *topology.Node, signature []byte) *common.MetadataSignature {
	return &common.MetadataSignature{SignatureHeader: chain.SignatureHeader(signer.Identity), Signature: signature}
}

func (e *executed) signedCheckpoint() *holdings.Checkpoint {
	signed := &wire.SignedCheckpoint{Checkpoint: e.checkpoint}
	if len(e.Blocks) == 0 {
		for _, by := range e.endorsements {
			signed.Signatures = append(signed.Signatures, &wire.Signature{Node: uint32(by.node.ID), Value: by.signatures[0]})
		}
	}
	return &holdings.Checkpoint{State: e.State, Signed: signed}
}
