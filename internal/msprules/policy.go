package msprules

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"

	"github.com/rcanopus/rcanopus/msp"
)

// MaxPolicyDepth is how deep a signature policy's rules, or combined principals, may nest.
const MaxPolicyDepth = 32

var errTooDeep = fmt.Errorf("it nests more than %d deep; flatten it", MaxPolicyDepth)

// ChannelPolicy is an msp.Policy over the identities of one Manager.
type ChannelPolicy struct {
	manager *Manager
	metBy   func(signers []*identity) bool
}

// rule marks the signers that it takes in used. If it fails, the marks mean nothing.
type rule func(signers []*identity, used []bool) bool

// SignaturePolicy compiles a signature policy. As in Fabric, each principal
// takes the first unused signer that meets it and never gives it back, so the
// order of signatures can matter.
func (m *Manager) SignaturePolicy(envelope *common.SignaturePolicyEnvelope) (*ChannelPolicy, error) {
	if envelope.GetVersion() != 0 {
		return nil, fmt.Errorf("signature policy version %d is unknown; use version 0", envelope.Version)
	}
	principals := make([]principal, len(envelope.GetIdentities()))
	for i, p := range envelope.GetIdentities() {
		var err error
		if principals[i], err = m.compilePrincipal(p, 1); err != nil {
			return nil, fmt.Errorf("principal %d: %w", i, err)
		}
	}
	root, err := compileRule(envelope.GetRule(), principals, 1)
	if err != nil {
		return nil, err
	}
	return &ChannelPolicy{m, func(signers []*identity) bool { return root(signers, make([]bool, len(signers))) }}, nil
}

func compileRule(policy *common.SignaturePolicy, principals []principal, depth int) (rule, error) {
	if depth > MaxPolicyDepth {
		return nil, errTooDeep
	}
	switch kind := policy.GetType().(type) {
	case *common.SignaturePolicy_SignedBy:
		if kind.SignedBy < 0 || int(kind.SignedBy) >= len(principals) {
			return nil, fmt.Errorf("a rule names principal %d, but the policy lists %d; count from 0", kind.SignedBy, len(principals))
		}
		return signedBy(principals[kind.SignedBy]), nil
	case *common.SignaturePolicy_NOutOf_:
		rules := make([]rule, len(kind.NOutOf.GetRules()))
		for i, part := range kind.NOutOf.GetRules() {
			var err error
			if rules[i], err = compileRule(part, principals, depth+1); err != nil {
				return nil, err
			}
		}
		return outOf(int(kind.NOutOf.GetN()), rules), nil
	}
	return nil, errors.New("a rule is empty; give it signed_by or n_out_of")
}

func signedBy(wanted principal) rule {
	return func(signers []*identity, used []bool) bool {
		for i, signer := range signers {
			if !used[i] && wanted(signer) {
				used[i] = true
				return true
			}
		}
		return false
	}
}

// outOf goes on after n rules are met: Fabric's later rules use up signers too.
func outOf(n int, rules []rule) rule {
	return func(signers []*identity, used []bool) bool {
		met, trial := 0, make([]bool, len(used))
		for _, r := range rules {
			copy(trial, used)
			if r(signers, trial) {
				met++
				copy(used, trial)
			}
		}
		return met >= n
	}
}

// ImplicitMetaPolicy needs any, all or a majority of parts, which are this
// Manager's policies; nil is one that is missing and never met. A signer may
// count in several parts. With no parts at all it is always met, as in Fabric.
func (m *Manager) ImplicitMetaPolicy(kind common.ImplicitMetaPolicy_Rule, parts []*ChannelPolicy) (*ChannelPolicy, error) {
	var needed int
	switch kind {
	case common.ImplicitMetaPolicy_ANY:
		needed = 1
	case common.ImplicitMetaPolicy_ALL:
		needed = len(parts)
	case common.ImplicitMetaPolicy_MAJORITY:
		needed = len(parts)/2 + 1
	default:
		return nil, fmt.Errorf("implicit-meta rule %d is unknown; use ANY, ALL or MAJORITY", kind)
	}
	needed, parts = min(needed, len(parts)), slices.Clone(parts)
	return &ChannelPolicy{m, func(signers []*identity) bool {
		met := 0
		for i := 0; i < len(parts) && met < needed; i++ {
			if parts[i] != nil && parts[i].metBy(signers) {
				met++
			}
		}
		return met == needed
	}}, nil
}

// Evaluate verifies each signature once, however many organisations the policy
// spans. A signer counts once, and a bad signature is passed over.
func (p *ChannelPolicy) Evaluate(signed ...msp.SignedData) error {
	var (
		signers []*identity
		fault   error
	)
	for _, data := range signed {
		id, err := p.manager.identity(data.Identity)
		if err == nil && slices.ContainsFunc(signers, id.is) {
			continue
		}
		if err == nil {
			err = id.verify(data.Message, data.Signature)
		}
		if err == nil {
			signers, err = append(signers, id), id.invalid
		}
		fault = cmp.Or(fault, err)
	}
	if p.met(signers) {
		return nil
	}
	return explain(len(signed), signers, fault)
}

// Admits tells whether the signature of a marshalled SerializedIdentity would meet the policy alone.
func (p *ChannelPolicy) Admits(serialized []byte) bool {
	id, err := p.manager.identity(serialized)
	return err == nil && p.met([]*identity{id})
}

func (p *ChannelPolicy) met(signers []*identity) bool {
	if len(signers) != 1 {
		return p.metBy(signers)
	}
	if known, ok := signers[0].alone.Load(p); ok {
		return known.(bool)
	}
	met := p.metBy(signers)
	signers[0].alone.Store(p, met)
	return met
}

func explain(offered int, signers []*identity, fault error) error {
	switch {
	case offered == 0:
		return errors.New("nobody signed; collect the signatures that the policy asks for")
	case offered == 1 && fault != nil:
		return fault
	case offered == 1:
		return fmt.Errorf("%s of MSP %q is valid, but is not enough; collect the signatures that the policy asks for", signers[0].name, signers[0].msp.id)
	case fault != nil:
		return fmt.Errorf("the %d signatures are not enough, and one or more are bad: %w", offered, fault)
	}
	return fmt.Errorf("the signatures of %d distinct signers are not enough; collect those that the policy asks for", len(signers))
}
