package topology

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	mspproto "github.com/hyperledger/fabric-protos-go-apiv2/msp"
	"google.golang.org/protobuf/proto"
)

const (
	policyRemedy = "make it 1 out of the groups, each f+1 out of its superleaves, each 1 out of its nodes' IDENTITY principals"
	// groupRuleDepth counts the levels of a group's rule: group, superleaf, node.
	groupRuleDepth = 3
)

// blockPolicy is R11's BlockValidation policy: any group, f+1 of its
// superleaves, any node of each.
func (t *Topology) blockPolicy() *common.SignaturePolicyEnvelope {
	policy := &common.SignaturePolicyEnvelope{}
	var groups []*common.SignaturePolicy
	for _, group := range t.Groups {
		var superleaves []*common.SignaturePolicy
		for _, superleaf := range group.Superleaves {
			var nodes []*common.SignaturePolicy
			for _, node := range superleaf.Nodes {
				nodes = append(nodes, &common.SignaturePolicy{Type: &common.SignaturePolicy_SignedBy{SignedBy: int32(len(policy.Identities))}})
				policy.Identities = append(policy.Identities, &mspproto.MSPPrincipal{
					PrincipalClassification: mspproto.MSPPrincipal_IDENTITY,
					Principal:               node.Identity,
				})
			}
			superleaves = append(superleaves, outOf(1, nodes))
		}
		groups = append(groups, outOf(group.Faults()+1, superleaves))
	}
	policy.Rule = outOf(1, groups)
	return policy
}

func outOf(n int, rules []*common.SignaturePolicy) *common.SignaturePolicy {
	return &common.SignaturePolicy{Type: &common.SignaturePolicy_NOutOf_{NOutOf: &common.SignaturePolicy_NOutOf{N: int32(n), Rules: rules}}}
}

// signerPolicy is a signature policy over IDENTITY principals. It is where the
// config keeps the nodes' certificates: a line cannot hold one readably, and
// Fabric 2.5 peers know no Orderers value.
type signerPolicy struct {
	rule *common.SignaturePolicy
	// signers has each principal's MSP ID and fingerprint.
	signers []string
	// certificates holds the principals' PEM certificates by fingerprint.
	certificates map[string][]byte
}

func readBlockPolicy(orderer *common.ConfigGroup) (*signerPolicy, error) {
	policy := orderer.GetPolicies()[blockValidationKey].GetPolicy()
	var envelope common.SignaturePolicyEnvelope
	if policy.GetType() != int32(common.Policy_SIGNATURE) || proto.Unmarshal(policy.GetValue(), &envelope) != nil {
		return nil, errors.New("the BlockValidation policy is missing or not a signature policy; " + policyRemedy)
	}
	return newSignerPolicy(&envelope)
}

func newSignerPolicy(envelope *common.SignaturePolicyEnvelope) (*signerPolicy, error) {
	if count := len(envelope.Identities); count > MaxNodes {
		return nil, fmt.Errorf("the BlockValidation policy has %d principals, above the limit of %d; list each node once", count, MaxNodes)
	}
	policy := &signerPolicy{rule: envelope.Rule, certificates: map[string][]byte{}}
	for index, principal := range envelope.Identities {
		var identity mspproto.SerializedIdentity
		if principal.GetPrincipalClassification() != mspproto.MSPPrincipal_IDENTITY || proto.Unmarshal(principal.GetPrincipal(), &identity) != nil {
			return nil, fmt.Errorf("principal %d of the BlockValidation policy is not an IDENTITY; %s", index, policyRemedy)
		}
		sum := fingerprint(identity.IdBytes)
		if sum == "" {
			return nil, fmt.Errorf("principal %d of the BlockValidation policy holds no PEM certificate; give it the node's enrolment certificate", index)
		}
		policy.certificates[sum] = identity.IdBytes
		policy.signers = append(policy.signers, fmt.Sprintf("%.300q/%s", identity.Mspid, sum))
	}
	return policy, nil
}

// checkPolicy accepts R11's policy with its rules and principals in any order.
func (t *Topology) checkPolicy(given *signerPolicy) error {
	wanted, err := newSignerPolicy(t.blockPolicy())
	if err != nil {
		return err
	}
	top := given.rule.GetNOutOf()
	if top.GetN() != 1 || len(top.GetRules()) != len(t.Groups) || len(given.signers) != len(wanted.signers) {
		return fmt.Errorf("the BlockValidation policy does not match the topology: it is %d out of %d rules over %d principals, for %d groups and %d nodes; %s",
			top.GetN(), len(top.GetRules()), len(given.signers), len(t.Groups), len(wanted.signers), policyRemedy)
	}
	rules := map[string]bool{}
	for _, rule := range top.GetRules() {
		rules[given.describe(rule, groupRuleDepth)] = true
	}
	for i, group := range t.Groups {
		if !rules[wanted.describe(wanted.rule.GetNOutOf().GetRules()[i], groupRuleDepth)] {
			return fmt.Errorf("the BlockValidation policy does not match the topology: it has no rule for %d out of the %d superleaves of group %q; %s",
				group.Faults()+1, len(group.Superleaves), group.Name, policyRemedy)
		}
	}
	return nil
}

// describe gives the same text for rules that differ only in order.
func (p *signerPolicy) describe(rule *common.SignaturePolicy, depth int) string {
	switch kind := rule.GetType().(type) {
	case *common.SignaturePolicy_SignedBy:
		if kind.SignedBy >= 0 && int(kind.SignedBy) < len(p.signers) {
			return p.signers[kind.SignedBy]
		}
	case *common.SignaturePolicy_NOutOf_:
		if depth > 1 && len(kind.NOutOf.GetRules()) <= len(p.signers) {
			var parts []string
			for _, child := range kind.NOutOf.GetRules() {
				parts = append(parts, p.describe(child, depth-1))
			}
			slices.Sort(parts)
			return fmt.Sprintf("%d of (%s)", kind.NOutOf.GetN(), strings.Join(parts, ", "))
		}
	}
	return "invalid"
}
