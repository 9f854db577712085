// Package cli holds the commands of rcanopus.
package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"github.com/rcanopus/rcanopus/cmd/rcanopus/internal/benchmark"
	"github.com/rcanopus/rcanopus/cmd/rcanopus/internal/compose"
	"github.com/rcanopus/rcanopus/cmd/rcanopus/internal/config"
	"github.com/rcanopus/rcanopus/cmd/rcanopus/internal/genesis"
	"github.com/rcanopus/rcanopus/cmd/rcanopus/internal/ledgercheck"
	"github.com/rcanopus/rcanopus/cmd/rcanopus/internal/overview"
	"github.com/rcanopus/rcanopus/cmd/rcanopus/internal/proofs"
	"github.com/rcanopus/rcanopus/cmd/rcanopus/internal/resume"
	"github.com/rcanopus/rcanopus/internal/version"
)

// Exit codes.
const (
	exitFailure = 1
	exitUsage   = 2
)

// Run carries out a command line and returns the exit code. A command that runs
// until interrupted ends with ctx.
func Run(ctx context.Context, args []string, stdout, stderr io.Writer) int {
	understood := false
	root := &cobra.Command{
		Use:   "rcanopus",
		Short: "Run RCanopus, an ordering service for Hyperledger Fabric",
		Example: `  rcanopus demo                                 watch three regions order transactions
  rcanopus devnet --topology 3x4x1 --dir net    run a network to develop against
  rcanopus status --network net                 see what it is doing
  source <(rcanopus completion bash)            complete commands and flags`,
		Version:          version.Version,
		SilenceErrors:    true,
		SilenceUsage:     true,
		PersistentPreRun: func(command *cobra.Command, _ []string) { understood = command.ValidateRequiredFlags() == nil },
	}
	root.SetVersionTemplate(versionText())
	root.AddCommand(demoCommand(), devnetCommand(), versionCommand())
	root.AddCommand(genesis.Command(), config.Command())
	root.AddCommand(migrateCommand())
	root.AddCommand(overview.Command(), resume.Command())
	root.AddCommand(compose.Command())
	root.AddCommand(benchmark.Command())
	root.AddCommand(proofs.SubmitCommand(), proofs.ProofCommand(), ledgercheck.Command())
	shareExamples(root)
	root.SetArgs(args)
	root.SetOut(stdout)
	root.SetErr(stderr)

	command, err := root.ExecuteContextC(ctx)
	var unwell overview.Unwell
	switch {
	case err == nil:
		return 0
	case errors.As(err, &unwell):
		return int(unwell)
	case understood:
		fmt.Fprintf(stderr, "rcanopus: %v\n", err)
		return exitFailure
	}
	fmt.Fprintf(stderr, "rcanopus: %v\nRun \"%s --help\" for usage.\n", err, command.CommandPath())
	return exitUsage
}

// withPatience ends a context after the time that --timeout gives.
func withPatience(ctx context.Context, timeout time.Duration) (context.Context, context.CancelFunc) {
	return context.WithTimeoutCause(ctx, timeout, fmt.Errorf("waited %v; a slow machine may need a longer --timeout", timeout))
}

func checkTimeout(timeout time.Duration) error {
	if timeout <= 0 {
		return fmt.Errorf("cannot wait for %v; give a --timeout such as 5m", timeout)
	}
	return nil
}

func versionText() string { return version.Report("rcanopus") }

func versionCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "version",
		Short: "Print the version",
		Args:  cobra.NoArgs,
		Run:   func(command *cobra.Command, _ []string) { fmt.Fprint(command.OutOrStdout(), versionText()) },
	}
}
