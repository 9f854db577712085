// Package devnet runs a whole network on 127.0.0.1, one orderer process per
// node, for development and tests.
//
// A network lives in one folder:
//
//	devnet.json   how it was made; written last, so it marks a whole network
//	network.json  the Manifest; there from when the channel is ready until Close
//	demo.block    the genesis block
//	crypto/       keys and certificates, in cryptogen's layout
//	nodes/NAME/   orderer.yaml, orderer.log and data/
//
// No path in the folder is absolute, so it can be moved while the network is down.
package devnet

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/vfs"
)

// What a new network gets where Options say nothing.
const (
	DefaultTopology = "3x4x1"
	DefaultBasePort = 7050
)

const (
	setupFile    = "devnet.json"
	manifestFile = "network.json"
	lockFile     = "devnet.lock"
	cryptoDir    = "crypto"
	nodesDir     = "nodes"
)

// Options describes a network. Only Dir is required. Topology, Protocol, PeerProtocol
// and BasePort say how the network is made: later they must be the same, or zero.
type Options struct {
	Dir string
	// Topology is GxSxN: groups, superleaves per group, nodes per superleaf.
	Topology string
	// Protocol is netgen.NewChannelProtocol if zero.
	Protocol topology.Protocol
	// PeerProtocol is "etcdraft" (the default) or "BFT".
	PeerProtocol string
	// BasePort is the first of PortsPerNode consecutive ports for each node.
	BasePort int
	// Orderer is the path of the binary. If empty, it is looked for beside
	// this program, then on PATH.
	Orderer string
	// Issued is when a new network's certificates begin; now if zero.
	Issued time.Time
	// ValidYears and Tuning are those of a new network; the defaults if zero.
	ValidYears int
	Tuning     topology.Tuning
	// OnExit hears, on another goroutine, of a node that ended unasked.
	OnExit func(node *Node, reason error)
}

// Network is an open network folder and its processes.
type Network struct {
	Folder
	Topology string
	// Nodes is in the order of Manifest.Orderers.
	Nodes []*Node
	// Resumed tells whether the folder already held the network.
	Resumed bool

	onExit func(*Node, error)
	lock   io.Closer
}

// Open makes a network in a folder, or takes up the one that is there. It starts
// no process. The folder is locked until Close.
func Open(options Options) (*Network, error) {
	if options.Dir == "" {
		return nil, errors.New("no folder is named for the network; give one with --dir")
	}
	if err := options.check(); err != nil {
		return nil, err
	}
	network := &Network{onExit: options.OnExit}
	var err error
	if options.Orderer, err = findOrderer(options.Orderer); err != nil {
		return nil, err
	}
	if network.Dir, err = filepath.Abs(options.Dir); err == nil {
		err = os.MkdirAll(network.Dir, 0o755)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot make folder %q (%w); choose another with --dir", options.Dir, err)
	}
	if network.lock, err = vfs.OS.Lock(network.Path(lockFile)); err != nil {
		return nil, fmt.Errorf("cannot use folder %q: %w", options.Dir, err)
	}
	if err := network.load(options); err != nil {
		return nil, errors.Join(err, network.lock.Close())
	}
	return network, nil
}

func (n *Network) load(options Options) error {
	saved, err := readSetup(n.Path(setupFile))
	switch {
	case errors.Is(err, fs.ErrNotExist):
		saved, err = create(n.Dir, options)
	case err == nil:
		n.Resumed = true
		err = saved.checkResume(n.Dir, options)
	}
	if err != nil {
		return err
	}
	n.Manifest, n.Topology = saved.Network, saved.Topology
	for _, orderer := range n.Manifest.Orderers {
		n.Nodes = append(n.Nodes, &Node{Orderer: orderer, Program: options.Orderer, network: n})
	}
	return n.removeManifest()
}

// Start runs every node that is not running, joins those that lack the channel,
// waits until all accept transactions, and writes network.json.
func (n *Network) Start(ctx context.Context) error {
	for _, node := range n.Nodes {
		if node.PID() != 0 {
			continue
		}
		if err := node.Start(); err != nil {
			return err
		}
	}
	group, ctx := errgroup.WithContext(ctx)
	for _, node := range n.Nodes {
		group.Go(func() error {
			if err := node.Join(ctx, n.Path(n.Manifest.Genesis)); err != nil {
				return err
			}
			return node.WaitHealthy(ctx)
		})
	}
	if err := group.Wait(); err != nil {
		return err
	}
	for i, node := range n.Nodes {
		n.Manifest.Orderers[i].ProcessID = node.PID()
	}
	return n.WriteManifest()
}

// Stop asks all nodes to exit and waits for them. The error names those that
// did not exit cleanly.
func (n *Network) Stop() error {
	errs := make([]error, len(n.Nodes))
	var stopping sync.WaitGroup
	for i, node := range n.Nodes {
		stopping.Go(func() { errs[i] = node.Stop() })
	}
	stopping.Wait()
	return errors.Join(errs...)
}

// Close stops the network and unlocks its folder. It removes network.json,
// whose process IDs may soon belong to other programs.
func (n *Network) Close() error {
	return errors.Join(n.removeManifest(), n.Stop(), n.lock.Close())
}

func (n *Network) removeManifest() error {
	if err := os.Remove(n.ManifestPath()); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

func findOrderer(given string) (string, error) {
	candidates := []string{given}
	if given == "" {
		candidates = []string{"orderer"}
		if self, err := os.Executable(); err == nil {
			candidates = []string{filepath.Join(filepath.Dir(self), "orderer"), "orderer"}
		}
	}
	for _, candidate := range candidates {
		if path, err := exec.LookPath(candidate); err == nil {
			return filepath.Abs(path)
		}
	}
	return "", fmt.Errorf("no orderer program at %q; run \"make build\", which puts it beside rcanopus, or add its folder to PATH", candidates)
}
