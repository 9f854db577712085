package configtx

import (
	"fmt"
	"maps"
	"slices"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	mspproto "github.com/hyperledger/fabric-protos-go-apiv2/msp"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/consensus/topology"
)

// writeOrganizations adds the plan's organisations to the Orderer group. One
// that is there gets the MSP, endpoints and policies that the plan gives.
func (p *Plan) writeOrganizations(orderers *common.ConfigGroup) error {
	if orderers.Groups == nil {
		orderers.Groups = map[string]*common.ConfigGroup{}
	}
	for _, org := range p.orgs {
		if name := groupNameOf(orderers, org.mspID); name != "" {
			org.update(orderers.Groups[name])
		} else if taken := orderers.Groups[org.name]; taken != nil {
			org.Failf("organisation %.80q has MSP ID %q, which cannot change; give the new one another Name", org.name, mspIDOf(taken))
		} else {
			orderers.Groups[org.name] = proto.CloneOf(org.asOrderer())
		}
		if err := org.Err(); err != nil {
			return err
		}
	}
	return nil
}

// writeApplication changes the application organisations that the plan lists,
// and returns the plan without those that have no part in ordering.
func (p *Plan) writeApplication(root *common.ConfigGroup) *Plan {
	application, rest := root.Groups["Application"], *p
	rest.orgs = nil
	for _, org := range p.orgs {
		existing := application.GetGroups()[groupNameOf(application, org.mspID)]
		orders := groupNameOf(root.Groups[ordererKey], org.mspID) != "" || len(org.endpoints)+len(p.addressesOf(org.mspID)) > 0
		if existing != nil && !orders {
			org.update(existing)
			continue
		}
		// An MSP that stands in both groups must be the same in both.
		if value := org.Values[mspKey]; existing != nil && value != nil {
			existing.Values[mspKey].Value = value.Value
		}
		rest.orgs = append(rest.orgs, org)
	}
	return &rest
}

func (o *organization) update(existing *common.ConfigGroup) {
	o.setEndpoints()
	for key, value := range o.Values {
		if old := existing.Values[key]; old != nil {
			old.Value = value.Value
		} else {
			existing.Values[key] = proto.CloneOf(value)
		}
	}
	if !o.Get("Policies").Present() {
		return
	}
	policies := map[string]*common.ConfigPolicy{}
	maps.Copy(policies, existing.Policies)
	for name, policy := range o.Policies {
		if old := policies[name]; old != nil {
			old.Policy = policy.Policy
		} else {
			policies[name] = proto.CloneOf(policy)
		}
	}
	existing.Policies = policies
}

func removeOrganizations(orderers *common.ConfigGroup, mspIDs []string, after *topology.Topology) error {
	for _, mspID := range mspIDs {
		name := groupNameOf(orderers, mspID)
		if name == "" {
			return errAbsent("orderer organisation with an MSP ID", mspID)
		}
		for _, superleaf := range after.Superleaves() {
			if superleaf.MSPID == mspID {
				return fmt.Errorf("MSP %q still runs superleaf %s; remove the superleaf too, or keep the organisation", mspID, FullName(superleaf))
			}
		}
		delete(orderers.Groups, name)
	}
	return nil
}

func groupNameOf(orderers *common.ConfigGroup, mspID string) string {
	for _, name := range slices.Sorted(maps.Keys(orderers.GetGroups())) {
		if mspIDOf(orderers.Groups[name]) == mspID {
			return name
		}
	}
	return ""
}

// mspIDOf returns "" for a damaged MSP, which the config's last check then names.
func mspIDOf(org *common.ConfigGroup) string { return mspOf(org).GetName() }

func mspOf(org *common.ConfigGroup) *mspproto.FabricMSPConfig {
	var wrapper mspproto.MSPConfig
	var config mspproto.FabricMSPConfig
	var idemix mspproto.IdemixMSPConfig
	switch {
	case proto.Unmarshal(org.GetValues()[mspKey].GetValue(), &wrapper) != nil:
	case wrapper.Type == idemixType && proto.Unmarshal(wrapper.Config, &idemix) == nil:
		return &mspproto.FabricMSPConfig{Name: idemix.Name, RootCerts: [][]byte{idemix.Ipk}} // Its issuer is its CA.
	case proto.Unmarshal(wrapper.Config, &config) == nil:
		return &config
	}
	return nil
}

// MSPs returns the MSPs of a config's organisations, by ID.
func MSPs(config *common.Config) map[string]*mspproto.FabricMSPConfig {
	msps := map[string]*mspproto.FabricMSPConfig{}
	for _, section := range config.GetChannelGroup().GetGroups() {
		for _, org := range section.GetGroups() {
			if definition := mspOf(org); definition != nil {
				msps[definition.Name] = definition
			}
		}
	}
	return msps
}

// endpointsByMSP has an entry for each MSP. Of organisations that share one, the first by name counts.
func endpointsByMSP(orderers *common.ConfigGroup) map[string][]string {
	endpoints := map[string][]string{}
	for _, name := range slices.Backward(slices.Sorted(maps.Keys(orderers.Groups))) {
		endpoints[mspIDOf(orderers.Groups[name])] = endpointsOf(orderers.Groups[name])
	}
	return endpoints
}

func endpointsOf(org *common.ConfigGroup) []string {
	var endpoints common.OrdererAddresses
	if proto.Unmarshal(org.GetValues()[endpointsKey].GetValue(), &endpoints) != nil {
		return nil
	}
	return endpoints.Addresses
}

func (p *Plan) givesEndpoints(mspID string) bool {
	return slices.ContainsFunc(p.orgs, func(org *organization) bool { return org.mspID == mspID && len(org.endpoints) > 0 })
}

func (p *Plan) addressesOf(mspID string) []string {
	var addresses []string
	for _, group := range p.groups {
		for _, superleaf := range group.superleaves {
			for _, node := range superleaf.nodes {
				if superleaf.mspID == mspID {
					addresses = append(addresses, node.address)
				}
			}
		}
	}
	return addresses
}

func addressesOf(members *topology.Topology, mspID string) []string {
	var addresses []string
	for _, node := range members.Nodes() {
		if node.Superleaf.MSPID == mspID {
			addresses = append(addresses, node.Address)
		}
	}
	return addresses
}

// followNodes returns an organisation's endpoints once its nodes' addresses
// have gone from before to after. A list of just its nodes follows them. Any
// other was chosen by hand, and only loses the nodes that left.
func followNodes(endpoints, before, after []string) []string {
	if slices.Equal(before, after) || len(after) == 0 {
		return endpoints
	}
	kept := minus(endpoints, minus(before, after))
	if len(kept) == 0 || len(minus(before, endpoints)) == 0 && len(minus(kept, after)) == 0 {
		return append(kept, minus(after, kept)...)
	}
	return kept
}

func minus(list, others []string) []string {
	return slices.DeleteFunc(slices.Clone(list), func(item string) bool { return slices.Contains(others, item) })
}
