// Command rcanopus is the operator's tool for RCanopus networks.
package main

import (
	"context"
	"io"
	"os"
	"os/signal"
	"syscall"

	"google.golang.org/grpc/grpclog"

	"github.com/rcanopus/rcanopus/cmd/rcanopus/internal/cli"
	_ "github.com/rcanopus/rcanopus/msp/idemix"
)

func main() {
	// Fabric's logger, which the ledger brings in, would print gRPC's account of every connection.
	grpclog.SetLoggerV2(grpclog.NewLoggerV2(io.Discard, io.Discard, io.Discard))
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	// After the first signal, a second one ends the program at once.
	context.AfterFunc(ctx, stop)
	os.Exit(cli.Run(ctx, os.Args[1:], os.Stdout, os.Stderr))
}
