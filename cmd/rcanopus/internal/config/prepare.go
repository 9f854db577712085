package config

import (
	"errors"
	"fmt"
	"io"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/spf13/cobra"

	"github.com/rcanopus/rcanopus/cmd/rcanopus/internal/configfile"
	"github.com/rcanopus/rcanopus/internal/configtx"
)

type preparation struct {
	configtx.Change
	block, topology, output string
	force                   bool
}

func prepareCommand() *cobra.Command {
	var p preparation
	command := &cobra.Command{
		Use:   "prepare --block FILE --output FILE CHANGE...",
		Short: "Prepare an update, and say what the channel would tolerate afterwards",
		Long: `Prepare an unsigned update. BlockValidation and the endpoints are derived.

A --topology file lists organisations, members and settings, in the form that
"rcanopus genesis" reads. A new name is added, a known one is changed, and what
the file leaves out stays as it is. Removals come first, so one update can
replace a member.

--upgrade moves the channel to protocol 2, which cannot be undone. The orderer
refuses that update while a node runs a release without protocol 2. Every other
update keeps the channel's protocol.`,
		Example: `  rcanopus config prepare --block config.block --output 1.tx --topology asia.yaml --organizations-only
  rcanopus config prepare --block config.block --output 2.tx --topology asia.yaml
  rcanopus config prepare --block config.block --output 3.tx --remove-node bank-2 --topology bank-4.yaml
  rcanopus config prepare --block config.block --output 4.tx --set batch-interval=50ms
  rcanopus config prepare --block config.block --output 5.tx --upgrade`,
		Args: cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error { return p.run(command.OutOrStdout()) },
	}
	flags := command.Flags()
	flags.StringVar(&p.block, "block", "", blockUsage+" (required)")
	flags.StringVar(&p.output, "output", "", "the `file` to write (required)")
	flags.BoolVar(&p.force, "force", false, "replace the output file")
	flags.StringVar(&p.topology, "topology", "", "a `file` of organisations, members and settings to add or change")
	flags.BoolVar(&p.OrganizationsOnly, "organizations-only", false, "take only the file's organisations, so that their nodes can follow the channel")
	flags.StringSliceVar(&p.RemoveNodes, "remove-node", nil, "remove nodes, by `name`")
	flags.StringSliceVar(&p.RemoveSuperleaves, "remove-superleaf", nil, "remove superleaves, each as `GROUP/SUPERLEAF`")
	flags.StringSliceVar(&p.RemoveGroups, "remove-group", nil, "remove groups, by `name`")
	flags.StringSliceVar(&p.RemoveOrganizations, "remove-organization", nil, "remove orderer organisations that run no node, by `MSP-ID`")
	flags.StringSliceVar(&p.Settings, "set", nil, "change tuning, each as `KEY=VALUE`")
	flags.BoolVar(&p.Upgrade, "upgrade", false, "move the channel to protocol 2; this cannot be undone")
	return require(command, "block", "output")
}

func (p preparation) run(out io.Writer) error {
	current, err := readConfig(p.block)
	if err != nil {
		return err
	}
	if p.topology != "" {
		if p.Plan, err = configtx.ReadPlan(p.topology); err != nil {
			return err
		}
	}
	wanted, err := p.Apply(current)
	if err != nil {
		return err
	}
	if len(current.Differences(wanted)) == 0 {
		if p.Upgrade {
			return errors.New("the channel runs protocol 2 already, so there is nothing to update")
		}
		return errors.New("the channel is already as asked, so there is nothing to update; name a change with --topology, --set, --upgrade or a --remove flag")
	}
	update, err := configfile.NewUpdate(current, wanted.Proto())
	if err != nil {
		return err
	}
	if _, err := review(out, current, update); err != nil {
		return err
	}
	unsigned, err := update.Envelope()
	if err != nil {
		return err
	}
	return writeUpdate(out, p.output, unsigned, p.force)
}

func writeUpdate(out io.Writer, path string, update *common.Envelope, replace bool) error {
	if err := configfile.Write(path, update, replace); err != nil {
		return err
	}
	_, err := fmt.Fprintf(out, "Wrote %q.\n", path)
	return err
}
