// Package blockcutter splits ordered envelopes into the batches that become blocks.
//
// The batches depend only on the envelopes and the channel's BatchSize: there
// is no clock, so every node cuts the same blocks (R10).
package blockcutter

import (
	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/internal/fabricwire"
)

// Cut returns the envelopes in order, in batches that are never empty. A batch
// ends at MaxMessageCount envelopes, before the envelope that would take it past
// PreferredMaxBytes, and at the end of the list; so a larger envelope stands alone.
// The batches are slices of envelopes.
//
// A batch also ends before a chaincode transaction if it holds anything else: a stock
// peer reads all that stands before one as an endorsed transaction, and may not survive it.
func Cut(envelopes [][]byte, size channelconfig.BatchSize) [][][]byte {
	var batches [][][]byte
	start, batchBytes, mixed := 0, uint64(0), false
	for i, envelope := range envelopes {
		envelopeBytes := uint64(chain.EnvelopeSize(envelope))
		full := uint64(i-start) >= uint64(size.MaxMessageCount) || batchBytes+envelopeBytes > uint64(size.PreferredMaxBytes)
		inShape, inType := fabricwire.Endorsed(envelope)
		if (full || mixed && inShape && inType) && i > start {
			batches = append(batches, envelopes[start:i:i])
			start, batchBytes, mixed = i, 0, false
		}
		batchBytes, mixed = batchBytes+envelopeBytes, mixed || !inShape
	}
	if end := len(envelopes); end > start {
		batches = append(batches, envelopes[start:end:end])
	}
	return batches
}
