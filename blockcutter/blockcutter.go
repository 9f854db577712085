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
func Cut(envelopes [][]byte, size channelconfig.BatchSize) [][][]byte {
	var batches [][][]byte
	start, batchBytes := 0, uint64(0)
	for i, envelope := range envelopes {
		envelopeBytes := uint64(chain.EnvelopeSize(envelope))
		full := uint64(i-start) >= uint64(size.MaxMessageCount) || batchBytes+envelopeBytes > uint64(size.PreferredMaxBytes)
		if full && i > start {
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
