package channelconfig

import (
	"fmt"
	"maps"
	"slices"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"

	"github.com/rcanopus/rcanopus/internal/msprules"
)

// What Fabric 3.1 knows, and our own orderer capabilities.
var (
	knownChannelCapabilities     = []string{"V1_1", "V1_3", "V1_4_2", "V1_4_3", "V2_0", "V3_0"}
	knownOrdererCapabilities     = []string{"V1_1", "V1_4_2", "V2_0", RCanopusCapability, RCanopusV2Capability}
	knownApplicationCapabilities = []string{
		"V1_1", "V1_2", "V1_3", "V1_4_2", "V2_0", "V2_5", "V1_1_PVTDATA_EXPERIMENTAL", "V1_1_RESOURCETREE_EXPERIMENTAL",
	}
)

// capabilities are the sorted names in a Capabilities value.
type capabilities []string

func capabilitiesOf(value *common.Capabilities) capabilities {
	return slices.Sorted(maps.Keys(value.Capabilities))
}

func (c capabilities) hasAny(names ...string) bool {
	return slices.ContainsFunc(names, func(name string) bool { return slices.Contains(c, name) })
}

func (c capabilities) checkKnown(kind string, known []string) error {
	for _, name := range c {
		if !slices.Contains(known, name) {
			return fmt.Errorf("%s capability %.100q is not supported; use those among %q, or upgrade first", kind, name, known)
		}
	}
	return nil
}

func (c *Config) mspVersion() msprules.Version {
	switch channel := c.channelCapabilities; {
	case channel.hasAny("V3_0"):
		return msprules.Version30
	case channel.hasAny("V1_4_3", "V2_0"):
		return msprules.Version143
	case channel.hasAny("V1_3", "V1_4_2"):
		return msprules.Version13
	case channel.hasAny("V1_1"):
		return msprules.Version11
	}
	return msprules.Version10
}

func (c *Config) isV3() bool { return c.channelCapabilities.hasAny("V3_0") }

// sinceV142 tells whether peers know per-organisation endpoints, and let the consensus type change.
func (c *Config) sinceV142() bool {
	return c.channelCapabilities.hasAny("V1_4_2", "V1_4_3", "V2_0", "V3_0")
}

func (c *Config) allowsMaintenance() bool {
	return c.ordererCapabilities.hasAny("V1_4_2", "V2_0", RCanopusCapability)
}

func (c *Config) allowsACLs() bool {
	return c.applicationCapabilities.hasAny("V1_2", "V1_3", "V1_4_2", "V2_0", "V2_5")
}
