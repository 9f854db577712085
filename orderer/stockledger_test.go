package orderer

import (
	"os"
	"testing"

	"github.com/rcanopus/rcanopus/internal/fabrictest"
	"github.com/rcanopus/rcanopus/internal/netgen"
	"github.com/rcanopus/rcanopus/internal/stockledger/stocktest"
	"github.com/rcanopus/rcanopus/internal/vfs"
)

func TestStopsAtAStockLedger(t *testing.T) {
	site := fabrictest.NewSite(t, netgen.Spec{})
	stocktest.Write(t, vfs.OS, site.Path("data"), "old", stocktest.Encode(site.Genesis))
	for dir, remedy := range map[string]string{"data": "rcanopus migrate", "data/chains": `holds "chains"`, "data/chains/old": `holds "chains"`} {
		wantExit(t, command(t, site, "ORDERER_FILELEDGER_LOCATION="+site.Path(dir)), 1, "FILELEDGER_LOCATION", site.Path(dir), remedy)
		if entries, err := os.ReadDir(site.Path(dir)); err != nil || len(entries) != 1 {
			t.Fatalf("the orderer left %v in %s (%v)", entries, dir, err)
		}
	}
}
