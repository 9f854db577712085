package channelconfig

import (
	"errors"
	"fmt"
	"strings"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/internal/msprules"
	"github.com/rcanopus/rcanopus/msp"
)

const (
	writersPath         = channelPath + "/Writers"
	ordererWritersPath  = ordererPath + "/Writers"
	blockValidationPath = ordererPath + "/BlockValidation"
)

// Policy returns the policy at a path such as "/Channel/Readers". One that is
// missing rejects everything.
func (c *Config) Policy(path string) msp.Policy {
	if policy := c.policies[path]; policy != nil {
		return policy
	}
	return missingPolicy(path)
}

// CheckReader tells whether a signer may read the channel. In maintenance mode only orderer organisations may.
func (c *Config) CheckReader(signed msp.SignedData) error {
	path := c.readersInForce()
	if err := c.Policy(path).Evaluate(signed); err != nil {
		return fmt.Errorf("policy %s: %w", path, err)
	}
	return nil
}

func (c *Config) readersInForce() string {
	if c.Maintenance() {
		return ordererPath + "/Readers"
	}
	return channelPath + "/Readers"
}

func (c *Config) writersInForce() string {
	if c.Maintenance() {
		return ordererWritersPath
	}
	return writersPath
}

type missingPolicy string

func (p missingPolicy) Evaluate(...msp.SignedData) error {
	return fmt.Errorf("the channel config has no policy %.300q", string(p))
}

// loadPolicies goes bottom up, since an implicit-meta policy is made of those below it.
func (c *Config) loadPolicies(path string, group *common.ConfigGroup) error {
	for _, name := range sortedKeys(group.GetGroups()) {
		if err := c.loadPolicies(path+"/"+name, group.Groups[name]); err != nil {
			return err
		}
	}
	for _, name := range sortedKeys(group.GetPolicies()) {
		policy, err := c.compilePolicy(path, group, group.Policies[name].GetPolicy())
		if err != nil {
			return fmt.Errorf("policy %s/%s: %w", path, name, err)
		}
		c.policies[path+"/"+name] = policy
	}
	return nil
}

func (c *Config) compilePolicy(path string, group *common.ConfigGroup, policy *common.Policy) (*msprules.ChannelPolicy, error) {
	switch policy.GetType() {
	case int32(common.Policy_SIGNATURE):
		var envelope common.SignaturePolicyEnvelope
		if proto.Unmarshal(policy.Value, &envelope) != nil {
			return nil, errors.New("it is not a marshalled SignaturePolicyEnvelope; encode it again")
		}
		return c.members.SignaturePolicy(&envelope)
	case int32(common.Policy_IMPLICIT_META):
		var meta common.ImplicitMetaPolicy
		if proto.Unmarshal(policy.Value, &meta) != nil {
			return nil, errors.New("it is not a marshalled ImplicitMetaPolicy; encode it again")
		}
		// Some absolute names crash a stock peer, and none can hold for two groups.
		if strings.HasPrefix(meta.SubPolicy, "/") {
			return nil, fmt.Errorf("sub-policy %.300q is an absolute path; use a name such as Writers", meta.SubPolicy)
		}
		var parts []*msprules.ChannelPolicy
		for _, name := range sortedKeys(group.Groups) {
			parts = append(parts, c.policies[path+"/"+name+"/"+meta.SubPolicy])
		}
		return c.members.ImplicitMetaPolicy(meta.Rule, parts)
	}
	return nil, fmt.Errorf("type %d is not supported; use a Signature or an ImplicitMeta policy", policy.GetType())
}
