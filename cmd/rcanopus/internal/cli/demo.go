package cli

import (
	"time"

	"github.com/spf13/cobra"

	"github.com/rcanopus/rcanopus/cmd/rcanopus/internal/demo"
	"github.com/rcanopus/rcanopus/cmd/rcanopus/internal/protocolflag"
	"github.com/rcanopus/rcanopus/internal/devnet"
)

func demoCommand() *cobra.Command {
	var options demo.Options
	var timeout time.Duration
	command := &cobra.Command{
		Use:   "demo",
		Short: "Start a network, order transactions, compare the ledgers and exit",
		Long: `Start a network in a temporary folder on free ports, submit signed transactions
at every node, show the blocks and cycles as they commit, and check that all
nodes have the same ledger. The folder is removed unless something fails.`,
		Example: `  rcanopus demo
  rcanopus demo --topology 2x4x3 --transactions 5000`,
		Args: cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			if err := checkTimeout(timeout); err != nil {
				return err
			}
			ctx, cancel := withPatience(command.Context(), timeout)
			defer cancel()
			return demo.Run(ctx, options, command.OutOrStdout())
		},
	}
	flags := command.Flags()
	flags.StringVar(&options.Topology, "topology", devnet.DefaultTopology, topologyUsage)
	protocolflag.Add(flags, &options.Protocol)
	flags.IntVar(&options.Transactions, "transactions", 600, "how many transactions to submit in all")
	flags.DurationVar(&timeout, "timeout", 5*time.Minute, "how long the whole demo may take")
	return command
}
