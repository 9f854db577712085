// Package demo shows a whole network at work, and checks what it did.
package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/devnet"
	"github.com/rcanopus/rcanopus/internal/devnet/traffic"
)

// sendingTime spreads the transactions over several cycles, slowly enough to watch.
const sendingTime = 2 * time.Second

// Options says what to run.
type Options struct {
	// Topology is GxSxN.
	Topology     string
	Transactions int
	// Protocol is that of new channels if zero.
	Protocol topology.Protocol
}

// Run starts a network in a temporary folder, loads it, and compares its ledgers.
func Run(ctx context.Context, options Options, out io.Writer) error {
	if options.Transactions < 1 {
		return fmt.Errorf("cannot submit %d transactions; give --transactions of at least 1", options.Transactions)
	}
	ports, err := devnet.ReservePortsFor(options.Topology)
	if err != nil {
		return err
	}
	defer ports.Release()
	dir, err := os.MkdirTemp("", "rcanopus-demo-")
	if err != nil {
		return fmt.Errorf("%w; set TMPDIR to a writable folder", err)
	}
	running, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	network, err := devnet.Open(devnet.Options{
		Dir: dir, Topology: options.Topology, Protocol: options.Protocol, BasePort: ports.Base,
		OnExit: func(node *devnet.Node, reason error) { fail(fmt.Errorf("node %s ended: %w", node.Name, reason)) },
	})
	if err != nil {
		return errors.Join(err, os.RemoveAll(dir))
	}
	err = errors.Join(show(running, network, options.Transactions, out), network.Close())
	switch {
	case errors.Is(ctx.Err(), context.Canceled):
		return errors.Join(errors.New("interrupted"), os.RemoveAll(dir))
	case err != nil:
		return fmt.Errorf("%w\nThe logs and ledgers are kept in %q", err, dir)
	}
	return os.RemoveAll(dir)
}

func show(ctx context.Context, network *devnet.Network, transactions int, out io.Writer) error {
	fmt.Fprintf(out, "Starting topology %s: %s on 127.0.0.1.\n", network.Topology, count(len(network.Nodes), "orderer"))
	began := time.Now()
	if err := network.Start(ctx); err != nil {
		return err
	}
	fmt.Fprintf(out, "Channel %q is ready after %.1f s.\n", network.Manifest.Channel, time.Since(began).Seconds())

	genesis, err := network.Genesis()
	if err != nil {
		return err
	}
	audit, err := traffic.NewAudit(genesis)
	if err != nil {
		return err
	}
	client, err := network.Connect()
	if err != nil {
		return err
	}
	defer client.Close()

	streams, regions := plan(network.Nodes, client.Conns, transactions)
	fmt.Fprintf(out, "Submitting %s in %s, and following node %s.\n\n",
		count(transactions, "signed transaction"), count(len(regions), "region"), client.Conns[0].Name)
	blocks := newTable(out, audit, regions)
	group, loading := errgroup.WithContext(ctx)
	load := traffic.Start(loading, streams...)
	audit.Expect(load)
	group.Go(load.Wait)
	group.Go(func() error {
		done := func() bool { return blocks.committed() == transactions }
		return audit.Follow(loading, client.Conns[0], done, blocks.add)
	})
	if err := group.Wait(); err != nil {
		return err
	}
	fmt.Fprintf(out, "\nCommitted %s in %s over %s, each once and in its stream's order.\n",
		count(transactions, "transaction"), count(int(audit.Height()-1), "block"), count(blocks.cycles, "cycle"))

	if err := audit.Compare(ctx, client.Conns...); err != nil {
		return err
	}
	fmt.Fprintf(out, "All ledgers agree: %s at height %d, with every hash and signature checked.\n", count(len(client.Conns), "node"), audit.Height())
	return nil
}

// plan deals the transactions to the nodes, one region after another in turn,
// so that even a few reach every region.
func plan(nodes []*devnet.Node, conns []*traffic.Conn, transactions int) ([]*traffic.Stream, []*region) {
	var regions []*region
	for i, node := range nodes {
		if i == 0 || node.Group != nodes[i-1].Group {
			regions = append(regions, &region{name: node.Group})
		}
	}
	regionSize := len(nodes) / len(regions)
	var streams []*traffic.Stream
	for turn := range min(len(nodes), transactions) {
		home := turn % len(regions)
		share := (transactions - turn + len(nodes) - 1) / len(nodes)
		stream := &traffic.Stream{
			Conns:    []*traffic.Conn{conns[home*regionSize+turn/len(regions)]},
			Count:    share,
			Interval: sendingTime / time.Duration(share),
		}
		streams, regions[home].streams = append(streams, stream), append(regions[home].streams, stream)
	}
	return streams, regions[:min(len(regions), transactions)]
}

func count(n int, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}
