package exchange

import (
	"maps"

	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
)

// maySign tells whether the superleaf can vouch for a block of its log (R3). A faulty node that has
// since been removed may have left one there, dated for a config that was to come. It takes the lock.
func (e *Exchange) maySign(block *cycle.TxBlock) bool {
	e.Lock()
	config := e.Config
	passes, known := e.vouched[block.Header]
	e.Unlock()
	switch {
	case block.ConfigSequence > config.Sequence():
		return false
	case known:
		return passes
	}
	// Commit checks the envelopes of an earlier config again (R10).
	passes = e.inShape(block) && (block.ConfigSequence < config.Sequence() || checkEnvelopes(config, block) == nil)
	e.Lock()
	defer e.Unlock()
	e.vouch(block.Header, passes)
	return passes
}

// Unvouched tells whether a block of the superleaf's own was found to be one that no sibling may hold.
func (e *Exchange) Unvouched(header cycle.Header) bool {
	passes, known := e.vouched[header]
	return known && !passes
}

func (e *Exchange) vouch(header cycle.Header, passes bool) {
	maps.DeleteFunc(e.vouched, func(old cycle.Header, _ bool) bool { return e.Store.Block(old) == nil })
	e.vouched[header] = passes
}

// signed returns a block of the superleaf's own with this node's signature. It needs no lock.
func (e *Exchange) signed(block *cycle.TxBlock) *cycle.TxBlock {
	signature, err := e.Keys.Sign(block.Statement(e.Domain))
	if err != nil {
		e.Logger.Errorf("Cannot sign a transaction block: %v", err)
		return block
	}
	signed := *block
	signed.Signature = &wire.Signature{Node: uint32(e.Self.ID), Value: signature}
	return &signed
}
