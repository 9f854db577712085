package configtx

import (
	"slices"
	"strings"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/configname"
	"github.com/rcanopus/rcanopus/internal/yamlfile"
)

const (
	readers, writers, admins = "Readers", "Writers", "Admins"

	ordererKey   = "Orderer"
	endpointsKey = "Endpoints"
	mspKey       = "MSP"
)

// Fabric looks these names up letter for letter, so another spelling would
// silently leave a policy or an ACL out of force.
var (
	usualPolicies  = []string{readers, writers, admins, "BlockValidation", "Endorsement", "LifecycleEndorsement"}
	usualResources = strings.Fields(`_lifecycle/CheckCommitReadiness _lifecycle/CommitChaincodeDefinition
		_lifecycle/QueryChaincodeDefinition _lifecycle/QueryChaincodeDefinitions
		lscc/ChaincodeExists lscc/GetDeploymentSpec lscc/GetChaincodeData lscc/GetInstantiatedChaincodes lscc/GetCollectionsConfig
		qscc/GetChainInfo qscc/GetBlockByNumber qscc/GetBlockByHash qscc/GetTransactionByID qscc/GetBlockByTxID
		cscc/GetConfigBlock cscc/GetChannelConfig peer/Propose peer/ChaincodeToChaincode event/Block event/FilteredBlock
		gateway/CommitStatus gateway/ChaincodeEvents`)
)

func usualSpelling(name string, usual []string) string {
	if i := slices.IndexFunc(usual, func(other string) bool { return strings.EqualFold(name, other) }); i >= 0 {
		return usual[i]
	}
	return name
}

// group is a config group in the making. Its faults go to the section's file.
type group struct {
	*common.ConfigGroup
	yamlfile.Section
}

func newGroup(section yamlfile.Section) group {
	return group{&common.ConfigGroup{
		ModPolicy: admins,
		Groups:    map[string]*common.ConfigGroup{},
		Values:    map[string]*common.ConfigValue{},
		Policies:  map[string]*common.ConfigPolicy{},
	}, section}
}

func (g group) marshal(message proto.Message) []byte {
	raw, err := proto.MarshalOptions{Deterministic: true}.Marshal(message)
	if err != nil {
		g.Failf("this section cannot be encoded: %w", err)
	}
	return raw
}

func (g group) setValue(key string, message proto.Message) {
	g.Values[key] = &common.ConfigValue{ModPolicy: admins, Value: g.marshal(message)}
}

func (g group) setPolicy(name string, kind common.Policy_PolicyType, rule proto.Message) {
	g.Policies[name] = &common.ConfigPolicy{ModPolicy: admins, Policy: &common.Policy{Type: int32(kind), Value: g.marshal(rule)}}
}

func (g group) readPolicies() {
	policies := g.Get("Policies").Required("the policies Readers, Writers and Admins")
	for _, entry := range policies.Entries() {
		checkName(entry.Value, entry.Key)
		g.readPolicy(usualSpelling(entry.Key, usualPolicies), entry.Section("Type", "Rule"))
	}
	for _, name := range []string{readers, writers, admins} {
		if g.Policies[name] == nil {
			policies.Failf("Policies lacks %s; add it, with a Type and a Rule", name)
		}
	}
}

func (g group) readPolicy(name string, policy yamlfile.Section) {
	kind, text := policy.Get("Type").Required("Signature or ImplicitMeta"), policy.Get("Rule").Required("the policy's rule")
	var rule proto.Message
	var err error
	policyType := common.Policy_SIGNATURE
	switch yamlfile.Fold(kind.Text()) {
	case "signature":
		rule, err = parseSignatureRule(text.Text())
	case "implicitmeta":
		policyType = common.Policy_IMPLICIT_META
		rule, err = parseImplicitMetaRule(text.Text())
	default:
		kind.Failf("policy type %.80q is unknown; use Signature or ImplicitMeta", kind.Text())
	}
	if err != nil {
		text.Failf("the rule of policy %.80q: %w", name, err)
	}
	g.setPolicy(name, policyType, rule)
}

func (g group) readCapabilities() {
	entries := g.Get("Capabilities").Entries()
	if len(entries) == 0 {
		return
	}
	enabled := map[string]*common.Capability{}
	for _, entry := range entries {
		if entry.Bool() {
			enabled[strings.ToUpper(entry.Key)] = &common.Capability{}
		}
	}
	g.setValue("Capabilities", &common.Capabilities{Capabilities: enabled})
}

func checkName(at yamlfile.Value, name string) {
	if err := configname.CheckItem(name); err != nil {
		at.Failf("%w", err)
	}
}

// readAddresses returns a list of HOST:PORT.
func readAddresses(list yamlfile.Value) []string {
	var addresses []string
	for _, item := range list.List() {
		if err := topology.CheckAddress(item.Text()); err != nil {
			item.Failf("%w", err)
		}
		addresses = append(addresses, item.Text())
	}
	return addresses
}
