package channelconfig

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
)

// checkTransition refuses a next config that is valid in itself, but that stock
// peers would crash on or stop at.
func (c *Config) checkTransition(next *Config) error {
	for _, path := range sortedKeys(c.mspIDs) {
		if id, kept := next.mspIDs[path]; kept && id != c.mspIDs[path] {
			return fmt.Errorf("organisation %s cannot change its MSP ID from %.100q to %.100q; add a new organisation instead", path, c.mspIDs[path], id)
		}
	}
	typeChanges := next.ConsensusType() != c.ConsensusType()
	switch {
	case c.hasApplication && !next.hasApplication:
		return errors.New("the update removes the Application group, which peers need; keep it")
	case next.policies[blockValidationPath] == nil:
		return fmt.Errorf("the update leaves no policy %s, so peers would accept no more blocks; keep it", blockValidationPath)
	case typeChanges && !c.sinceV142():
		return errors.New("the consensus type cannot change yet; enable channel capability V1_4_2 or later first")
	case next.isV3() && next.ConsensusType() == "rcanopus":
		return errors.New(`under channel capability V3_0, peers pull no blocks with consensus type "rcanopus"; use "etcdraft" or "BFT"`)
	}
	// What the channel already has, its peers have shown that they know.
	added := slices.DeleteFunc(slices.Clone(next.applicationCapabilities), func(name string) bool { return c.applicationCapabilities.hasAny(name) })
	return added.checkKnown("application", knownApplicationCapabilities)
}

func (c *Config) checkMaintenanceRules(next *Config, delta itemSet) error {
	typeChanges := next.ConsensusType() != c.ConsensusType()
	stateChanges := next.Maintenance() != c.Maintenance()
	onlyState := len(delta) == 1 && !typeChanges && bytes.Equal(next.consensus.Metadata, c.consensus.Metadata)
	switch {
	case !c.allowsMaintenance() && (next.Maintenance() || typeChanges):
		return errors.New("maintenance mode and a change of consensus type need orderer capability V1_4_2 or later; enable it first")
	case stateChanges && !onlyState:
		return errors.New("an update that enters or leaves maintenance mode may change nothing else; split it in two")
	case typeChanges && !c.Maintenance():
		return fmt.Errorf("the consensus type can change from %q to %q only in maintenance mode; enter that first", c.ConsensusType(), next.ConsensusType())
	}
	return nil
}
