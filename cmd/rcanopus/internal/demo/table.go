package demo

import (
	"fmt"
	"io"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/internal/blockmeta"
	"github.com/rcanopus/rcanopus/internal/devnet/traffic"
)

const shownHashBytes = 6

// region is a group and the streams that enter through it.
type region struct {
	name      string
	streams   []*traffic.Stream
	committed int
}

// table prints a row for each block as it commits.
type table struct {
	out       io.Writer
	audit     *traffic.Audit
	regions   []*region
	cycles    int
	lastCycle uint64
}

func newTable(out io.Writer, audit *traffic.Audit, regions []*region) *table {
	fmt.Fprintf(out, "%6s %6s %13s", "BLOCK", "CYCLE", "TRANSACTIONS")
	for _, region := range regions {
		fmt.Fprintf(out, " %9s", "FROM "+region.name)
	}
	fmt.Fprintln(out, "  HASH")
	return &table{out: out, audit: audit, regions: regions}
}

// add takes the block that the audit has just passed.
func (t *table) add(block *common.Block) error {
	metadata, err := blockmeta.Read(block)
	if err != nil {
		return fmt.Errorf("block %d: %w", block.Header.Number, err)
	}
	if t.cycles == 0 || metadata.Cycle != t.lastCycle {
		t.cycles, t.lastCycle = t.cycles+1, metadata.Cycle
	}
	fmt.Fprintf(t.out, "%6d %6d %13d", block.Header.Number, metadata.Cycle, len(block.Data.Data))
	for _, region := range t.regions {
		before := region.committed
		region.committed = 0
		for _, stream := range region.streams {
			region.committed += t.audit.Committed(stream)
		}
		fmt.Fprintf(t.out, " %9d", region.committed-before)
	}
	fmt.Fprintf(t.out, "  %x\n", chain.HeaderHash(block.Header)[:shownHashBytes])
	return nil
}

func (t *table) committed() int {
	total := 0
	for _, region := range t.regions {
		total += region.committed
	}
	return total
}
