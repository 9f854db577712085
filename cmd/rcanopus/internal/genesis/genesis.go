// Package genesis is the command that makes a channel's first block.
package genesis

import (
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/spf13/cobra"

	"github.com/rcanopus/rcanopus/cmd/rcanopus/internal/configfile"
	"github.com/rcanopus/rcanopus/cmd/rcanopus/internal/protocolflag"
	"github.com/rcanopus/rcanopus/cmd/rcanopus/internal/report"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/configtx"
	"github.com/rcanopus/rcanopus/internal/netgen"
)

type options struct {
	configtx, profile, block, topology, channel, output string
	force                                               bool
	protocol                                            topology.Protocol
}

// Command returns "rcanopus genesis".
func Command() *cobra.Command {
	var o options
	command := &cobra.Command{
		Use:   "genesis (--configtx FILE --channel NAME | --block FILE) --output FILE",
		Short: "Make the genesis block of a channel",
		Long: `Make a channel's genesis block, for "osnadmin channel join" and "peer channel join".

The channel comes from a profile of configtx.yaml, or from a genesis block that
configtxgen made. Its topology is the profile's Orderer.RCanopus section, or a
--topology file with the same content:

  Groups:
    - Name: europe
      Superleaves:
        - Name: bank
          MSPID: BankMSP
          Nodes:
            - {Name: bank-1, Address: "orderer1.bank.example:7050", Identity: signcerts/cert.pem}`,
		Example: `  rcanopus genesis --configtx configtx.yaml --profile Trade --channel trade --output trade.block
  rcanopus genesis --block stock.block --topology topology.yaml --output trade.block`,
		Args: cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error { return o.run(command.OutOrStdout()) },
	}
	flags := command.Flags()
	flags.StringVar(&o.configtx, "configtx", "", "Fabric's configtx.yaml `file`")
	flags.StringVar(&o.profile, "profile", "", "the profile's `name`, if the file has several")
	flags.StringVar(&o.block, "block", "", "a genesis block `file` from configtxgen, in place of --configtx")
	flags.StringVar(&o.topology, "topology", "", "the topology `file`, unless the profile has an RCanopus section")
	flags.StringVar(&o.channel, "channel", "", "the channel's `name` (default: that of --block)")
	flags.StringVar(&o.output, "output", "", "the `file` to write (required)")
	protocolflag.Add(flags, &o.protocol)
	flags.BoolVar(&o.force, "force", false, "replace the output file")
	cobra.CheckErr(command.MarkFlagRequired("output"))
	return command
}

func (o options) run(out io.Writer) error {
	source, plan, err := o.readChannel()
	switch {
	case err != nil:
		return err
	case plan != nil && o.topology != "":
		return errors.New("the profile has an RCanopus section and --topology names another; leave one of the two out")
	case plan == nil && o.topology == "":
		return errors.New(`the channel has no topology; give --topology, or add an RCanopus section to the profile's Orderer section (see "rcanopus genesis --help")`)
	case plan == nil:
		if plan, err = configtx.ReadPlan(o.topology); err != nil {
			return err
		}
	}
	config, err := plan.Adopt(o.channel, source, o.protocol)
	if err != nil {
		return err
	}
	if err := errors.Join(config.Hazards()...); err != nil {
		return err
	}
	block, err := netgen.GenesisBlock(o.channel, config.Proto())
	if err != nil {
		return err
	}
	if err := configfile.Write(o.output, block, o.force); err != nil {
		return err
	}
	if err := report.Channel(out, config, time.Now()); err != nil {
		return err
	}
	_, err = fmt.Fprintf(out, "\nWrote %q. Join every orderer and peer with this same file.\n", o.output)
	return err
}

// readChannel returns the config to start from and its own plan, if any. It settles o.channel.
func (o *options) readChannel() (*common.Config, *configtx.Plan, error) {
	switch {
	case (o.configtx == "") == (o.block == ""):
		return nil, nil, errors.New("the channel needs one source; give either --configtx or --block")
	case o.block != "":
		config, err := o.readBlock()
		return config, nil, err
	case o.channel == "":
		return nil, nil, errors.New("the channel has no name; give one with --channel")
	}
	profile, err := configtx.ReadProfile(o.configtx, o.profile)
	if err != nil {
		return nil, nil, err
	}
	return profile.Config, profile.Plan, nil
}

func (o *options) readBlock() (*common.Config, error) {
	block, err := configfile.ReadBlock(o.block)
	switch {
	case err != nil:
		return nil, err
	case o.profile != "":
		return nil, errors.New("a block has no profiles; leave --profile out")
	case block.Number != 0:
		return nil, fmt.Errorf(`%q is block %d of a running channel, not a genesis block; to keep that channel's ledger, use "rcanopus migrate"`, o.block, block.Number)
	case o.channel == "":
		o.channel = block.Channel
	}
	return block.Config, nil
}
