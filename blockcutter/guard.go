package blockcutter

import "github.com/rcanopus/rcanopus/internal/fabricwire"

// Bounds on what a writer can make waitGuard spend. Going past either only ends a batch sooner.
const (
	// maxNameBytes is how much of a namespace's or a collection's name is compared.
	maxNameBytes = 64
	// maxMetadataKeys is how many keys of one batch are kept. After that, all keys count as written.
	maxMetadataKeys = 1 << 16
)

// guard is shown each envelope in order, and whether it begins a batch anyway.
// It tells whether the envelope begins one.
type guard func(envelope []byte, begins bool) bool

// shapeGuard keeps what has no endorsed action from standing before a chaincode transaction.
type shapeGuard struct{ mixed bool }

func (g *shapeGuard) next(envelope []byte, begins bool) bool {
	inShape, inType := fabricwire.Endorsed(envelope)
	begins = begins || g.mixed && inShape && inType
	g.mixed = g.mixed && !begins || !inShape
	return begins
}

// waitGuard keeps a chaincode transaction apart from every earlier envelope that a peer might wait for in vain.
type waitGuard struct {
	// blocksAll says that no chaincode transaction may join the batch.
	blocksAll bool
	// metadata has the keys whose metadata the batch writes.
	metadata map[ledgerKey]struct{}
}

type ledgerKey struct{ namespace, collection, key string }

func (g *waitGuard) next(envelope []byte, begins bool) bool {
	results, inShape, inType := fabricwire.Results(envelope)
	waits, writesMetadata := g.blocksAll, false
	fabricwire.VisitWrites(results, func(w fabricwire.Write) {
		writesMetadata = writesMetadata || w.Metadata
		if !waits && len(g.metadata) > 0 {
			// Spelled out in the index, the key is not copied.
			_, waits = g.metadata[ledgerKey{string(clip(w.Namespace)), string(clip(w.Collection)), string(w.Key)}]
		}
	})
	if begins = begins || waits && inShape && inType; begins {
		*g = waitGuard{}
	}
	g.blocksAll = g.blocksAll || !inShape
	if writesMetadata {
		fabricwire.VisitWrites(results, g.remember)
	}
	return begins
}

func (g *waitGuard) remember(w fabricwire.Write) {
	if !w.Metadata || g.blocksAll {
		return
	}
	if g.metadata == nil {
		g.metadata = map[ledgerKey]struct{}{}
	}
	g.metadata[ledgerKey{string(clip(w.Namespace)), string(clip(w.Collection)), string(w.Key)}] = struct{}{}
	g.blocksAll = len(g.metadata) >= maxMetadataKeys
}

func clip(name []byte) []byte { return name[:min(len(name), maxNameBytes)] }
