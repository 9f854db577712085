package topology_test

import (
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/netgen"
)

// Running channels hold these lines, so a change to them needs a new version.
func TestLinesOfVersion1(t *testing.T) {
	network, err := netgen.Generate(netgen.Spec{
		Shape: [][]int{{1}},
		Tuning: topology.Tuning{
			PipelineDepth: 2, BatchInterval: 500 * time.Microsecond, ReportTimeout: 1500 * time.Millisecond,
			LeaderTimeout: time.Minute, PendingBytes: 2048, Replication: topology.ReplicationAll, ExcludeAfter: 5,
		},
		Address: func(int) string { return "[::1]:7050" },
	})
	must(t, err)
	c := &channel{network, t}
	wanted := []string{
		"rcanopus.version.1:0",
		"tuning.pipeline-depth.2:0",
		"tuning.batch-interval.500us:0",
		"tuning.report-timeout.1.5s:0",
		"tuning.leader-timeout.1m0s:0",
		"tuning.pending-bytes.2048:0",
		"tuning.replication.all:0",
		"tuning.exclude-after.5:0",
		"group.1.name.bg1:0",
		"superleaf.1.name.sl1.group.1.msp.Orderer1MSP:0",
		fmt.Sprintf("node.1.name.bg1-sl1-n1.superleaf.1.cert.%x.address.--3A--3A1:7050", sha256.Sum256(derOf(t, network.Nodes[0].Certificate))),
	}
	if !slices.Equal(c.lines(), wanted) {
		t.Errorf("got\n%s\nwant\n%s", strings.Join(c.lines(), "\n"), strings.Join(wanted, "\n"))
	}
	c.wantTopology(network.Topology)
}

func TestLinesMayComeInAnyOrderAndLeaveTuningOut(t *testing.T) {
	c := newChannel(t, "")
	lines := slices.DeleteFunc(c.lines(), func(line string) bool { return strings.HasPrefix(line, "tuning.") })
	slices.Reverse(lines[1:])
	c.setLines(lines)
	c.wantTopology(c.Topology)
}

func TestBadLineIsNamedWithItsRemedy(t *testing.T) {
	base := newChannel(t, "")
	for _, test := range []struct{ old, replacement, wanted string }{
		{"rcanopus.version.1", "kafka0", "the first line must give the version"},
		{"version.1", "version.2", `unknown version "2"`},
		{"tuning.pipeline-depth", "tuning pipeline-depth", "does not look like HOST:PORT"},
		{"tuning.pipeline-depth", strings.Repeat("x", 3000), "above the limit of 2048"},
		{"tuning.pipeline-depth", "tunnig.pipeline-depth", `unknown key "tunnig"`},
		{"pipeline-depth.4:0", "pipeline-depth.4:9092", "end the line with :0"},
		{"pipeline-depth.4", "pipeline-depth", "it ends before VALUE"},
		{"pipeline-depth", "depth", "use one of pipeline-depth, batch-interval"},
		{"pipeline-depth.4", "pipeline-depth.four", "write a whole number from 1 to 16"},
		{"pipeline-depth.4", "pipeline-depth.17", "choose from 1 to 16"},
		{"batch-interval.5ms", "batch-interval.20", "write a number and a unit"},
		{"batch-interval.5ms", "batch-interval.-1s", "out of range"},
		{"batch-interval.5ms", "pipeline-depth.4", "line 2 already sets pipeline-depth"},
		{"replication.half", "replication.0", "write half, all or a number"},
		{"replication.half", "replication.3", "above a majority of the 2 groups"},
		{"group.2.name", "group.0.name", `"0" is not an ID`},
		{"group.2.name", "group.4294967296.name", "is not an ID"},
		{"group.2.name", "group.1.name", "has the same ID"},
		{"name.bg2", "name.bg1", `group "bg1" has the same name`},
		{"name.bg2", "name.bg2.place.eu", `unknown key "place" where "path" belongs`},
		{"name.bg2", "name.bg2.path.eu..west", `path "eu//west" is not valid`},
		{"group.2.msp", "group.9.msp", "no line defines group 9"},
		{"msp.Orderer2MSP", "msp.Orderer--2MSP", "write a hyphen as --2D"},
		{"msp.Orderer2MSP", "msp.Org1MSP", `no orderer organisation has MSP ID "Org1MSP"`},
		{"superleaf.5.cert", "superleaf.9.cert", "no line defines superleaf 9"},
		{"superleaf.5.cert.", "superleaf.5.cert.00", "has no IDENTITY principal whose certificate has this"},
		{"superleaf.1.cert", "superleaf.2.cert", `its certificate is not valid in MSP "Orderer2MSP"`},
		{":7100", ":70000", "port 70000 is out of range"},
		{":7100", ":0", "with a port from 1 to 65535"},
		{":7100", ":7050", "has the same address"},
		{"address.127.0.0.1", "address.a--", "does not look like HOST:PORT"},
		{"address.127.0.0.1", "address.a--0Ab", `address "a\nb:7050" is not valid`},
	} {
		t.Run(fmt.Sprintf("%.40s", test.replacement), func(t *testing.T) {
			c := base.copyFor(t)
			line := c.replace(test.old, test.replacement)
			_, err := c.read()
			wantError(t, err, `channel "demo"`, fmt.Sprintf("KafkaBrokers line %d ", line), test.wanted)
		})
	}
}

func TestLineCountIsBounded(t *testing.T) {
	c := newChannel(t, "")
	lines := c.lines()
	for wanted, given := range map[string][]string{
		"holds no topology":    nil,
		"has 0 groups":         lines[:1],
		"list fewer members":   slices.Repeat(lines, topology.MaxNodes),
		"it has 0 nodes; list": lines[:len(lines)-1],
	} {
		c.setLines(given)
		_, err := c.read()
		wantError(t, err, wanted)
	}
}
