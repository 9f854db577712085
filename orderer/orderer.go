// Package orderer is a Hyperledger Fabric orderer without its consenter. It
// reads orderer.yaml, keeps the ledgers, and serves Broadcast, Deliver, and the
// participation and operations APIs, so that stock peers and tools work with it.
package orderer

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/internal/version"
	"github.com/rcanopus/rcanopus/orderer/internal/localconfig"
	"github.com/rcanopus/rcanopus/orderer/internal/server"
)

const usage = `Usage:
  orderer [start]   run an ordering node
  orderer version   show the version

Settings come from orderer.yaml in the folder FABRIC_CFG_PATH, and from ORDERER_* variables.
`

// Main runs the command line of the process, and returns its exit code. It
// calls newConsenter once, before any request is served.
func Main(newConsenter func(chain.Host) (chain.Consenter, error)) int {
	switch command := strings.Join(os.Args[1:], " "); command {
	case "", "start":
		if err := start(newConsenter); err != nil {
			fmt.Fprintln(os.Stderr, "orderer:", err)
			return 1
		}
	case "version", "--version":
		fmt.Print(version.Report("orderer"))
	case "help", "--help", "-h":
		fmt.Print(usage)
	default:
		fmt.Fprintf(os.Stderr, "orderer: there is no command %q\n\n%s", command, usage)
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
