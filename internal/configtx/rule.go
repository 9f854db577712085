package configtx

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	mspproto "github.com/hyperledger/fabric-protos-go-apiv2/msp"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/internal/msprules"
)

// maxRuleBytes allows some three thousand principals.
const maxRuleBytes = 64 << 10

var tokenPattern = regexp.MustCompile(`'[^']*'|"[^"]*"|\w+|\S`)

// ruleParser reads a rule such as OutOf(1, 'A.admin', AND('B.peer', 'C.peer')).
type ruleParser struct {
	tokens     []string
	principals []*mspproto.MSPPrincipal
}

func parseSignatureRule(text string) (*common.SignaturePolicyEnvelope, error) {
	if len(text) > maxRuleBytes {
		return nil, fmt.Errorf("it has %d bytes, above the limit of %d; shorten it", len(text), maxRuleBytes)
	}
	p := &ruleParser{tokens: tokenPattern.FindAllString(text, -1)}
	rule, err := p.gate(1)
	if err == nil && len(p.tokens) > 0 {
		err = unexpected(p.next(), "the end")
	}
	if err != nil {
		return nil, err
	}
	return &common.SignaturePolicyEnvelope{Rule: rule, Identities: p.principals}, nil
}

func (p *ruleParser) peek() string {
	if len(p.tokens) == 0 {
		return ""
	}
	return p.tokens[0]
}

func (p *ruleParser) next() string {
	token := p.peek()
	p.tokens = p.tokens[min(1, len(p.tokens)):]
	return token
}

func (p *ruleParser) expect(wanted string) error {
	if token := p.next(); token != wanted {
		return unexpected(token, strconv.Quote(wanted))
	}
	return nil
}

func unexpected(token, wanted string) error {
	found := "it ends"
	if token != "" {
		found = fmt.Sprintf("it has %.80q", token)
	}
	return fmt.Errorf("%s where %s belongs; write a rule such as OR('Org1MSP.admin', 'Org2MSP.peer'), with straight quotes", found, wanted)
}

func (p *ruleParser) gate(depth int) (*common.SignaturePolicy, error) {
	if depth >= msprules.MaxPolicyDepth {
		return nil, fmt.Errorf("it nests more than %d deep; flatten it", msprules.MaxPolicyDepth)
	}
	token := p.next()
	kind, needed := strings.ToLower(token), uint64(1)
	if kind != "and" && kind != "or" && kind != "outof" {
		return nil, unexpected(token, "AND, OR or OutOf")
	}
	err := p.expect("(")
	if err == nil && kind == "outof" {
		token = p.next()
		if needed, err = strconv.ParseUint(token, 10, 31); err != nil {
			return nil, unexpected(token, "a count")
		}
		err = p.expect(",")
	}
	if err != nil {
		return nil, err
	}
	rules, err := p.operands(depth)
	switch count := uint64(len(rules)); {
	case err != nil:
		return nil, err
	case kind == "and":
		needed = count
	case needed > count+1: // Fabric allows one too many, as a way to refuse everybody.
		return nil, fmt.Errorf("it asks for %d out of %d; lower the count", needed, count)
	}
	return outOf(int32(needed), rules...), nil
}

func outOf(needed int32, rules ...*common.SignaturePolicy) *common.SignaturePolicy {
	return &common.SignaturePolicy{Type: &common.SignaturePolicy_NOutOf_{NOutOf: &common.SignaturePolicy_NOutOf{N: needed, Rules: rules}}}
}

// operands numbers the principals of inner gates first, as configtxgen does.
func (p *ruleParser) operands(depth int) ([]*common.SignaturePolicy, error) {
	var rules []*common.SignaturePolicy
	var own []*mspproto.MSPPrincipal
	for separator := ","; separator != ")"; separator = p.next() {
		if separator != "," {
			return nil, unexpected(separator, `"," or ")"`)
		}
		var rule *common.SignaturePolicy
		var err error
		if token := p.peek(); len(token) > 1 && strings.ContainsAny(token[:1], `'"`) {
			var principal *mspproto.MSPPrincipal
			principal, err = parsePrincipal(p.next()[1 : len(token)-1])
			own = append(own, principal)
		} else {
			rule, err = p.gate(depth + 1)
		}
		if err != nil {
			return nil, err
		}
		rules = append(rules, rule)
	}
	for i, rule := range rules {
		if rule == nil {
			rules[i] = &common.SignaturePolicy{Type: &common.SignaturePolicy_SignedBy{SignedBy: int32(len(p.principals))}}
			p.principals, own = append(p.principals, own[0]), own[1:]
		}
	}
	return rules, nil
}

func parsePrincipal(text string) (*mspproto.MSPPrincipal, error) {
	text = strings.TrimSpace(text)
	dot := strings.LastIndexByte(text, '.')
	role, known := mspproto.MSPRole_MSPRoleType_value[strings.ToUpper(text[dot+1:])]
	if dot < 1 || !known {
		return nil, fmt.Errorf("%.300q is not a principal; write an MSP ID, a dot, and member, admin, client, peer or orderer", text)
	}
	return rolePrincipal(text[:dot], mspproto.MSPRole_MSPRoleType(role))
}

func rolePrincipal(mspID string, role mspproto.MSPRole_MSPRoleType) (*mspproto.MSPPrincipal, error) {
	raw, err := proto.Marshal(&mspproto.MSPRole{MspIdentifier: mspID, Role: role})
	return &mspproto.MSPPrincipal{PrincipalClassification: mspproto.MSPPrincipal_ROLE, Principal: raw}, err
}

func parseImplicitMetaRule(text string) (*common.ImplicitMetaPolicy, error) {
	if words := strings.Fields(text); len(words) == 2 {
		if rule, known := common.ImplicitMetaPolicy_Rule_value[strings.ToUpper(words[0])]; known {
			return &common.ImplicitMetaPolicy{Rule: common.ImplicitMetaPolicy_Rule(rule), SubPolicy: usualSpelling(words[1], usualPolicies)}, nil
		}
	}
	return nil, fmt.Errorf("it is %.80q; write ANY, ALL or MAJORITY and a policy's name, as in ANY Readers", text)
}
