// Package protocolflag is the flag --protocol of the commands that make a channel.
package protocolflag

import (
	"errors"
	"fmt"
	"strconv"

	"github.com/spf13/pflag"

	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/netgen"
)

// Add defines the flag. Unless the flag is given, protocol stays zero, which the tools take for netgen.NewChannelProtocol.
func Add(flags *pflag.FlagSet, protocol *topology.Protocol) {
	flags.Var((*value)(protocol), "protocol", fmt.Sprintf(
		"the `version` of the protocol between orderers; give 1 if some run a release without 2 (default %d)", netgen.NewChannelProtocol))
}

type value topology.Protocol

func (v *value) Type() string { return "version" }

func (v *value) String() string { return strconv.Itoa(int(*v)) }

func (v *value) Set(text string) error {
	switch text {
	case "1":
		*v = value(topology.Protocol1)
	case "2":
		*v = value(topology.Protocol2)
	default:
		return errors.New("use 1 or 2; etcdraft and BFT are peer protocols, which are set apart")
	}
	return nil
}
