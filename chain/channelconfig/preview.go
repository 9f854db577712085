package channelconfig

import (
	"maps"
	"slices"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	mspproto "github.com/hyperledger/fabric-protos-go-apiv2/msp"
	"google.golang.org/protobuf/proto"
)

// Preview returns the config that a marshalled ConfigUpdate leads to, whoever signs it.
// It refuses the same content as ProposeUpdate.
func (c *Config) Preview(update []byte) (*Config, error) {
	delta, err := c.deltaOf(update)
	if err != nil {
		return nil, err
	}
	next, err := c.after(delta)
	if err != nil {
		return nil, err
	}
	if err := c.checkHazards(next); err != nil {
		return nil, err
	}
	return next, nil
}

// UnmetPolicies returns the paths of the policies whose signatures an update still lacks, sorted.
func (c *Config) UnmetPolicies(update *common.ConfigUpdateEnvelope) ([]string, error) {
	delta, err := c.deltaOf(update.GetConfigUpdate())
	if err != nil {
		return nil, err
	}
	signed, err := signaturesOf(update)
	if err != nil {
		return nil, err
	}
	needed := map[string]bool{}
	for key := range delta {
		if current := c.items[key]; current != nil {
			needed[modPolicyPath(key, current.GetModPolicy())] = true
		}
	}
	return slices.DeleteFunc(sortedKeys(needed), func(path string) bool { return c.Policy(path).Evaluate(signed...) == nil }), nil
}

// Strangers returns, for each policy that has one, the ID of an MSP that the
// policy names and the channel lacks. Fabric accepts that, but it is mostly a slip.
func (c *Config) Strangers() map[string]string {
	known := slices.Collect(maps.Values(c.mspIDs))
	strangers := map[string]string{}
	for key, item := range c.items {
		var rule common.SignaturePolicyEnvelope
		policy, _ := item.(*common.ConfigPolicy)
		if policy.GetPolicy().GetType() != int32(common.Policy_SIGNATURE) || proto.Unmarshal(policy.Policy.Value, &rule) != nil {
			continue
		}
		for _, principal := range rule.Identities {
			var role mspproto.MSPRole
			if principal.GetPrincipalClassification() == mspproto.MSPPrincipal_ROLE && proto.Unmarshal(principal.GetPrincipal(), &role) == nil &&
				!slices.Contains(known, role.MspIdentifier) {
				strangers[key.path] = role.MspIdentifier
			}
		}
	}
	return strangers
}

// Differences names each item that next adds, removes or changes, as in
// "change value /Channel/Orderer/BatchSize". A group stands for all that comes or goes with it.
func (c *Config) Differences(next *Config) []string {
	all := maps.Clone(c.items)
	maps.Copy(all, next.items)
	var differences []string
	for _, key := range all.keys() {
		switch old, now := c.items[key], next.items[key]; {
		case old == nil && c.items[key.parent()] != nil:
			differences = append(differences, "add "+key.String())
		case now == nil && next.items[key.parent()] != nil:
			differences = append(differences, "remove "+key.String())
		case old == nil || now == nil:
		case old.GetModPolicy() != now.GetModPolicy():
			differences = append(differences, "change "+key.String()+", and who may change it")
		case key.kind != groupItem && !proto.Equal(old.(proto.Message), now.(proto.Message)):
			differences = append(differences, "change "+key.String())
		}
	}
	return differences
}
