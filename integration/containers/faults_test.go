package containers

import (
	"flag"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rcanopus/rcanopus/internal/devnet"
	"github.com/rcanopus/rcanopus/internal/devnet/traffic"
	"github.com/rcanopus/rcanopus/internal/fabrictest"
)

// steadyRate is the transactions per second under which the faults happen.
const steadyRate = 40

var topologyFlag = flag.String("topology", "3x1x3", "the network's shape; it must outlive the loss of its last group, and of any one node")

func TestRegionsLoseNothingAcknowledged(t *testing.T) {
	n := newNetwork(startProject(t, *topologyFlag))
	t.Log("started")
	steady := n.steadyLoad()
	n.commit(n.nodes)
	if user := n.run("docker", "inspect", "--format", "{{.Config.User}}", n.containers[n.nodes[0].Name]); user == "" || strings.HasPrefix(user, "0:") {
		t.Errorf("the nodes run as %q, which is root", user)
	}

	last := n.nodes[len(n.nodes)-1].Group
	n.cutOffAndHeal(last)
	t.Log("cut off and healed", last)
	n.killMonitor()
	t.Log("killed a monitor")
	for i, node := range n.nodes {
		n.run("docker", "restart", n.containers[node.Name])
		n.commit(n.nodes[i : i+1])
	}
	t.Log("restarted every container")

	fabrictest.Must(t, steady.Finish())
	n.follow(n.nodes[0], func() bool { return n.audit.Missing() == 0 })
	fabrictest.Must(t, n.audit.Compare(n.ctx, n.conns...))
	t.Logf("%d ledgers agree on %d blocks", len(n.nodes), n.audit.Height())
	n.await(func() error {
		if status := n.run("docker", "inspect", "--format", "{{.State.Health.Status}}", n.containers[n.nodes[0].Name]); status != "healthy" {
			return fmt.Errorf("the image's health check says %q", status)
		}
		return nil
	})
}

func (n *network) cutOffAndHeal(group string) {
	cut := n.where(func(node node) bool { return node.Group == group })
	rest := n.where(func(node node) bool { return node.Group != group })
	groups := len(n.nodes) / len(cut)
	for _, node := range cut {
		n.run("docker", "network", "disconnect", n.name+"_wan", n.containers[node.Name])
	}
	n.commit(rest)
	n.awaitActiveGroups(rest[0], groups-1)
	for _, node := range cut {
		n.await(func() error {
			if err := node.CheckHealth(n.ctx); err == nil || !strings.Contains(err.Error(), "503") || !strings.Contains(err.Error(), "reconnect") {
				return fmt.Errorf("node %s is cut off, and should say so; got %w", node.Name, err)
			}
			return nil
		})
	}
	if _, err := output(n.ctx, "docker", "exec", n.containers[cut[0].Name], "orderer", "health"); err == nil || !strings.Contains(err.Error(), "503") {
		n.t.Fatalf("the health check of a node that is cut off gave %v", err)
	}
	bound := n.height(rest[0])
	n.commit(rest)
	for _, node := range cut {
		if height := n.height(node); height > bound {
			n.t.Fatalf("node %s has %d blocks, but was cut off before there were %d", node.Name, height, bound)
		}
	}

	for _, node := range cut {
		n.run("docker", "network", "connect", "--alias", node.Name, n.name+"_wan", n.containers[node.Name])
	}
	n.commit(cut)
	n.awaitActiveGroups(rest[0], groups)
}

func (n *network) killMonitor() {
	var monitors []node
	n.await(func() error {
		if monitors = n.where(func(node node) bool { return n.gauge(node, "is_monitor") == 1 }); len(monitors) == 0 {
			return fmt.Errorf("none of %d nodes is a monitor", len(n.nodes))
		}
		return nil
	})
	victim := monitors[0]
	n.run("docker", "kill", n.containers[victim.Name])
	n.commit(n.where(func(node node) bool { return node != victim }))
	n.run("docker", "start", n.containers[victim.Name])
	n.commit(monitors[:1])
}

type node struct {
	devnet.Orderer
	conn *traffic.Conn
}

// network is a project with a client and an audit of its chain.
type network struct {
	*project
	nodes []node
	conns []*traffic.Conn
	audit *traffic.Audit
}

func newNetwork(p *project) *network {
	client, err := p.Dial(p.Manifest.Orderers)
	fabrictest.Must(p.t, err)
	p.t.Cleanup(func() { _ = client.Close() })
	genesis, err := p.Genesis()
	fabrictest.Must(p.t, err)
	n := &network{project: p, conns: client.Conns}
	n.audit, err = traffic.NewAudit(genesis)
	fabrictest.Must(p.t, err)
	for i, orderer := range p.Manifest.Orderers {
		n.nodes = append(n.nodes, node{orderer, client.Conns[i]})
	}
	return n
}

func (n *network) where(wanted func(node) bool) []node {
	return slices.DeleteFunc(slices.Clone(n.nodes), func(node node) bool { return !wanted(node) })
}

// steadyLoad has an endless stream at each node, which stays there and so must keep its order.
func (n *network) steadyLoad() *traffic.Load {
	return n.load(n.nodes, 0, time.Duration(len(n.nodes))*time.Second/steadyRate)
}

func (n *network) load(at []node, count int, interval time.Duration) *traffic.Load {
	var streams []*traffic.Stream
	for _, node := range at {
		streams = append(streams, &traffic.Stream{Conns: []*traffic.Conn{node.conn}, Count: count, Interval: interval})
	}
	load := traffic.Start(n.ctx, streams...)
	n.audit.Expect(load)
	return load
}

// commit sends a transaction at each node, and audits the first one's blocks until they hold all.
func (n *network) commit(at []node) {
	n.t.Helper()
	load := n.load(at, 1, 0)
	fabrictest.Must(n.t, load.Wait())
	for _, stream := range load.Streams {
		n.follow(at[0], func() bool { return n.audit.Committed(stream) == 1 })
	}
}

func (n *network) follow(node node, done func() bool) {
	n.t.Helper()
	fabrictest.Must(n.t, n.audit.Follow(n.ctx, node.conn, done, nil))
}

func (n *network) height(node node) uint64 {
	n.t.Helper()
	height, err := node.conn.Height(n.ctx)
	fabrictest.Must(n.t, err)
	return height
}

// gauge reads one of the consenter's metrics that counts things.
func (n *network) gauge(node node, name string) (value int) {
	n.t.Helper()
	request, err := http.NewRequestWithContext(n.ctx, http.MethodGet, "http://"+node.Operations+"/metrics", nil)
	fabrictest.Must(n.t, err)
	response, err := http.DefaultClient.Do(request)
	fabrictest.Must(n.t, err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	fabrictest.Must(n.t, err)
	_, rest, _ := strings.Cut(string(text), fmt.Sprintf("\nconsensus_rcanopus_%s{channel=%q} ", name, n.Manifest.Channel))
	if _, err := fmt.Sscan(rest, &value); err != nil {
		n.t.Fatalf("node %s has no metric %s: %v", node.Name, name, err)
	}
	return value
}

func (n *network) awaitActiveGroups(witness node, wanted int) {
	n.t.Helper()
	n.await(func() error {
		if active := n.gauge(witness, "active_groups"); active != wanted {
			return fmt.Errorf("node %s sees %d active groups, want %d", witness.Name, active, wanted)
		}
		return nil
	})
}
