package topology

import (
	"fmt"
	"strings"

	"github.com/rcanopus/rcanopus/chain/channelconfig"
)

// maxWarnings bounds what one Warning names.
const maxWarnings = 8

// Warning returns what operators should know of a config that FromConfig
// accepts, or "" if there is nothing.
func Warning(config *channelconfig.Config) string {
	var found []string
	if config.ConsensusType() == peerProtocolNative {
		found = append(found, fmt.Sprintf("Fabric 3 peers pull no blocks from a channel of consensus type %q; change it to %q or %q before one joins",
			peerProtocolNative, PeerProtocolRaft, PeerProtocolBFT))
	}
	for _, hazard := range config.Hazards() {
		found = append(found, hazard.Error())
	}
	return strings.Join(found[:min(len(found), maxWarnings)], ". Also, ")
}

// UpdateWarning returns what operators should know of a valid update, or "" if there is nothing.
func UpdateWarning(current, next *channelconfig.Config) string {
	if next.BatchTimeout() == current.BatchTimeout() || !next.HasOrdererCapability(channelconfig.RCanopusCapability) {
		return ""
	}
	return fmt.Sprintf(`the update sets BatchTimeout to %s, which has no effect on RCanopus; to change how often blocks are cut, `+
		`use "rcanopus config prepare --set batch-interval=DURATION"`, next.BatchTimeout())
}
