// Package blockcutter splits ordered envelopes into the batches that become blocks.
//
// The batches depend only on the envelopes and the channel's BatchSize: there
// is no clock, so every node cuts the same blocks (R10).
package blockcutter

import (
	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
)

// Cut returns the envelopes in order, in batches that are never empty. A batch
// ends at MaxMessageCount envelopes, before the envelope that would take it past
// PreferredMaxBytes, and at the end of the list; so a larger envelope stands alone.
// The batches are slices of envelopes.
//
// A batch also ends before a chaincode transaction if it holds anything else: a stock
// peer reads all that stands before one as an endorsed transaction, and may not survive it.
func Cut(envelopes [][]byte, size channelconfig.BatchSize) [][][]byte {
	return cut(envelopes, size, new(shapeGuard).next)
}

// CutV2 is Cut for protocol 2. It also ends a batch before a chaincode transaction if the batch holds
// one that does not decode all the way, or that writes the metadata of a key which the later one
// writes. In both cases a stock peer waits for word on the earlier one, which may never come.
func CutV2(envelopes [][]byte, size channelconfig.BatchSize) [][][]byte {
	return cut(envelopes, size, new(waitGuard).next)
}

func cut(envelopes [][]byte, size channelconfig.BatchSize, beginsBatch guard) [][][]byte {
	var batches [][][]byte
	start, batchBytes := 0, uint64(0)
	for i, envelope := range envelopes {
		envelopeBytes := uint64(chain.EnvelopeSize(envelope))
		full := uint64(i-start) >= uint64(size.MaxMessageCount) || batchBytes+envelopeBytes > uint64(size.PreferredMaxBytes)
		if beginsBatch(envelope, full) && i > start {
			batches = append(batches, envelopes[start:i:i])
			start, batchBytes = i, 0
		}
		batchBytes += envelopeBytes
	}
	if end := len(envelopes); end > start {
		batches = append(batches, envelopes[start:end:end])
	}
	return batches
}
