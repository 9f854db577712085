package main

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"
	"golang.org/x/sync/errgroup"

	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/bench"
	"github.com/rcanopus/rcanopus/internal/devnet"
	"github.com/rcanopus/rcanopus/internal/ordererconn"
)

// Each scale check prints the usual case, and then the hard one.
var scaleChecks = []experiment{
	{"scale/ledger", longLedger}, {"scale/streams", manyStreams}, {"scale/peers", manyPeers},
	{"scale/size", largeEnvelopes}, {"scale/overload", overload}, {"scale/slow-group", slowGroup},
}

const usualTransactions = 30_000

var (
	oneNode  = setting{rcanopus, "1x1x1", nil}
	oneGroup = setting{rcanopus, "1x4x1", nil}
)

func printScaleHeader() {
	printHeader("Case", throughput.name, cpu.name, median.name, tail.name, peakMemory.name, "refusals")
}

// report measures a load and prints its row.
func (n *network) report(ctx context.Context, name string, load bench.Load) (figures, error) {
	f, err := n.measure(ctx, load)
	if err == nil {
		printRow(name, number(f.Throughput()), number(f.cpu), number(median.of(f)), number(tail.of(f)), number(f.peakMemory), fmt.Sprint(f.Refusals))
	}
	return f, err
}

// compareCases gives each case a fresh network.
func (l *lab) compareCases(ctx context.Context, s setting, cases []int, work func(*network, int) error) error {
	printScaleHeader()
	for _, size := range cases {
		if err := l.with(ctx, s, func(n *network) error { return work(n, size) }); err != nil {
			return err
		}
	}
	return nil
}

// longLedger kills and starts the node after the first load and after the tenth.
func longLedger(ctx context.Context, l *lab) error {
	const rounds = 10
	printHeader("Transactions in the ledger", cpu.name, peakMemory.name, "start after SIGKILL, ms", "memory after it, MiB")
	return l.with(ctx, oneNode, func(n *network) error {
		for round := 1; round <= rounds; round++ {
			f, err := n.measure(ctx, bench.Load{Transactions: usualTransactions})
			if err != nil {
				return err
			}
			if round > 1 && round < rounds {
				continue
			}
			devnet.Kill(n.Nodes...)
			began := time.Now()
			if err := n.Start(ctx); err != nil {
				return err
			}
			took := time.Since(began)
			memory, err := n.memory(residentNow)
			if err != nil {
				return err
			}
			if n.service.Receivers[0], err = n.dial(0); err != nil {
				return err
			}
			printRow(fmt.Sprint(round*f.Transactions), number(f.cpu), number(f.peakMemory), fmt.Sprint(took.Milliseconds()), number(memory))
		}
		return nil
	})
}

// manyStreams gives each stream a connection of its own, all to one node.
func manyStreams(ctx context.Context, l *lab) error {
	return l.compareCases(ctx, oneGroup, []int{200, 2000}, func(n *network, streams int) (err error) {
		n.service.Others = n.service.Receivers[1:]
		if n.service.Receivers, err = n.dialFirst(streams); err == nil {
			_, err = n.report(ctx, fmt.Sprintf("%d streams", streams), bench.Load{Transactions: 2 * usualTransactions, Streams: streams})
		}
		return err
	})
}

func (n *network) dialFirst(count int) ([]*ordererconn.Conn, error) {
	conns := make([]*ordererconn.Conn, count)
	for i := range conns {
		var err error
		if conns[i], err = n.dial(0); err != nil {
			return nil, err
		}
	}
	return conns, nil
}

// manyPeers has peers follow one node. The first stops reading at its first block.
func manyPeers(ctx context.Context, l *lab) error {
	const rate, seconds = 300, 8
	return l.compareCases(ctx, oneNode, []int{20, 200}, func(n *network, peers int) error {
		conns, err := n.dialFirst(peers)
		if err != nil {
			return err
		}
		following, stop := context.WithCancel(ctx)
		defer stop()
		var group errgroup.Group
		var connected sync.WaitGroup
		connected.Add(peers)
		for i, conn := range conns {
			group.Go(func() error { return n.followAsPeer(following, conn, i == 0, sync.OnceFunc(connected.Done)) })
		}
		connected.Wait()
		_, err = n.report(ctx, fmt.Sprintf("%d peers", peers), bench.Load{Transactions: rate * seconds, Rate: rate})
		if stop(); err != nil {
			return err
		}
		return group.Wait()
	})
}

func (n *network) followAsPeer(ctx context.Context, conn *ordererconn.Conn, stalls bool, connected func()) error {
	defer connected()
	for _, err := range conn.Follow(ctx, n.Manifest.Channel, 0, orderer.SeekInfo_BLOCK) {
		if err != nil && ctx.Err() == nil {
			return err
		}
		if connected(); stalls {
			<-ctx.Done()
		}
	}
	return nil
}

func largeEnvelopes(ctx context.Context, l *lab) error {
	return l.compareCases(ctx, oneGroup, []int{bench.UsualBytes, 10 * bench.UsualBytes}, func(n *network, size int) error {
		_, err := n.report(ctx, fmt.Sprintf("%d bytes", size), bench.Load{Transactions: usualTransactions / 2, Size: size})
		return err
	})
}

func overload(ctx context.Context, l *lab) error {
	printScaleHeader()
	return l.with(ctx, oneGroup, func(n *network) error {
		full, err := n.report(ctx, "full load", bench.Load{Transactions: usualTransactions})
		if err == nil {
			rate := 2 * full.Throughput()
			_, err = n.report(ctx, fmt.Sprintf("%.0f tx/s offered", rate), bench.Load{Transactions: 3 * usualTransactions, Rate: rate})
		}
		return err
	})
}

// slowGroup times the transactions of three groups, while the links of the fourth slow down beyond the report timeout.
func slowGroup(ctx context.Context, l *lab) error {
	const rate, seconds, healthyNodes = 50, 15, 12
	printScaleHeader()
	return l.with(ctx, setting{rcanopus, "4x4x1", regions}, func(n *network) error {
		n.service.Receivers, n.service.Others = n.service.Receivers[:healthyNodes], n.service.Receivers[healthyNodes:]
		if _, err := n.report(ctx, "no slow group", bench.Load{Transactions: rate * seconds / 3, Rate: rate}); err != nil {
			return err
		}
		lag := 3 * topology.DefaultTuning().ReportTimeout
		slow, slowNodes := n.Nodes[healthyNodes].Group, n.service.Others
		n.relay.Slow(slow, lag)
		n.service.Others = nil // their ledgers are compared once they can keep up
		if _, err := n.report(ctx, fmt.Sprintf("one group's round trips %v longer", lag), bench.Load{Transactions: rate * seconds, Rate: rate}); err != nil {
			return err
		}
		n.relay.Slow(slow, 0)
		n.service.Others = slowNodes
		_, err := n.report(ctx, "while it rejoins", bench.Load{Transactions: rate * seconds, Rate: rate})
		return err
	})
}
