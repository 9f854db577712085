// Package compose writes a Docker Compose project for a whole network, and
// joins that project's nodes to their channel.
package compose

import (
	"context"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/rcanopus/rcanopus/cmd/rcanopus/internal/protocolflag"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/devnet"
)

// Command returns "rcanopus compose".
func Command() *cobra.Command {
	var o options
	command := &cobra.Command{
		Use:   "compose --dir DIR",
		Short: "Write a Docker Compose project for a topology",
		Long: `Write keys, the genesis block of the channel "demo" and compose.yaml into a new
folder. Each group gets a Docker network, and the network "wan" links the groups.
Each node has a volume, and publishes its ports on 127.0.0.1 only.

"docker compose up -d" in DIR starts the nodes, and the service "join" then gives
them the channel. DIR/network.json lists the published addresses and the identities.`,
		Example: `  rcanopus compose --dir net                      three regions of four superleaves
  rcanopus compose --dir net --topology 1x4x3 --base-port 9050
  rcanopus compose --dir net --peer-image hyperledger/fabric-peer:3.1`,
		Args: cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			if err := create(o); err != nil {
				return err
			}
			fmt.Fprintf(command.OutOrStdout(), `Wrote topology %s to %q. In that folder:
  docker compose up -d            start it, from the image %s
  docker compose run --rm join    wait until it orders
  docker compose down             stop it; add -v to delete the ledgers
`, o.topology, o.dir, o.image)
			return nil
		},
	}
	flags := command.Flags()
	flags.StringVar(&o.dir, "dir", "", "new or empty `folder` for the project (required)")
	flags.StringVar(&o.topology, "topology", devnet.DefaultTopology, "groups, superleaves per group and nodes per superleaf, as `GxSxN`")
	protocolflag.Add(flags, &o.protocol)
	flags.StringVar(&o.peerProtocol, "peer-protocol", topology.PeerProtocolRaft, "how stock peers talk to the orderers: `etcdraft|BFT`")
	flags.StringVar(&o.image, "image", "rcanopus-orderer", "the orderers' `image`, from \"make image\"")
	flags.StringVar(&o.peerImage, "peer-image", "", "add a stock Fabric 3 peer to each group, from this `image`")
	flags.IntVar(&o.basePort, "base-port", devnet.DefaultBasePort,
		fmt.Sprintf("first published `port`; each orderer takes %d in a row, then each peer one", devnet.PortsPerNode))
	cobra.CheckErr(command.MarkFlagRequired("dir"))
	command.AddCommand(joinCommand())
	return command
}

func joinCommand() *cobra.Command {
	var dir string
	var peers []string
	var timeout time.Duration
	command := &cobra.Command{
		Use:   "join",
		Short: "Join a project's nodes to their channel, from inside the project",
		Long: `Give the genesis block to each orderer and peer that lacks the channel, and wait
until every orderer can order. The project's service "join" runs this.`,
		Example: "  docker compose run --rm join",
		Args:    cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			folder, err := devnet.ReadFolder(dir)
			if err != nil {
				return fmt.Errorf(`%w; run this as "docker compose run --rm join" in a project's folder`, err)
			}
			ctx, cancel := context.WithTimeoutCause(command.Context(), timeout, fmt.Errorf("waited %v", timeout))
			defer cancel()
			if err := join(ctx, folder, peers); err != nil {
				return err
			}
			fmt.Fprintf(command.OutOrStdout(), "Channel %q is ready on %d orderers and %d peers.\n", folder.Manifest.Channel, len(folder.Manifest.Orderers), len(peers))
			return nil
		},
	}
	flags := command.Flags()
	flags.StringVar(&dir, "dir", projectMount, "the project's `folder`")
	flags.StringSliceVar(&peers, "peer", nil, "a peer's `service`; may be repeated")
	flags.DurationVar(&timeout, "timeout", 5*time.Minute, "how long to wait for the channel to be ready")
	return command
}
