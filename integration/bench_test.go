package integration

import (
	"encoding/json"
	"os/exec"
	"strings"
	"testing"

	"github.com/rcanopus/rcanopus/internal/devnet"
)

func TestBenchCommand(t *testing.T) {
	n := startNetwork(t, devnet.Options{Topology: "1x1x3"})
	bench := func(args ...string) *exec.Cmd {
		return exec.CommandContext(n.ctx, program(t, "rcanopus"), append([]string{"bench", "--network", n.ManifestPath(), "--transactions", "200"}, args...)...)
	}
	var result struct {
		Transactions int
		Ledgers      int     `json:"ledgers_compared"`
		Throughput   float64 `json:"tx_per_second"`
	}
	must(t, json.Unmarshal([]byte(mustOutput(t, bench("--json"))), &result))
	ordered := 0
	for _, size := range n.follow(func() bool { return n.audit.Height() >= n.height(n.Nodes[0]) }) {
		ordered += size
	}
	if result.Transactions != 200 || ordered != 200 || result.Ledgers != 3 || result.Throughput <= 0 {
		t.Errorf("got %+v, and the ledger holds %d transactions", result, ordered)
	}
	for flag, want := range map[string]string{
		"--channel=other": "lacks the channel", "--size=10": "--size above", "--patience=0s": "--patience such as",
		"--compare=nowhere": "HOST:PORT", "--network=" + t.TempDir(): "rcanopus devnet",
	} {
		if _, err := output(bench(flag)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", flag, err, want)
		}
	}
}
