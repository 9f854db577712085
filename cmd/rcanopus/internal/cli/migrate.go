package cli

import (
	"cmp"
	"context"
	"errors"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/rcanopus/rcanopus/cmd/rcanopus/internal/migrate"
	"github.com/rcanopus/rcanopus/cmd/rcanopus/internal/protocolflag"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/configtx"
	"github.com/rcanopus/rcanopus/internal/ordererconn"
	"github.com/rcanopus/rcanopus/internal/vfs"
)

const updateUsage = "the `file` in which several administrators gather their signatures; each runs this command in turn"

func migrateCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "migrate",
		Short: "Move a channel from Fabric's Raft or BFT orderer to RCanopus",
		Long: `Move a channel from Fabric's Raft or BFT orderer to RCanopus, with its whole
ledger and without touching its peers. The stock orderer's files are only read.
Every step has --dry-run, and may be run again after an interruption.

  prepare --dry-run   rehearse, while the channel runs
  import              on each node, beforehand: copy most of the ledger
  begin               enter maintenance mode
  prepare             make the switch block, then stop the stock orderers
  sign                on each stock consenter
  switch              on each RCanopus node, then start it
  finish              leave maintenance mode

docs/migration.md has the whole procedure.`,
		Example: `  rcanopus migrate import --channel trade --ledger /var/hyperledger/production/orderer
  rcanopus migrate begin --channel trade --orderer o1:7050,o2:7050,o3:7050 --tls-ca ca.crt --msp-id OrdererMSP --msp admin/msp
  rcanopus migrate prepare --channel trade --ledger ... --topology topology.yaml --msp-id OrdererMSP --msp admin/msp
  rcanopus migrate sign --channel trade --ledger ... --msp-id OrdererMSP --msp orderer1/msp
  rcanopus migrate switch --channel trade --ledger ... --block switch.block
  rcanopus migrate finish --channel trade --orderer ... --tls-ca ... --msp-id ... --msp ...
  rcanopus migrate cancel --channel trade --orderer ... --tls-ca ... --msp-id ... --msp ...`,
		Args: cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error { return command.Help() },
	}
	command.AddCommand(
		migrateImportCommand(), migratePrepareCommand(), migrateSignCommand(), migrateSwitchCommand(),
		serviceStep("begin", "Put the stock channel in maintenance mode", migrate.Service.Begin),
		serviceStep("finish", "Take the switched channel out of maintenance mode; there is no way back from here", migrate.Service.Finish),
		serviceStep("cancel", "Take the stock channel out of maintenance mode; never after finish", migrate.Service.Cancel),
	)
	return command
}

func migrationStep(name, short string, run *migrate.Run, do func(context.Context) error) *cobra.Command {
	command := &cobra.Command{Use: name, Short: short, Args: cobra.NoArgs, RunE: func(command *cobra.Command, _ []string) error {
		run.Out = command.OutOrStdout()
		return do(command.Context())
	}}
	command.Flags().StringVar(&run.Channel, "channel", "", "the channel's `name` (required)")
	command.Flags().BoolVar(&run.DryRun, "dry-run", false, "check all that can be checked, and change nothing")
	return withRequired(command, "channel")
}

func withRequired(command *cobra.Command, flags ...string) *cobra.Command {
	for _, flag := range flags {
		cobra.CheckErr(command.MarkFlagRequired(flag))
	}
	return command
}

func nodeStep(name, short string, do func(context.Context, migrate.Node) error) *cobra.Command {
	var node migrate.Node
	command := migrationStep(name, short, &node.Run, func(ctx context.Context) error {
		node.Data.Disk, node.Data.Location = vfs.OS, cmp.Or(node.Data.Location, node.Stock)
		return do(ctx, node)
	})
	command.Flags().StringVar(&node.Stock, "ledger", "", "the stock orderer's FileLedger.Location, a `folder` (required)")
	command.Flags().StringVar(&node.Data.Location, "to", "", "the RCanopus orderer's FileLedger.Location, if it is another `folder`")
	return withRequired(command, "ledger")
}

func migrateImportCommand() *cobra.Command {
	return nodeStep("import", "Verify and copy the stock ledger so far; its orderer may be running", func(ctx context.Context, node migrate.Node) error {
		return node.Import(ctx)
	})
}

func migratePrepareCommand() *cobra.Command {
	var (
		identity        ordererconn.Identity
		admin           migrate.Admin
		planFile, block string
		protocol        topology.Protocol
	)
	command := nodeStep("prepare", "Make the switch block, as an administrator of an orderer organisation", func(ctx context.Context, node migrate.Node) error {
		plan, err := configtx.ReadPlan(planFile)
		if err != nil {
			return err
		}
		if admin.Signer, err = identity.Signer(); err != nil {
			return err
		}
		return node.Prepare(ctx, plan, protocol, admin, block)
	})
	flags := command.Flags()
	identity.AddFlags(flags)
	flags.StringVar(&planFile, "topology", "", "the topology `file` (required)")
	protocolflag.Add(flags, &protocol)
	flags.StringVar(&block, "block", "switch.block", "the `file` to write")
	flags.StringVar(&admin.UpdateFile, "update", "", updateUsage)
	return withRequired(command, "topology")
}

func migrateSignCommand() *cobra.Command {
	var identity ordererconn.Identity
	var block, consenter string
	command := nodeStep("sign", "Sign the switch block as a stopped stock consenter, with that orderer's own MSP", func(ctx context.Context, node migrate.Node) error {
		signer, err := identity.Signer()
		if err != nil {
			return err
		}
		return node.Sign(ctx, block, signer, consenter)
	})
	flags := command.Flags()
	identity.AddFlags(flags)
	flags.StringVar(&block, "block", "switch.block", "the `file` that gets the signature")
	flags.StringVar(&consenter, "consenter", "", "this node's `HOST:PORT` among the Raft consenters, if the topology does not list it there")
	return command
}

func migrateSwitchCommand() *cobra.Command {
	var blocks []string
	command := nodeStep("switch", "Give RCanopus the stock ledger and the signed switch block", func(ctx context.Context, node migrate.Node) error {
		return node.Switch(ctx, blocks...)
	})
	command.Flags().StringArrayVar(&blocks, "block", []string{"switch.block"}, "the signed block's `file`; repeat it for copies that were signed apart")
	return command
}

func serviceStep(name, short string, do func(migrate.Service, context.Context) error) *cobra.Command {
	var (
		service migrate.Service
		options ordererconn.Options
		timeout time.Duration
	)
	command := migrationStep(name, short, &service.Run, func(ctx context.Context) (err error) {
		if err := checkTimeout(timeout); err != nil {
			return err
		}
		for address := range strings.SplitSeq(options.Address, ",") {
			options.Address = strings.TrimSpace(address)
			conn, dialErr := options.Dial()
			if dialErr != nil {
				return dialErr
			}
			defer func() { err = errors.Join(err, conn.Close()) }()
			service.Admin.Signer, service.Orderers = conn.Signer, append(service.Orderers, conn)
		}
		ctx, cancel := withPatience(ctx, timeout)
		defer cancel()
		return do(service, ctx)
	})
	flags := command.Flags()
	options.AddFlags(flags)
	flags.Lookup("orderer").Usage = "every consenter's `HOST:PORT`, joined by commas (required)"
	flags.StringVar(&service.Admin.UpdateFile, "update", "", updateUsage)
	flags.DurationVar(&timeout, "timeout", 2*time.Minute, "how long to wait for the orderers")
	return withRequired(command, "orderer")
}
