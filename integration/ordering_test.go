package integration

import (
	"testing"

	"github.com/rcanopus/rcanopus/internal/devnet"
)

func TestOrdersEveryTransactionOnce(t *testing.T) {
	const transactions = 10_000
	for _, topology := range []string{"1x1x1", "1x1x3", "1x4x1", "3x4x1", "2x4x3"} {
		t.Run(topology, func(t *testing.T) {
			n := startNetwork(t, devnet.Options{Topology: topology})
			n.checkIdle()

			inBlocks := 0
			for _, size := range n.commit(n.Nodes, transactions) {
				inBlocks += size
			}
			if inBlocks != transactions {
				t.Fatalf("the blocks hold %d transactions, want %d", inBlocks, transactions)
			}
			n.checkLedgers()
			n.checkIdle()
		})
	}
}
