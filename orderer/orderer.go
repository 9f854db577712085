// Package orderer is a Hyperledger Fabric orderer without its consenter. It
// reads orderer.yaml, keeps the ledgers, and serves Broadcast, Deliver, and the
// participation and operations APIs, so that stock peers and tools work with it.
package orderer

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/internal/version"
	_ "github.com/rcanopus/rcanopus/msp/idemix" // Every orderer must reach the same verdict on an Idemix member.
	"github.com/rcanopus/rcanopus/orderer/internal/localconfig"
	"github.com/rcanopus/rcanopus/orderer/internal/server"
)

// Main runs the command line of the process, and returns its exit code. It
// calls newConsenter once, before any request is served.
func Main(newConsenter func(chain.Host) (chain.Consenter, error)) int {
	if err := newCommand(newConsenter).Execute(); err != nil {
		fmt.Fprintln(os.Stderr, "orderer:", err)
		return 1
	}
	return 0
}

func start(newConsenter func(chain.Host) (chain.Consenter, error)) error {
	ctx, restoreSignals := signal.NotifyContext(context.Background(), syscall.SIGTERM, os.Interrupt)
	defer restoreSignals()
	// A second signal ends the process at once.
	context.AfterFunc(ctx, restoreSignals)
	dumps := make(chan os.Signal, 1)
	signal.Notify(dumps, syscall.SIGUSR1)
	go logGoroutines(ctx, dumps)

	if err := setUpLogging(); err != nil {
		return err
	}
	path, err := localconfig.Find()
	if err != nil {
		return err
	}
	config, err := localconfig.Load(path)
	if err != nil {
		return err
	}
	logger.Infof("Starting RCanopus orderer %s with %q", version.Version, path)
	return server.Run(ctx, config, newConsenter)
}
