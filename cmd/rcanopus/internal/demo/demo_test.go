package demo

import (
	"fmt"
	"slices"
	"testing"

	"github.com/rcanopus/rcanopus/internal/devnet"
	"github.com/rcanopus/rcanopus/internal/devnet/traffic"
)

func TestPlanDealsEveryTransactionAndReachesEveryRegion(t *testing.T) {
	var nodes []*devnet.Node
	var conns []*traffic.Conn
	for i := range 12 {
		nodes = append(nodes, &devnet.Node{Orderer: devnet.Orderer{Group: fmt.Sprint("bg", i/4+1)}})
		conns = append(conns, &traffic.Conn{})
	}
	for transactions := 1; transactions <= 40; transactions++ {
		streams, regions := plan(nodes, conns, transactions)
		dealt := 0
		for _, region := range regions {
			for _, stream := range region.streams {
				// A stream with no Count would never end.
				if node := nodes[slices.Index(conns, stream.Conns[0])]; node.Group != region.name || stream.Count < 1 {
					t.Fatalf("region %s sends %d transactions to %s", region.name, stream.Count, node.Group)
				}
				dealt += stream.Count
			}
		}
		if dealt != transactions || len(regions) != min(3, transactions) || len(streams) != min(12, transactions) {
			t.Fatalf("%d of %d transactions went to %d streams in %d regions", dealt, transactions, len(streams), len(regions))
		}
	}
}
