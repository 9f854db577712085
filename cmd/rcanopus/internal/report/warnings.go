package report

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

const expiryNotice = 30 * 24 * time.Hour

func warnings(config *channelconfig.Config, members *topology.Topology, now time.Time) []string {
	var found []string
	if warning := topology.Warning(config); warning != "" {
		found = append(found, warning)
	}
	for _, group := range members.Groups {
		found = append(found, trustWarnings(group)...)
	}
	for _, node := range members.Nodes() {
		if ends := expiry(node); ends.Before(now.Add(expiryNotice)) {
			found = append(found, fmt.Sprintf("the certificate of node %s is valid only until %s; renew it", node.Name, ends.Format(time.DateOnly)))
		}
	}
	strangers := config.Strangers()
	for _, path := range slices.Sorted(maps.Keys(strangers)) {
		found = append(found, fmt.Sprintf("policy %s names MSP %s, which the channel lacks; check the spelling", path, plain(strangers[path])))
	}
	return append(found, idleWarnings(config, members)...)
}

// trustWarnings names the organisations that could sign a block alone (R11).
func trustWarnings(group *topology.Group) []string {
	size, faults := len(group.Superleaves), group.Faults()
	if faults == 0 {
		return []string{fmt.Sprintf("group %s has %d of the 4 superleaves that tolerating a Byzantine one takes, so any of its organisations can sign a block alone",
			group.Name, size)}
	}
	held := map[string]int{}
	for _, superleaf := range group.Superleaves {
		held[superleaf.MSPID]++
	}
	var found []string
	for _, mspID := range slices.Sorted(maps.Keys(held)) {
		if held[mspID] > faults {
			found = append(found, fmt.Sprintf("%s holds %d of the %d superleaves of group %s, which tolerates %d, so it can sign a block alone; give it at most %d",
				plain(mspID), held[mspID], size, group.Name, faults, faults))
		}
	}
	return found
}

// idleWarnings names the orderer organisations that run no node.
func idleWarnings(config *channelconfig.Config, members *topology.Topology) []string {
	var idle []string
	endpoints, serving := 0, 0
	for _, org := range config.OrdererOrgs() {
		endpoints += len(org.Endpoints)
		if slices.ContainsFunc(members.Superleaves(), func(superleaf *topology.Superleaf) bool { return superleaf.MSPID == org.MSPID }) {
			serving += len(org.Endpoints)
		} else {
			idle = append(idle, org.MSPID)
		}
	}
	if len(idle) == 0 {
		return nil
	}
	found := []string{fmt.Sprintf("no node is run by %s, whose admins and endpoints count all the same; add the nodes next, or use --remove-organization", list(idle))}
	if needed := topology.Quorum(endpoints); config.ConsensusType() == topology.PeerProtocolBFT && serving < needed {
		found = append(found, fmt.Sprintf("peers' gateways need answers from %d of the %d endpoints and only %d order, so they will report failures until then; "+
			"add fewer organisations at a time", needed, endpoints, serving))
	}
	return found
}
