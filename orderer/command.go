package orderer

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/internal/version"
)

func newCommand(newConsenter func(chain.Host) (chain.Consenter, error)) *cobra.Command {
	run := func(*cobra.Command, []string) error { return start(newConsenter) }
	root := &cobra.Command{
		Use:   "orderer",
		Short: "Run an RCanopus ordering node for Hyperledger Fabric",
		Long: `Run an RCanopus ordering node for Hyperledger Fabric. With no command, it starts.

Settings come from orderer.yaml in the folder FABRIC_CFG_PATH, and from ORDERER_* variables.`,
		Example: `  FABRIC_CFG_PATH=/etc/hyperledger/fabric orderer
  ORDERER_OPERATIONS_LISTENADDRESS=127.0.0.1:8443 orderer    with a status page at /status there
  FABRIC_LOGGING_SPEC=orderer.deliver=debug:info orderer
  source <(orderer completion bash)`,
		Version: version.Version, SilenceErrors: true, SilenceUsage: true, RunE: run,
	}
	root.SetVersionTemplate(version.Report("orderer"))
	root.AddCommand(
		&cobra.Command{Use: "start", Short: "Run the node until SIGTERM", Example: "  FABRIC_CFG_PATH=config orderer start", RunE: run},
		&cobra.Command{
			Use: "health", Short: "Ask the node with these settings whether it can order; exit code 0 if so",
			Example: "  FABRIC_CFG_PATH=config orderer health",
			RunE: func(*cobra.Command, []string) error {
				if err := checkHealth(); err != nil {
					return err
				}
				fmt.Println("healthy")
				return nil
			},
		},
		&cobra.Command{Use: "version", Short: "Print the version", Run: func(*cobra.Command, []string) { fmt.Print(version.Report("orderer")) }},
	)
	const remedy = `run "orderer --help" for usage`
	for _, command := range append(root.Commands(), root) {
		command.ValidArgsFunction = cobra.NoFileCompletions
		command.Args = func(_ *cobra.Command, args []string) error {
			if len(args) > 0 {
				return fmt.Errorf("there is no command %q; %s", args[0], remedy)
			}
			return nil
		}
	}
	root.SetFlagErrorFunc(func(_ *cobra.Command, err error) error { return fmt.Errorf("%w; %s", err, remedy) })
	return root
}
