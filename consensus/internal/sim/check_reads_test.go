package sim

import (
	"time"

	"github.com/anishathalye/porcupine"
)

// read is one call of the barrier. The cluster's lock guards it.
type read struct {
	via           *process
	called, ended int64
	height        uint64
	err           error
}

// tickLocked orders calls and returns, which simulated time is too coarse to do.
func (c *cluster) tickLocked() int64 {
	c.ticks++
	return c.ticks
}

// readThrough does not wait.
func (c *cluster) readThrough(via *process) *read {
	c.mu.Lock()
	defer c.mu.Unlock()
	r := &read{via: via, called: c.tickLocked(), err: errDown}
	if !via.up() {
		r.ended = c.tickLocked()
		return r
	}
	c.reads = append(c.reads, r)
	l := via.life
	c.background.Go(func() {
		height, err := l.chain.Barrier(l.ctx)
		if l.powerless.Load() {
			err = errDown
		}
		c.logf("the barrier of %s gives %d, %v", via, height, err)
		c.mu.Lock()
		defer c.mu.Unlock()
		r.height, r.err, r.ended = height, err, c.tickLocked()
	})
	return r
}

// ledgerModel is a ledger seen by its height. An operation's input says whether it
// writes, and its output is the height after its block, or the one that it read.
var ledgerModel = porcupine.Model{
	Init: func() any { return uint64(1) },
	Step: func(state, writes, height any) (bool, any) {
		if writes.(bool) {
			return height.(uint64) == state.(uint64)+1, height
		}
		return height == state, state
	},
}

// checkReads demands that the barriers are linearizable with the writes. A block is
// a write that runs from when its last transaction was first sent until an honest node has it.
func (c *cluster) checkReads() {
	c.await("every barrier has returned", func() bool {
		c.mu.Lock()
		defer c.mu.Unlock()
		for _, r := range c.reads {
			if r.ended == 0 && !r.via.byzantine.Load() {
				return false
			}
		}
		return true
	})
	c.mu.Lock()
	var operations []porcupine.Operation
	for number, block := range c.history.blocks[1:] {
		if block.stored == 0 {
			block.stored = c.tickLocked()
		}
		operations = append(operations, porcupine.Operation{Input: true, Call: block.sent, Output: uint64(number + 2), Return: block.stored})
	}
	for _, r := range c.reads {
		if r.err == nil && !r.via.byzantine.Load() {
			operations = append(operations, porcupine.Operation{Input: false, Call: r.called, Output: r.height, Return: r.ended})
		}
	}
	anyReads := len(c.reads) > 0
	c.mu.Unlock()
	if anyReads && porcupine.CheckOperationsTimeout(ledgerModel, operations, time.Minute) != porcupine.Ok {
		c.fail("linearizability", "no order of the blocks and barriers explains the heights that were read")
	}
}
