package integration

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/rcanopus/rcanopus/internal/devnet"
	"github.com/rcanopus/rcanopus/internal/fabrictest"
)

// Each probe also asks for something that never existed, and must see that it is not there.
const madeUp = "MADEUP"

var (
	releasedOperationsRoutes = []string{
		"GET /healthz", "GET /version", "GET /metrics", "GET /logspec", "PUT /logspec",
		"GET /status", "GET /status.css", "GET /status.js", "GET /status.json",
	}
	releasedAdminRoutes = []string{
		"GET /participation/v1/", "GET /participation/v1/channels", "POST /participation/v1/channels", "PUT /participation/v1/channels",
		"GET /participation/v1/channels/demo", "DELETE /participation/v1/channels/absent", "GET /participation/v1/channels/demo/blocks/0",
	}
	releasedRPCs = []string{
		"/orderer.AtomicBroadcast/Broadcast", "/orderer.AtomicBroadcast/Deliver",
		"/rcanopus.client.v1.Guarantees/Status", "/rcanopus.client.v1.Guarantees/Barrier", "/rcanopus.client.v1.Guarantees/Membership",
		"/rcanopus.client.v1.Guarantees/Equivocations", "/rcanopus.client.v1.Guarantees/NextConfig",
	}
)

// The same nodes run the release and then this program, and are asked the same.
func TestReleasedSettingsRoutesRPCsAndMetricsAreKept(t *testing.T) {
	n := openReleasedNetwork(t, "1x2x1")
	node, variables := n.Nodes[0], releasedVariables(t)
	survey := func() offer {
		found := offer{}
		n.probeRoutes(found, node)
		n.probeRPCs(found, node)
		n.probeMetrics(found, node)
		return found
	}

	n.checkReads(node, variables)
	n.start()
	n.commit(n.Nodes, 4)
	released := survey()
	released.mustList(t, "GET /healthz answers 200 application/json", "GET /status.json has .channels[].name",
		"GET /participation/v1/channels/demo has .height", "COUNTER consensus_rcanopus_cycles_total{channel,outcome}")
	released.mustList(t, releasedRPCs...)
	must(t, n.Stop())

	for _, node := range n.Nodes {
		node.Program = program(t, "orderer")
	}
	n.checkReads(node, variables)
	n.start()
	n.commit(n.Nodes, 4)
	// Some metrics appear only a moment after what they count.
	// This wait ends before the probes' own, so that it can say what is lost.
	soon, cancel := context.WithTimeout(n.ctx, patience/8)
	defer cancel()
	await(soon, t, func() error {
		if lost := survey().lacks(released); len(lost) > 0 {
			return fmt.Errorf("no longer so:\n%s", strings.Join(lost, "\n"))
		}
		return nil
	})
}

// releasedVariables has a variable for each key of orderer.yaml, from the release's table of settings.
func releasedVariables(t *testing.T) (variables []string) {
	table, err := os.ReadFile(filepath.Join(releasedSource(t), "orderer/internal/localconfig/settings.go"))
	must(t, err)
	add := func(key string) {
		variables = append(variables, "ORDERER_"+strings.ToUpper(strings.ReplaceAll(key, ".", "_")))
	}
	for _, match := range regexp.MustCompile(`(?m)^\t\t"([\w.]+)": `).FindAllSubmatch(table, -1) {
		add(string(match[1]))
	}
	for _, match := range regexp.MustCompile(`all\[section\+"([\w.]+)"\]`).FindAllSubmatch(table, -1) {
		for _, section := range []string{"General.TLS", "Operations.TLS", "Admin.TLS"} {
			add(section + string(match[1]))
		}
	}
	if len(variables) != 65 {
		t.Fatalf("the release has 65 settings, but %d were found: %q", len(variables), variables)
	}
	return variables
}

// checkReads runs a stopped node with empty variables. They change nothing, but its log names those that it does not read.
func (n *network) checkReads(node *devnet.Node, variables []string) {
	n.tb.Helper()
	command, log := node.Command(), filepath.Join(n.tb.TempDir(), "orderer.log")
	for _, name := range append(slices.Clone(variables), "ORDERER_"+madeUp) {
		command.Env = append(command.Env, name+"=")
	}
	process, err := devnet.StartProcess(command, log)
	must(n.tb, err)
	defer process.Kill()
	awaitLog(n.ctx, n.tb, log, madeUp)
	text, err := os.ReadFile(log)
	must(n.tb, err)
	for _, name := range variables {
		if strings.Contains(string(text), `"`+name+`"`) {
			n.tb.Errorf("%s does not read %s", node.Program, name)
		}
	}
}

func (n *network) probeRoutes(found offer, node *devnet.Node) {
	n.tb.Helper()
	admin, err := n.TLSConfig(n.Manifest.OrdererAdmins[0])
	must(n.tb, err)
	probe := func(address string, config *tls.Config, routes []string) {
		ask := func(route string) (answer string, body []byte) {
			method, path, _ := strings.Cut(route, " ")
			reply, err := fabrictest.Request{Method: method, Path: path}.Send(address, config)
			must(n.tb, err)
			kind, _, _ := strings.Cut(reply.Header.Get("Content-Type"), ";")
			return fmt.Sprintf("answers %d %s", reply.Status, kind), []byte(reply.Body)
		}
		unknown, _ := ask("GET /" + madeUp)
		for _, route := range routes {
			answer, body := ask(route)
			if answer == unknown {
				n.tb.Fatalf("%s: %s %s, as a route that never existed does", node.Program, route, answer)
			}
			found[route+" "+answer] = true
			addFields(found, route+" has ", body)
		}
	}
	probe(node.Operations, nil, releasedOperationsRoutes)
	probe(node.Admin, admin, releasedAdminRoutes)
}

// addFields adds the path of each field, if the text is JSON.
func addFields(found offer, path string, text json.RawMessage) {
	var items []json.RawMessage
	var fields map[string]json.RawMessage
	if json.Unmarshal(text, &items) == nil {
		for _, item := range items {
			addFields(found, path+"[]", item)
		}
	} else if json.Unmarshal(text, &fields) == nil {
		for name, value := range fields {
			found[path+"."+name] = true
			addFields(found, path+"."+name, value)
		}
	}
}

func (n *network) probeRPCs(found offer, node *devnet.Node) {
	n.tb.Helper()
	conn := n.dial(node.Address)
	defer conn.Close()
	serves := func(method string) bool {
		return status.Code(conn.Invoke(n.ctx, method, &emptypb.Empty{}, &emptypb.Empty{})) != codes.Unimplemented
	}
	for _, method := range releasedRPCs {
		found[method] = serves(method)
	}
	if unknown := releasedRPCs[0] + madeUp; serves(unknown) {
		n.tb.Fatalf("%s seems to serve %s", node.Program, unknown)
	}
}

// probeMetrics leaves out those of Go's runtime and of the process, which Prometheus's library chooses.
func (n *network) probeMetrics(found offer, node *devnet.Node) {
	n.tb.Helper()
	families, err := n.families(node)
	must(n.tb, err)
	for name, family := range families {
		if strings.HasPrefix(name, "go_") || strings.HasPrefix(name, "process_") {
			continue
		}
		var labels []string
		for _, label := range family.GetMetric()[0].GetLabel() {
			labels = append(labels, label.GetName())
		}
		found[fmt.Sprintf("%s %s{%s}", family.GetType(), name, strings.Join(labels, ","))] = true
	}
}
