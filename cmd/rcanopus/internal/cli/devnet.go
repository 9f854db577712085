package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/rcanopus/rcanopus/cmd/rcanopus/internal/protocolflag"
	"github.com/rcanopus/rcanopus/internal/devnet"
)

const topologyUsage = "groups, superleaves per group and nodes per superleaf, as `GxSxN`"

func devnetCommand() *cobra.Command {
	var options devnet.Options
	var timeout time.Duration
	command := &cobra.Command{
		Use:   "devnet --dir DIR",
		Short: "Run a network on this machine until interrupted",
		Long: `Run one orderer process per node on 127.0.0.1, with the channel "demo".

Once the channel accepts transactions, DIR/network.json lists the addresses,
process IDs and identities. A node that dies is not restarted. Run the command
again with the same DIR to resume the network with its ledgers.

The orderer program is looked for beside rcanopus, then on PATH.`,
		Example: `  rcanopus devnet --topology 3x4x1 --dir net     three regions of four superleaves
  rcanopus devnet --dir net                      resume that network
  rcanopus devnet --topology 1x4x3 --dir bft --peer-protocol BFT --base-port 9050`,
		Args: cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			if err := checkTimeout(timeout); err != nil {
				return err
			}
			return runDevnet(command.Context(), options, timeout, command.OutOrStdout(), command.ErrOrStderr())
		},
	}
	flags := command.Flags()
	flags.StringVar(&options.Dir, "dir", "", "`folder` for keys, ledgers and logs (required)")
	flags.StringVar(&options.Topology, "topology", "", topologyUsage+" (default "+devnet.DefaultTopology+")")
	protocolflag.Add(flags, &options.Protocol)
	flags.StringVar(&options.PeerProtocol, "peer-protocol", "", "how stock peers talk to the orderers: `etcdraft|BFT` (default etcdraft)")
	flags.IntVar(&options.BasePort, "base-port", 0,
		fmt.Sprintf("first `port`; each node takes %d in a row (default %d)", devnet.PortsPerNode, devnet.DefaultBasePort))
	flags.DurationVar(&timeout, "timeout", 2*time.Minute, "how long to wait for the channel to be ready")
	cobra.CheckErr(command.MarkFlagRequired("dir"))
	return command
}

func runDevnet(ctx context.Context, options devnet.Options, timeout time.Duration, stdout, stderr io.Writer) error {
	// Until the network is ready, a node's end is reported as Start's error.
	ready, closed := make(chan struct{}), make(chan struct{})
	defer close(closed)
	var reporting sync.Mutex
	options.OnExit = func(node *devnet.Node, reason error) {
		select {
		case <-ready:
		case <-closed:
			return
		}
		reporting.Lock()
		defer reporting.Unlock()
		if ctx.Err() == nil {
			fmt.Fprintf(stderr, "Node %s ended: %v\nIt stays down. To start it again, run orderer in %q.\n", node.Name, reason, node.Dir())
		}
	}
	began := time.Now()
	network, err := devnet.Open(options)
	if err != nil {
		return err
	}
	defer func() {
		if closeErr := network.Close(); closeErr != nil {
			fmt.Fprintf(stderr, "Warning: %v\n", closeErr)
		}
	}()
	verb := "Starting"
	if network.Resumed {
		verb = "Resuming"
	}
	fmt.Fprintf(stdout, "%s topology %s in %q.\n", verb, network.Topology, options.Dir)

	starting, cancel := withPatience(ctx, timeout)
	defer cancel()
	if err := network.Start(starting); err != nil {
		if ctx.Err() != nil {
			return errors.New("interrupted before the network was ready; run the command again to resume")
		}
		return err
	}
	if err := printNodes(stdout, network.Manifest); err != nil {
		return err
	}
	fmt.Fprintf(stdout, "Channel %q is ready after %.1f s. See %q. Press Ctrl-C to stop.\n",
		network.Manifest.Channel, time.Since(began).Seconds(), network.ManifestPath())
	close(ready)
	<-ctx.Done()
	fmt.Fprintln(stdout, "Stopping. Run the same command to resume.")
	return nil
}

func printNodes(out io.Writer, manifest devnet.Manifest) error {
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "\nNODE\tPID\tADDRESS\tADMIN\tOPERATIONS")
	for _, node := range manifest.Orderers {
		fmt.Fprintf(table, "%s\t%d\t%s\t%s\t%s\n", node.Name, node.ProcessID, node.Address, node.Admin, node.Operations)
	}
	fmt.Fprintln(table)
	return table.Flush()
}
