// Command orderer is a Hyperledger Fabric ordering node whose consenter is RCanopus.
package main

import (
	"os"

	"github.com/rcanopus/rcanopus/consensus"
	"github.com/rcanopus/rcanopus/orderer"
)

func main() {
	slackenTimers()
	os.Exit(orderer.Main(consensus.New))
}
