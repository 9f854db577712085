// Command rcanopus is the operator's tool for RCanopus networks.
package main

import (
	"context"
	"os"
	"os/signal"
	"syscall"

	"github.com/rcanopus/rcanopus/cmd/rcanopus/internal/cli"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	// After the first signal, a second one ends the program at once.
	context.AfterFunc(ctx, stop)
	os.Exit(cli.Run(ctx, os.Args[1:], os.Stdout, os.Stderr))
}
