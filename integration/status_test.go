package integration

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/rcanopus/rcanopus/internal/devnet"
	"github.com/rcanopus/rcanopus/internal/status"
)

// awaitStatus runs the status command until it ends with a code, and its one channel is as wanted.
func (n *network) awaitStatus(code int, wanted func(*status.Channel) bool, args ...string) {
	n.tb.Helper()
	await(n.ctx, n.tb, func() error {
		command := exec.CommandContext(n.ctx, program(n.tb, "rcanopus"), append([]string{"status", "--json"}, args...)...)
		text, _ := command.CombinedOutput()
		var report status.Report
		if json.Unmarshal(text, &report) != nil || command.ProcessState.ExitCode() != code || !wanted(&report.Channels[0]) {
			return fmt.Errorf("rcanopus status ends with %v, and says %s", command.ProcessState, text)
		}
		return nil
	})
}

func TestStatusFollowsFaults(t *testing.T) {
	n := startNetwork(t, devnet.Options{Topology: "3x1x1"})
	first := n.Nodes[0]
	n.commit(n.Nodes, 30)
	n.awaitStatus(0, func(c *status.Channel) bool {
		behind := slices.ContainsFunc(c.Nodes(), func(node *status.Node) bool { return node.Lag == nil || *node.Lag > 0 })
		return !behind && c.Height == n.audit.Height() && c.Margin.Spare == 1 && len(c.Witnesses) == 3 && c.Witnesses[0].Transactions >= 30
	}, "--network", n.ManifestPath())
	t.Run("monitoring names metrics that exist", func(t *testing.T) { checkMonitoring(t, n) })

	devnet.Kill(n.Nodes[2])
	n.awaitStatus(3, func(c *status.Channel) bool { return c.Nodes()[2].State == status.Down && c.Margin.Spare == 0 }, first.Operations)

	devnet.Kill(n.Nodes[1])
	n.awaitStatus(4, func(c *status.Channel) bool {
		return c.Margin.Spare == -1 && strings.Contains(c.Problems[0], "the channel needs 2 of its 3 groups")
	}, first.Operations)
	families, err := n.families(first)
	must(t, err)
	if samples := families[consenterPrefix+"can_order"].GetMetric(); len(samples) != 1 || samples[0].GetGauge().GetValue() != 0 {
		t.Errorf("a stalled node has can_order %v", samples)
	}
}

var (
	// What is left of a query without these is numbers, operators, keywords and metrics.
	notMetrics = regexp.MustCompile(`\{[^}]*\}|\[[^]]*\]|\b(by|on) \([^)]*\)|\w+\(|\b(and|group_left|offset|sum|max|up)\b`)
	metricName = regexp.MustCompile(`\b[a-zA-Z_]\w*`)
	alertQuery = regexp.MustCompile(`(?s)expr: (?:>-)?(.*?)\n\s+(?:for|labels):`)
)

func checkMonitoring(t *testing.T, n *network) {
	rules, err := os.ReadFile("../monitoring/alerts.yml")
	must(t, err)
	var queries []string
	for _, match := range alertQuery.FindAllStringSubmatch(string(rules), -1) {
		queries = append(queries, match[1])
	}
	if alerts := strings.Count(string(rules), "- alert:"); len(queries) != alerts {
		t.Fatalf("found the queries of %d of %d alerts", len(queries), alerts)
	}
	text, err := os.ReadFile("../monitoring/dashboard.json")
	must(t, err)
	var dashboard struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	must(t, json.Unmarshal(text, &dashboard))
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			queries = append(queries, target.Expr)
		}
	}
	families, err := n.families(n.Nodes[0])
	must(t, err)
	for _, query := range append(queries, "consensus_etcdraft_cluster_size", "consensus_etcdraft_committed_block_number") {
		names := metricName.FindAllString(notMetrics.ReplaceAllString(query, " "), -1)
		if len(names) == 0 {
			t.Errorf("found no metric in %q", query)
		}
		for _, name := range names {
			if families[strings.TrimSuffix(name, "_bucket")] == nil {
				t.Errorf("an orderer has no metric %s, which is in %q", name, query)
			}
		}
	}
}

func TestAlertRules(t *testing.T) {
	if _, err := exec.LookPath("promtool"); err != nil {
		t.Skip("put Prometheus's promtool on PATH to run this test")
	}
	mustOutput(t, exec.CommandContext(t.Context(), "promtool", "check", "rules", "../monitoring/alerts.yml"))
	mustOutput(t, exec.CommandContext(t.Context(), "promtool", "test", "rules", "../monitoring/alerts_test.yml"))
}
