// Package config holds the commands that show and change a running channel's topology.
package config

import (
	"context"
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/cmd/rcanopus/internal/configfile"
	"github.com/rcanopus/rcanopus/cmd/rcanopus/internal/report"
	"github.com/rcanopus/rcanopus/internal/ordererconn"
)

const blockUsage = "the `file` of the channel's last config block, from \"rcanopus config fetch\""

// Command returns "rcanopus config".
func Command() *cobra.Command {
	command := &cobra.Command{
		Use:   "config",
		Short: "Show and change a channel's members, tuning and certificates",
		Long: `Show and change a channel's members, tuning and certificates.

A change takes four steps: fetch the config, prepare the update, have admins
sign it, and submit it. Only the first and the last need the network.`,
		Example: `  rcanopus config fetch --channel trade --output config.block --orderer ... --tls-ca ... --msp-id ... --msp ...
  rcanopus config prepare --block config.block --topology new-nodes.yaml --output update.tx
  rcanopus config show --block config.block update.tx
  rcanopus config sign update.tx --block config.block --msp-id ... --msp ...
  rcanopus config submit update.tx --orderer ... --tls-ca ... --msp-id ... --msp ...`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) > 0 {
				return fmt.Errorf("unknown command %q; use fetch, show, prepare, sign or submit", args[0])
			}
			return nil
		},
		RunE: func(command *cobra.Command, _ []string) error { return command.Help() },
	}
	command.AddCommand(fetchCommand(), showCommand(), prepareCommand(), signCommand(), submitCommand())
	return command
}

func require(command *cobra.Command, flags ...string) *cobra.Command {
	for _, flag := range flags {
		cobra.CheckErr(command.MarkFlagRequired(flag))
	}
	return command
}

// remote is the flags of a command that talks to an orderer.
type remote struct {
	ordererconn.Options
	timeout time.Duration
}

func (r *remote) addFlags(command *cobra.Command) {
	r.AddFlags(command.Flags())
	command.Flags().DurationVar(&r.timeout, "timeout", time.Minute, "how long to wait for the orderer")
	require(command, "orderer", "msp-id", "msp")
}

func (r *remote) with(ctx context.Context, use func(context.Context, *ordererconn.Conn) error) error {
	conn, err := r.Dial()
	if err != nil {
		return err
	}
	defer conn.Close()
	ctx, cancel := context.WithTimeoutCause(ctx, r.timeout, fmt.Errorf("waited %v; try another orderer, or a longer --timeout", r.timeout))
	defer cancel()
	return use(ctx, conn)
}

func readConfig(path string) (*channelconfig.Config, error) {
	block, err := configfile.ReadBlock(path)
	if err != nil {
		return nil, err
	}
	config, err := channelconfig.New(block.Channel, block.Config)
	if err != nil {
		return nil, fmt.Errorf("%q: %w", path, err)
	}
	return config, nil
}

func fetchCommand() *cobra.Command {
	var orderer remote
	var channel, output string
	command := &cobra.Command{
		Use:   "fetch --channel NAME [--output FILE]",
		Short: "Fetch a channel's config from an orderer, and show its topology",
		Args:  cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			return orderer.with(command.Context(), func(ctx context.Context, conn *ordererconn.Conn) error {
				return fetch(ctx, conn, channel, output, command.OutOrStdout())
			})
		},
	}
	orderer.addFlags(command)
	command.Flags().StringVar(&channel, "channel", "", "the channel's `name` (required)")
	command.Flags().StringVar(&output, "output", "", "write the config block to this `file`, replacing it")
	return require(command, "channel")
}

func fetch(ctx context.Context, conn *ordererconn.Conn, channel, output string, out io.Writer) error {
	block, err := conn.ConfigBlock(ctx, channel)
	if err != nil {
		return err
	}
	config, err := channelconfig.FromBlock(block)
	if err != nil {
		return err
	}
	if config.ChannelID() != channel {
		return fmt.Errorf("the orderer sent the config of channel %s in place of %q; ask another orderer", config.ChannelID(), channel)
	}
	if !config.HasOrdererCapability(channelconfig.RCanopusCapability) {
		fmt.Fprintf(out, "Channel %s is a stock %s channel, and has no topology.\n", channel, config.ConsensusType())
	} else if err := report.Channel(out, config, time.Now()); err != nil {
		return err
	}
	if output == "" {
		return nil
	}
	if err := configfile.Write(output, block, true); err != nil {
		return err
	}
	_, err = fmt.Fprintf(out, "\nWrote block %d to %q.\n", block.Header.Number, output)
	return err
}

func showCommand() *cobra.Command {
	var block string
	command := &cobra.Command{
		Use:   "show --block FILE [UPDATE...]",
		Short: "Show the topology in a config block, or what an update would change",
		RunE: func(command *cobra.Command, paths []string) error {
			current, err := readConfig(block)
			if err != nil {
				return err
			}
			if len(paths) == 0 {
				return report.Channel(command.OutOrStdout(), current, time.Now())
			}
			update, err := readUpdates(paths)
			if err == nil {
				_, err = review(command.OutOrStdout(), current, update)
			}
			return err
		},
	}
	command.Flags().StringVar(&block, "block", "", blockUsage+" (required)")
	return require(command, "block")
}
