package proofs

import (
	"context"
	"errors"
	"fmt"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/spf13/cobra"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/client"
	"github.com/rcanopus/rcanopus/cmd/rcanopus/internal/configfile"
)

// SubmitCommand returns "rcanopus submit".
func SubmitCommand() *cobra.Command {
	var orderers remote
	var data, dataFile, envelopeFile string
	command := &cobra.Command{
		Use:   "submit --block FILE (--data TEXT | --data-file FILE | --envelope FILE)",
		Short: "Order a transaction, and verify the proof that it is committed",
		Long: `Order a transaction, and verify the proof that it is committed.

It goes to the nearest superleaf and, if no proof comes, to more of them. Data is
signed as a new transaction of type MESSAGE each time. An envelope may be
submitted any number of times, and is ordered once.`,
		Example: `  rcanopus submit --block demo.block --msp-id Org1MSP --msp user/msp --data hello --output hello.proof`,
		Args: func(command *cobra.Command, args []string) error {
			given := 0
			for _, flag := range []string{"data", "data-file", "envelope"} {
				if command.Flags().Changed(flag) {
					given++
				}
			}
			if given != 1 || len(args) > 0 {
				return errors.New("say what to submit with one of --data, --data-file and --envelope, and no other argument")
			}
			return nil
		},
		RunE: func(command *cobra.Command, _ []string) error {
			return orderers.prove(command, func(ctx context.Context, c *client.Client) (*client.Commit, error) {
				var signed *common.Envelope
				var err error
				switch flags := command.Flags(); {
				case flags.Changed("envelope"):
					signed, err = readEnvelope(envelopeFile)
				case flags.Changed("data-file"):
					signed, err = signFile(c, dataFile)
				default:
					signed, err = c.NewEnvelope([]byte(data))
				}
				if err != nil {
					return nil, err
				}
				commit, err := c.Submit(ctx, signed)
				if err != nil && ctx.Err() != nil {
					err = fmt.Errorf(`%w; it may yet be committed, so look for it with "rcanopus proof fetch --wait" before you make another`, err)
				}
				return commit, err
			})
		},
	}
	orderers.addFlags(command)
	command.Flags().StringVar(&data, "data", "", "the `text` to order")
	command.Flags().StringVar(&dataFile, "data-file", "", "a `file` whose bytes to order")
	command.Flags().StringVar(&envelopeFile, "envelope", "", "a `file` with a signed, marshalled Envelope")
	return command
}

func signFile(c *client.Client, path string) (*common.Envelope, error) {
	data, err := configfile.Read(path)
	if err != nil {
		return nil, err
	}
	return c.NewEnvelope(data)
}

func readEnvelope(path string) (*common.Envelope, error) {
	encoded, err := configfile.Read(path)
	if err != nil {
		return nil, err
	}
	signed := &common.Envelope{}
	if proto.Unmarshal(encoded, signed) != nil || len(signed.Payload) == 0 {
		return nil, fmt.Errorf("%q is not a marshalled Envelope; to order its bytes as they are, use --data-file", path)
	}
	return signed, nil
}
