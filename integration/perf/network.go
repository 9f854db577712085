package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/rcanopus/rcanopus/integration/internal/relay"
	"github.com/rcanopus/rcanopus/internal/bench"
	"github.com/rcanopus/rcanopus/internal/devnet"
	"github.com/rcanopus/rcanopus/internal/ordererconn"
)

// system is a kind of orderer.
type system string

const (
	rcanopus  system = "RCanopus"
	stockBFT  system = "Fabric BFT"
	stockRaft system = "Fabric Raft"
)

const (
	patience     = 2 * time.Minute
	pollInterval = 100 * time.Millisecond
	// Both kinds of orderer get this many streams in all.
	usualStreams = 16
	// A large stock BFT network sometimes never orders its first block, or leaves a follower behind for good.
	stockTries = 3
)

// setting is a network to measure. Stock orderers take the places of the topology's nodes.
type setting struct {
	system   system
	topology string
	// shape, unless nil, puts the relay between the nodes.
	shape *relay.Shape
}

func (s setting) String() string {
	if s.shape == nil || *s.shape == (relay.Shape{}) {
		return fmt.Sprintf("%s %s", s.system, s.topology)
	}
	return fmt.Sprintf("%s %s, %v round trips, %.0f Mbit/s", s.system, s.topology, s.shape.RoundTrip, s.shape.BitsPerSecond/1e6)
}

// network is a running setting.
type network struct {
	setting
	*devnet.Network
	lab *lab
	// ports has each node's real gRPC port, and after those its port for profiles.
	ports   *devnet.Ports
	relay   *relay.Relay
	conns   []*ordererconn.Conn
	service bench.Service
}

// with runs work on a fresh network that has committed its first transactions. If that is a stock one and it fails,
// work begins again on another.
func (l *lab) with(ctx context.Context, s setting, work func(*network) error) error {
	for try := 1; ; try++ {
		err := l.withOne(ctx, s, work)
		if err == nil || s.system == rcanopus || try == stockTries || ctx.Err() != nil {
			return err
		}
		fmt.Fprintf(os.Stderr, "%v\nTrying again.\n", err)
	}
}

// withOne keeps the network's folder after a failure.
func (l *lab) withOne(ctx context.Context, s setting, work func(*network) error) (err error) {
	dir, err := os.MkdirTemp("", "rcanopus-bench-")
	if err != nil {
		return err
	}
	defer func() {
		if err != nil && ctx.Err() == nil {
			err = fmt.Errorf("%v: %w\nThe logs and ledgers are kept in %s", s, err, dir)
		} else {
			err = errors.Join(err, os.RemoveAll(dir))
		}
	}()
	public, err := devnet.ReservePortsFor(s.topology)
	if err != nil {
		return err
	}
	defer public.Release()
	n := &network{setting: s, lab: l}
	if n.Network, err = devnet.Open(devnet.Options{Dir: dir, Topology: s.topology, BasePort: public.Base, Orderer: l.programOf(s.system)}); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, n.close()) }()
	if err := n.prepare(); err != nil {
		return err
	}
	if err := n.start(ctx); err != nil {
		return err
	}
	return work(n)
}

func (n *network) prepare() (err error) {
	if n.ports, err = devnet.ReservePorts(2 * len(n.Nodes)); err != nil {
		return err
	}
	var relayed []relay.Node
	for i, node := range n.Nodes {
		relayed = append(relayed, relay.Node{Group: node.Group, Public: node.Address, Private: n.address(i)})
		if err := n.configure(i); err != nil {
			return err
		}
	}
	if n.shape != nil {
		if n.relay, err = relay.Start(relayed, *n.shape, (&diallers{pids: n.pids}).find); err != nil {
			return err
		}
	}
	if n.system != rcanopus {
		return n.writeStockGenesis()
	}
	return nil
}

// address is where a node listens. Clients dial it directly, never through the relay.
func (n *network) address(node int) string {
	if n.shape == nil {
		return n.Nodes[node].Address
	}
	return n.ports.Address(node)
}

func (n *network) profileAddress(node int) string { return n.ports.Address(len(n.Nodes) + node) }

var listenPort = regexp.MustCompile(`ListenPort: \d+`)

func (n *network) configure(node int) error {
	file := filepath.Join(n.Nodes[node].Dir(), "orderer.yaml")
	text, err := os.ReadFile(file)
	if err != nil {
		return err
	}
	_, port, _ := strings.Cut(n.address(node), ":")
	general := fmt.Sprintf("ListenPort: %s\n  Profile: {Enabled: %t, Address: %q}", port, n.lab.profiles != "", n.profileAddress(node))
	text = listenPort.ReplaceAllLiteral(text, []byte(general))
	if n.system != rcanopus {
		text = append(text, "Consensus: {WALDir: data/wal, SnapDir: data/snapshots}\n"...)
	}
	return os.WriteFile(file, text, 0o644)
}

func (n *network) start(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	if err := n.Start(ctx); err != nil {
		return err
	}
	n.service = bench.Service{Patience: patience}
	for i := range n.Nodes {
		conn, err := n.dial(i)
		if err != nil {
			return err
		}
		n.service.Receivers = append(n.service.Receivers, conn)
	}
	if n.system != rcanopus {
		leader, err := n.awaitStockLeader(ctx)
		if err != nil {
			return err
		}
		all := n.service.Receivers
		n.service.Receivers, n.service.Others = all[leader:leader+1], slices.Concat(all[:leader], all[leader+1:])
	}
	// The first blocks open the connections between the nodes.
	workload, err := n.sign(ctx, bench.Load{Transactions: 2 * len(n.Nodes), Rate: float64(2 * len(n.Nodes))})
	if err == nil {
		_, err = workload.Run(ctx, n.service)
	}
	return err
}

// dial returns a connection that closes with the network.
func (n *network) dial(node int) (*ordererconn.Conn, error) {
	client := n.Manifest.Client
	conn, err := ordererconn.Options{
		Identity: ordererconn.Identity{MSPID: client.MSPID, MSPDir: n.Path(client.MSP)}, Address: n.address(node), TLSCA: n.Path(n.Manifest.TLSCA),
	}.Dial()
	if err == nil {
		n.conns = append(n.conns, conn)
	}
	return conn, err
}

func (n *network) awaitStockLeader(ctx context.Context) (int, error) {
	if n.system == stockBFT {
		return 0, nil // The lowest ID leads the first view. Under another leader the load would stall.
	}
	leads := fmt.Appendf(nil, "etcdraft_is_leader{channel=%q} 1", n.Manifest.Channel)
	for {
		for i, node := range n.Nodes {
			metrics, err := fetch(ctx, node.Operations, "/metrics")
			if err != nil {
				return 0, fmt.Errorf("looking for the leader: %w", err)
			}
			if bytes.Contains(metrics, leads) {
				return i, nil
			}
		}
		time.Sleep(pollInterval)
	}
}

var webClient = &http.Client{Transport: &http.Transport{DisableKeepAlives: true}}

func fetch(ctx context.Context, address, path string) ([]byte, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+address+path, nil)
	if err != nil {
		return nil, err
	}
	response, err := webClient.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("%s answers %s", request.URL, response.Status)
	}
	return io.ReadAll(response.Body)
}

func (n *network) pids() (pids []int) {
	for _, node := range n.Nodes {
		pids = append(pids, node.PID())
	}
	return pids
}

func (n *network) close() error {
	for _, conn := range n.conns {
		_ = conn.Close() // It fails only if it was closed.
	}
	devnet.Kill(n.Nodes...)
	if n.relay != nil {
		n.relay.Close()
	}
	if n.ports != nil {
		n.ports.Release()
	}
	return n.Close()
}
