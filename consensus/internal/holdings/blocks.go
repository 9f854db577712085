package holdings

import (
	"cmp"
	"maps"
	"slices"

	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/merkle"
)

type heldBlock struct {
	*cycle.TxBlock
	// A block in line is one that the group may offer. It stays until its lane's cursor passes it.
	inLine bool
	// until is the last cycle for which it was promised.
	until uint64
}

// Block returns the transaction block with this header, or nil.
func (s *Store) Block(header cycle.Header) *cycle.TxBlock {
	if held := s.blocks[header]; held != nil {
		return held.TxBlock
	}
	return nil
}

// NoteLeaves spares commit the hashing of a held block, whose leaves the log does not carry.
func (s *Store) NoteLeaves(header cycle.Header, leaves []merkle.Hash) {
	if held := s.blocks[header]; held != nil {
		hashed := *held.TxBlock
		hashed.Leaves, held.TxBlock = leaves, &hashed
	}
}

// Keeps tells whether a block is held, and stays so until a cycle is committed or the block has counted.
func (s *Store) Keeps(header cycle.Header, until uint64) bool {
	held := s.blocks[header]
	return held != nil && (held.inLine || held.until >= until)
}

// InLine returns the block that waits at a place in a lane, or nil.
func (s *Store) InLine(lane cycle.Lane, sequence uint64) *cycle.TxBlock {
	if held := s.lines[lane][sequence]; held != nil {
		return held.TxBlock
	}
	return nil
}

// Lanes lists, in order, the lanes that have blocks in line.
func (s *Store) Lanes() []cycle.Lane {
	return slices.SortedFunc(maps.Keys(s.lines), cycle.Lane.Compare)
}

// Passed returns the blocks in line that can no longer count under their names, in order.
func (s *Store) Passed(cursors cycle.Cursors) (passed []*cycle.TxBlock) {
	for _, line := range s.lines {
		for _, held := range line {
			if !cursors.Ahead(held.Header) {
				passed = append(passed, held.TxBlock)
			}
		}
	}
	slices.SortFunc(passed, func(a, b *cycle.TxBlock) int { return cmp.Or(a.Compare(b.Lane), cmp.Compare(a.Sequence, b.Sequence)) })
	return passed
}

// Line returns all the blocks that wait in a lane, in no order.
func (s *Store) Line(lane cycle.Lane) (blocks []*cycle.TxBlock) {
	for _, held := range s.lines[lane] {
		blocks = append(blocks, held.TxBlock)
	}
	return blocks
}

// Reach returns how far a lane has counted or is held without a gap.
func (s *Store) Reach(lane cycle.Lane, cursors cycle.Cursors) uint64 {
	reach, _ := cursors.At(lane)
	for line := s.lines[lane]; line[reach+1] != nil; {
		reach++
	}
	return reach
}

// Backlog returns the cost of a superleaf's blocks in line that may still count, and in how many lanes they are.
func (s *Store) Backlog(superleaf topology.SuperleafID, cursors cycle.Cursors) (cost, lanes int) {
	for lane, line := range s.lines {
		if lane.Superleaf != superleaf {
			continue
		}
		cursor, open := cursors.At(lane)
		before := cost
		for sequence, held := range line {
			if open && sequence > cursor {
				cost += held.Cost()
			}
		}
		if cost > before {
			lanes++
		}
	}
	return cost, lanes
}

// hold keeps a block for a cycle, or in line if until is 0. The first block at a place in a lane keeps it.
func (s *Store) hold(block *cycle.TxBlock, until uint64) {
	if until == 0 && s.InLine(block.Lane, block.Sequence) != nil {
		return
	}
	held := s.blocks[block.Header]
	if held == nil {
		held = &heldBlock{TxBlock: block}
		s.blocks[block.Header] = held
		s.bytes += block.Cost()
	}
	held.TxBlock, held.until = block, max(held.until, until) // a later copy has the better signature
	if until == 0 {
		if s.lines[block.Lane] == nil {
			s.lines[block.Lane] = map[uint64]*heldBlock{}
		}
		held.inLine, s.lines[block.Lane][block.Sequence] = true, held
	}
}

// adopt moves a lane's blocks after a sequence to the end of the superleaf's own, and drops those behind a gap.
func (s *Store) adopt(lane cycle.Lane, after uint64) {
	line := s.lines[lane]
	if lane == s.Lane {
		return
	}
	for sequence := after + 1; line[sequence] != nil; sequence++ {
		s.appendCopy(*line[sequence].TxBlock)
	}
	for sequence, held := range line {
		if sequence > after {
			delete(line, sequence)
			delete(s.blocks, held.Header)
			s.bytes -= held.Cost()
		}
	}
	if len(line) == 0 {
		delete(s.lines, lane)
	}
}

// appendCopy puts a block of transactions at the end of the superleaf's own lane.
func (s *Store) appendCopy(block cycle.TxBlock) {
	if block.Kind == cycle.Ordinary {
		s.Last++
		block.Lane, block.Sequence, block.Signature = s.Lane, s.Last, nil
		s.hold(&block, 0)
	}
}

// renew begins a new lane, with copies of the old one's blocks that have yet to count.
func (s *Store) renew(renewal *wire.Renewal) {
	old, line := s.Lane, s.lines[s.Lane]
	s.Lane.Birth, s.Last, s.renewed = renewal.GetBirth(), 0, true
	clear(s.submitted)
	for sequence := renewal.GetAfter() + 1; line[sequence] != nil; sequence++ {
		held := line[sequence]
		held.inLine, held.until = false, max(held.until, renewal.GetUntilCycle())
		delete(line, sequence)
		if renewal.GetDropNext() && sequence == renewal.GetAfter()+1 {
			continue
		}
		moved := *held.TxBlock
		moved.ConfigSequence = min(moved.ConfigSequence, renewal.GetConfigSequence())
		s.appendCopy(moved)
	}
	if len(line) == 0 {
		delete(s.lines, old)
	}
	if !renewal.GetForget() {
		return
	}
	s.Life = s.Lane.Birth
	clear(s.seats)
	if s.Pruned != nil {
		s.forgotAt = s.Pruned.State.Cycle
	}
}

func (s *Store) pruneBlocks(state *cycle.State) {
	offered := map[cycle.Header]bool{}
	for of, said := range s.cycles {
		if said.input != nil && of.cycle > state.Cycle {
			for _, header := range said.input.Value.Input.Headers {
				offered[header] = true
			}
		}
	}
	for header, held := range s.blocks {
		if state.Cursors.Ahead(header) && (held.inLine || held.until > state.Cycle || offered[header]) {
			continue
		}
		delete(s.blocks, header)
		s.bytes -= header.Cost()
		if held.inLine {
			if delete(s.lines[header.Lane], header.Sequence); len(s.lines[header.Lane]) == 0 {
				delete(s.lines, header.Lane)
			}
		}
	}
}
